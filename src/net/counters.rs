//! What this peer has exchanged with others, without framing, compression and encryption.

use std::sync::atomic::{AtomicU64, Ordering};

/// The bytes are those of messages and of spills.
#[derive(Default)]
pub(crate) struct Counters {
    pub(crate) sent_messages: Counter,
    pub(crate) sent_bytes: Counter,
    pub(crate) received_bytes: Counter,
    /// What it has carried for others, as it came.
    pub(crate) relayed_bytes: Counter,
}

#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    pub(super) fn add(&self, amount: usize) {
        self.0.fetch_add(amount as u64, Ordering::Relaxed);
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}
