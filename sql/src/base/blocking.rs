//! Keeps slow calls off a thread that serves the network.

use std::cell::Cell;

/// Takes a value whose destructor may be slow, and drops it on another thread.
pub type Discard = fn(Box<dyn Send>);

thread_local! {
    static FORBIDDEN: Cell<Option<Discard>> = const { Cell::new(None) };
    static IS_TENTATIVE: Cell<bool> = const { Cell::new(false) };
}

/// Puts back what was forbidden before when dropped.
#[must_use]
pub struct Forbidden(Option<Discard>);

/// A value that is never dropped where blocking is forbidden.
#[derive(Debug)]
pub struct SlowToDrop<T: Send + 'static>(pub Option<T>);

/// Marks this thread as one that must not wait for a disk.
pub fn forbid(discard: Discard) -> Forbidden {
    Forbidden(FORBIDDEN.replace(Some(discard)))
}

/// To be called before a sync, a spill or SQLite work without a small bound. In a debug build it panics where those are
/// forbidden, so every test that runs a peer checks for them.
#[track_caller]
pub fn check(call: &str) {
    debug_assert!(FORBIDDEN.get().is_none(), "{call} runs on the network's thread");
}

/// Drops a value here, or elsewhere if blocking is forbidden here.
pub fn discard(value: impl Send + 'static) {
    if let Some(discard) = FORBIDDEN.get() {
        discard(Box::new(value));
    }
}

/// Lifts the ban for some work, as a last resort.
pub fn allow<T>(work: impl FnOnce() -> T) -> T {
    let _restore = Forbidden(FORBIDDEN.take());
    work()
}

/// Runs work that can be done again elsewhere, and so fails rather than spill.
pub(crate) fn tentatively<T>(work: impl FnOnce() -> T) -> T {
    let before = IS_TENTATIVE.replace(true);
    let result = work();
    IS_TENTATIVE.set(before);
    result
}

pub(crate) fn is_tentative() -> bool {
    IS_TENTATIVE.get()
}

impl Drop for Forbidden {
    fn drop(&mut self) {
        FORBIDDEN.set(self.0);
    }
}

impl<T: Send> SlowToDrop<T> {
    pub fn take(&mut self) -> Option<T> {
        self.0.take()
    }
}

impl<T: Send> Default for SlowToDrop<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T: Send> Drop for SlowToDrop<T> {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(discard);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[cfg(debug_assertions)]
    #[should_panic = "a sync runs on the network's thread"]
    fn a_forbidden_call_is_named() {
        let _forbidden = forbid(drop);
        allow(|| check("a last resort"));
        check("a sync");
    }
}
