//! What every other folder shares: errors, limits, deadlines, and the bounds on memory and disk.

pub mod blocking;
mod deadline;
pub mod disk;
mod error;
pub(crate) mod heap;
pub mod limits;
mod number;
pub mod tally;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub(crate) use deadline::CHECK_INTERVAL;
pub use deadline::Deadline;
pub use error::Error;
pub(crate) use number::Number;

/// No lock here guards an invariant that a panic could leave half kept.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
