//! Where a peer's temporary files go, and the free space that they and its copies never take, since the owner's program
//! needs it.
//!
//! SQLite's file system layer has no other way to learn whose work it does, so each thread [enters](Disk::enter) its
//! peer's disk. On a thread that has not, there is no reserve, and temporary files go where the system's do.

use std::cell::RefCell;
use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::error::Error;
use super::limits::MIB;

const MAX_DEFAULT_RESERVE: u64 = 1024 * MIB as u64;
/// So much may be written between two looks at the file system.
const CREDIT_BYTES: u64 = 128 << 10;

thread_local! {
    static CURRENT: RefCell<Option<Arc<Disk>>> = const { RefCell::new(None) };
}

pub struct Disk {
    temporary_folder: PathBuf,
    reserve: AtomicU64,
    credit: AtomicU64,
}

/// Puts the thread's former disk back when dropped.
#[must_use]
pub struct Entered(Option<Arc<Disk>>);

impl Disk {
    pub fn new(temporary_folder: PathBuf) -> Arc<Self> {
        Arc::new(Self { temporary_folder, reserve: 0.into(), credit: 0.into() })
    }

    pub fn enter(self: &Arc<Self>) -> Entered {
        Entered(CURRENT.replace(Some(Arc::clone(self))))
    }

    /// Without a size, it is a quarter of the file system, up to 1 GiB.
    pub fn set_reserve(&self, bytes: Option<u64>) {
        let disk = rustix::fs::statvfs(&self.temporary_folder);
        let size = disk.map_or(0, |disk| disk.f_blocks.saturating_mul(disk.f_frsize));
        self.reserve.store(bytes.unwrap_or((size / 4).min(MAX_DEFAULT_RESERVE)), Relaxed);
        self.credit.store(0, Relaxed);
    }
}

impl Drop for Entered {
    fn drop(&mut self) {
        CURRENT.set(self.0.take());
    }
}

fn current() -> Option<Arc<Disk>> {
    CURRENT.try_with(|disk| disk.borrow().clone()).ok().flatten()
}

/// `None` on a thread that has entered no disk.
pub(crate) fn own_temporary_folder() -> Option<PathBuf> {
    current().map(|disk| disk.temporary_folder.clone())
}

pub fn temporary_folder() -> PathBuf {
    own_temporary_folder().unwrap_or_else(tempfile::env::temp_dir)
}

/// It has no name, so a crash leaves nothing behind.
pub fn temporary_file() -> Result<File, Error> {
    super::blocking::check("creating a temporary file");
    Ok(tempfile::tempfile_in(temporary_folder())?)
}

/// The free bytes beyond the reserve. There is no end to them on a file system that does not tell its size.
pub fn available() -> u64 {
    let Some(own) = current() else { return u64::MAX };
    let disk = rustix::fs::statvfs(&own.temporary_folder).ok().filter(|disk| disk.f_blocks > 0);
    let free = |disk: rustix::fs::StatVfs| disk.f_bavail.saturating_mul(disk.f_frsize);
    disk.map_or(u64::MAX, |disk| free(disk).saturating_sub(own.reserve.load(Relaxed)))
}

/// To be called before writing so many bytes.
pub fn claim(bytes: u64) -> Result<(), Error> {
    claim_leaving(bytes, 0)
}

/// The same, if there will still be room for `later` more.
pub(crate) fn claim_leaving(bytes: u64, later: u64) -> Result<(), Error> {
    let Some(disk) = current() else { return Ok(()) };
    if disk.credit.fetch_update(Relaxed, Relaxed, |credit| credit.checked_sub(bytes)).is_err() {
        let left = available().checked_sub(bytes.saturating_add(later)).ok_or_else(out_of_space)?;
        disk.credit.store((left / 2).min(CREDIT_BYTES), Relaxed);
    }
    Ok(())
}

/// The error for a write that would fill the disk, or reach into the reserve.
pub fn out_of_space() -> Error {
    Error::Storage(match current().map(|disk| disk.reserve.load(Relaxed) / MIB as u64) {
        Some(reserve @ 1..) => format!(
            "the disk is full, or has no room beyond the {reserve} MiB that trawl leaves free; free some space, or lower \
             --disk-reserve"
        ),
        _ => "the disk is full; free some space and try again".to_owned(),
    })
}
