//! Counts the rows that a thread spools, so that another can watch its progress.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

thread_local! {
    static ROWS: RefCell<Option<Arc<AtomicU64>>> = const { RefCell::new(None) };
}

/// This thread's rows go to `counter` from now on.
pub fn count_in(counter: Option<Arc<AtomicU64>>) {
    ROWS.set(counter);
}

pub(crate) fn add(rows: u64) {
    ROWS.with_borrow(|counter| {
        counter.iter().for_each(|counter| _ = counter.fetch_add(rows, Ordering::Relaxed))
    });
}
