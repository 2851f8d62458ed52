//! Holds back what others would see of a peer until its earlier writes to the catalog are in `state.db`. Otherwise a
//! crash could make it forget a record that it has announced or acknowledged.

use std::collections::VecDeque;

/// Reached only if the disk stalls.
const MAX_HELD: usize = 16 * 1024;

pub(super) struct Barrier<T> {
    /// Writes are numbered from 1.
    queued: u64,
    stored: u64,
    /// Each with the write that it waits for.
    held: VecDeque<(u64, T)>,
}

impl<T> Barrier<T> {
    pub(super) fn new() -> Self {
        Self { queued: 0, stored: 0, held: VecDeque::new() }
    }

    pub(super) fn raise(&mut self, write: u64) {
        self.queued = write;
    }

    pub(super) fn is_raised(&self) -> bool {
        self.stored < self.queued
    }

    pub(super) fn is_full(&self) -> bool {
        self.held.len() >= MAX_HELD
    }

    pub(super) fn hold(&mut self, effect: T) {
        self.held.push_back((self.queued, effect));
    }

    /// What may go ahead once so many writes are done, in its order.
    pub(super) fn release(&mut self, stored: u64) -> Vec<T> {
        self.stored = stored;
        let due = self.held.partition_point(|(write, _)| *write <= stored);
        self.held.drain(..due).map(|(_, effect)| effect).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_effect_waits_for_the_writes_before_it_and_for_no_later_one() {
        let mut barrier = Barrier::new();
        assert!(!barrier.is_raised());
        for (write, effect) in [(1, 'a'), (1, 'b'), (3, 'c')] {
            barrier.raise(write);
            barrier.hold(effect);
        }
        assert_eq!((barrier.release(0), barrier.release(2)), (vec![], vec!['a', 'b']));
        assert!(barrier.is_raised());
        assert_eq!((barrier.release(3), barrier.is_raised()), (vec!['c'], false));
    }
}
