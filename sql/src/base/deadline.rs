//! The time limit of some work, and its cancellation.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rusqlite::Connection;

use super::error::Error;
use super::heap;

/// SQLite instructions between two looks at the clock: about ten rows, since one row's functions may take long.
pub(crate) const CHECK_INTERVAL: i32 = 100;

/// How long some work may take, and a switch to stop it sooner. Clones share the switch.
#[derive(Clone, Debug)]
pub struct Deadline {
    timeout: Duration,
    began: Instant,
    cancelled: Arc<AtomicBool>,
    /// The switch of the deadline that this is an [attempt](Self::attempt) within.
    parent: Option<Arc<AtomicBool>>,
}

impl Deadline {
    pub fn new(timeout: Duration) -> Self {
        Self { timeout, began: Instant::now(), cancelled: Arc::default(), parent: None }
    }

    pub fn cancel(&self) {
        self.cancelled.store(true, Ordering::Relaxed);
    }

    pub fn remaining(&self) -> Duration {
        if self.parent.iter().chain([&self.cancelled]).any(|switch| switch.load(Ordering::Relaxed)) {
            return Duration::ZERO;
        }
        self.timeout.saturating_sub(self.began.elapsed())
    }

    /// The same, but cancelling it leaves this one as it is.
    pub(crate) fn attempt(&self) -> Self {
        Self { cancelled: Arc::default(), parent: Some(Arc::clone(&self.cancelled)), ..*self }
    }

    pub(crate) fn elapsed(&self) -> Duration {
        self.began.elapsed()
    }

    /// From 0 to 1.
    pub fn fraction_spent(&self) -> f64 {
        if self.remaining().is_zero() { 1.0 } else { 1.0 - self.remaining().div_duration_f64(self.timeout) }
    }

    /// For work outside SQLite.
    pub(crate) fn check(&self) -> Result<(), Error> {
        if self.remaining().is_zero() { Err(Error::Timeout) } else { Ok(()) }
    }

    /// The same timeout, counted from now.
    pub(crate) fn renewed(&self) -> Self {
        Self { began: Instant::now(), ..self.clone() }
    }

    /// The same switch, with no more than this much time from now.
    pub(crate) fn at_most(&self, timeout: Duration) -> Self {
        Self { timeout: timeout.min(self.remaining()), ..self.renewed() }
    }

    /// No time limit; only the switch.
    pub(crate) fn unlimited(&self) -> Self {
        Self { timeout: Duration::MAX, ..self.clone() }
    }

    /// Whether to go on waiting for a lock. Some time is kept back, so that the coordinator hears why.
    pub(crate) fn allows_waiting(&self) -> bool {
        self.remaining() > self.timeout / 4
    }

    /// Makes the connection's statements fail with [`Error::Timeout`] once this is spent.
    pub(crate) fn enforce(&self, connection: &mut Connection) -> Result<(), Error> {
        heap::begin_statement();
        let deadline = self.clone();
        Ok(connection.progress_handler(CHECK_INTERVAL, Some(move || deadline.remaining().is_zero()))?)
    }
}
