//! The free space that this process's copies and temporary files never take, since the owner's program needs it.

use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::error::Error;
use super::limits::MIB;
use super::lock;

const MAX_DEFAULT_RESERVE: u64 = 1024 * MIB as u64;
/// So much may be written between two looks at the file system.
const CREDIT_BYTES: u64 = 128 << 10;

/// A folder on the file system, and the reserve.
static RESERVE: Mutex<Option<(PathBuf, u64)>> = Mutex::new(None);
static CREDIT: AtomicU64 = AtomicU64::new(0);

/// Without a size, it is a quarter of the file system that `folder` is on, up to 1 GiB.
pub fn set_reserve(folder: &Path, bytes: Option<u64>) {
    let size = rustix::fs::statvfs(folder).map_or(0, |disk| disk.f_blocks.saturating_mul(disk.f_frsize));
    *lock(&RESERVE) = Some((folder.to_owned(), bytes.unwrap_or((size / 4).min(MAX_DEFAULT_RESERVE))));
    CREDIT.store(0, Relaxed);
}

/// The free bytes beyond the reserve. There is no end to them on a file system that does not tell its size.
pub fn available() -> u64 {
    let Some((folder, reserve)) = lock(&RESERVE).clone() else { return u64::MAX };
    let disk = rustix::fs::statvfs(&folder).ok().filter(|disk| disk.f_blocks > 0);
    disk.map_or(u64::MAX, |disk| disk.f_bavail.saturating_mul(disk.f_frsize).saturating_sub(reserve))
}

/// To be called before writing so many bytes.
pub fn claim(bytes: u64) -> Result<(), Error> {
    claim_leaving(bytes, 0)
}

/// The same, if there will still be room for `later` more.
pub(crate) fn claim_leaving(bytes: u64, later: u64) -> Result<(), Error> {
    if CREDIT.fetch_update(Relaxed, Relaxed, |credit| credit.checked_sub(bytes)).is_err() {
        let left = available().checked_sub(bytes.saturating_add(later)).ok_or_else(out_of_space)?;
        CREDIT.store((left / 2).min(CREDIT_BYTES), Relaxed);
    }
    Ok(())
}

/// The error for a write that would fill the disk, or reach into the reserve.
pub fn out_of_space() -> Error {
    Error::Storage(match lock(&RESERVE).as_ref().map(|(_, bytes)| bytes / MIB as u64) {
        Some(reserve @ 1..) => format!(
            "the disk is full, or has no room beyond the {reserve} MiB that trawl leaves free; free some space, or lower \
             --disk-reserve"
        ),
        _ => "the disk is full; free some space and try again".to_owned(),
    })
}
