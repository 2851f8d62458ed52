//! What happens next: events by their time, and those of one instant in the order in which they were added.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use trawl_model::Time;

const SLOT_BITS: u32 = 26;

pub(super) struct EventQueue<T> {
    /// Nanoseconds, order and slot in one number, since a large run spends much of its time comparing them.
    queue: BinaryHeap<Reverse<u128>>,
    slots: Vec<Option<T>>,
    free_slots: Vec<usize>,
    added: u64,
}

impl<T> Default for EventQueue<T> {
    fn default() -> Self {
        Self { queue: BinaryHeap::new(), slots: Vec::new(), free_slots: Vec::new(), added: 0 }
    }
}

impl<T> EventQueue<T> {
    pub(super) fn push(&mut self, at: Time, event: T) {
        let slot = self.free_slots.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() - 1
        });
        assert!(slot >> SLOT_BITS == 0, "too many events are waiting");
        self.slots[slot] = Some(event);
        self.added += 1;
        let nanoseconds = at.since(Time::START).as_nanos().min(u64::MAX.into());
        self.queue.push(Reverse(nanoseconds << 64 | u128::from(self.added << SLOT_BITS | slot as u64)));
    }

    /// The next event, unless it comes after `end`.
    pub(super) fn pop_until(&mut self, end: Time) -> Option<(Time, T)> {
        let Reverse(next) = *self.queue.peek()?;
        let at = Some(Time::START + Duration::from_nanos((next >> 64) as u64)).filter(|at| *at <= end)?;
        let slot = next as usize % (1 << SLOT_BITS);
        self.queue.pop();
        self.free_slots.push(slot);
        Some((at, self.slots[slot].take()?))
    }
}
