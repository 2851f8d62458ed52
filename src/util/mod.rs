//! Small things that every other folder may use.

mod abridged;
pub(crate) mod beat;
mod literal;
pub(crate) mod memory;
mod permanent;
mod pool;
mod printable;
mod scope;
mod trust;

pub(crate) use abridged::abridged;
pub(crate) use literal::literal;
pub use permanent::PermanentError;
pub(crate) use permanent::permanent;
pub use printable::{can_drive_a_terminal, printable};
pub(crate) use scope::{Owned, Scope, on_file_thread, on_sqlite_thread, spawn};
pub(crate) use trust::Trust;

/// No lock in this crate guards an invariant that a panic could leave half kept.
pub(crate) fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
