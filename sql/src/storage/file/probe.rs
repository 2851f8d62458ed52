//! Looks at the owner's file and its write-ahead log without SQLite, and so without taking a lock.
//!
//! The offsets are those of "Database File Format" and "WAL-mode File Format" in SQLite's documentation.

use std::ffi::OsString;
use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, SystemTime};

use rustix::process::{Flock, FlockOffsetType, FlockType, fcntl_getlk};

use crate::base::lock;

/// A writer locks this byte of the file while it waits for readers to finish.
const PENDING_BYTE: u64 = 0x4000_0000;
/// Every reader locks these, and in WAL mode every connection does for its whole life.
const SHARED_BYTES: (u64, u64) = (PENDING_BYTE + 2, 510);
/// Every connection locks this byte of the log's index.
const INDEX_USER_BYTE: u64 = 128;
/// Some file systems keep times in steps as long as this.
const COARSE_TIME_STEP: Duration = Duration::from_secs(2);
/// A log's first salt starts at random, and counts up with each reset.
const MAX_LOG_RESETS: u32 = 1 << 20;

/// Descriptors that have outlived their probes, since the process may have other connections to their files. The next
/// probe of a file takes its descriptor back.
static KEPT_OPEN: Mutex<Vec<Arc<Descriptor>>> = Mutex::new(Vec::new());

/// A device and an inode.
pub(super) type Identity = (u64, u64);

/// The start of a log's index, which every commit changes.
pub(super) type IndexHeader = [u8; 48];

/// Closing any descriptor of a file drops all of this process's locks on it. So there is one for each file, and
/// it outlives the connections.
#[derive(Debug)]
pub(super) struct Descriptor {
    file: File,
    pub(super) identity: Identity,
}

/// What `stat` says about a file's contents. Unlike the time of modification, that of the last change cannot be set back.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct FileStat {
    pub(super) identity: Identity,
    pub(super) size: u64,
    modified: (i64, i64),
    changed: (i64, i64),
}

/// Differs from an earlier one if anything has been committed since. Opening and closing the file do not change it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::storage) struct FileVersion {
    pub(super) stat: FileStat,
    /// Counts commits, though not in WAL mode.
    change_counter: [u8; 4],
    /// `None` unless it has frames.
    pub(super) log: Option<LogVersion>,
    /// While a commit might leave coarse times as they are, this moves on in their place.
    half_seconds_since_change: Option<u128>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct LogVersion {
    identity: Identity,
    modified: (i64, i64),
    pub(super) salt: u32,
    /// Up to the last commit that readers can see. A log that is written over from its start keeps its size.
    pub(super) committed_bytes: u64,
    last_checksum: [u8; 8],
}

#[derive(Default)]
pub(super) struct Probe {
    file: Option<Arc<Descriptor>>,
    index: Option<Arc<Descriptor>>,
    /// The last log that was seen, and the file that it was first seen beside.
    log_origin: Option<(LogVersion, Identity)>,
}

/// SQLite keeps these beside the file itself, not beside a link to it.
pub(super) struct LogPaths {
    pub(super) log: PathBuf,
    pub(super) index: PathBuf,
}

impl LogPaths {
    pub(super) fn of(path: &Path) -> io::Result<Self> {
        let file = path.canonicalize()?.into_os_string();
        let beside = |suffix: &str| PathBuf::from(OsString::from_iter([&*file, suffix.as_ref()]));
        Ok(Self { log: beside("-wal"), index: beside("-shm") })
    }
}

impl FileStat {
    pub(super) fn of(path: &Path) -> io::Result<Self> {
        let file = path.metadata()?;
        Ok(Self {
            identity: identity(&file),
            size: file.len(),
            modified: (file.mtime(), file.mtime_nsec()),
            changed: (file.ctime(), file.ctime_nsec()),
        })
    }

    fn coarse_age(&self, now: SystemTime) -> Option<Duration> {
        let (seconds, 0) = self.changed else { return None };
        let changed = SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(seconds.try_into().ok()?))?;
        now.duration_since(changed).ok().filter(|age| *age < COARSE_TIME_STEP)
    }
}

impl Probe {
    pub(super) fn file(&mut self, path: &Path) -> io::Result<Arc<Descriptor>> {
        Descriptor::refresh(&mut self.file, path)
    }

    pub(super) fn index(&mut self, paths: &LogPaths) -> Option<Arc<Descriptor>> {
        Descriptor::refresh(&mut self.index, &paths.index).ok()
    }

    /// Only while this process has no connection to the file. One that is still referred to stays, or it would close later.
    pub(super) fn close(&mut self) {
        for descriptor in [&mut self.file, &mut self.index] {
            descriptor.take_if(|descriptor| Arc::strong_count(descriptor) == 1);
        }
    }

    pub(super) fn keep_open(&mut self) {
        kept_open().extend(self.file.take().into_iter().chain(self.index.take()));
    }

    pub(super) fn version(&mut self, path: &Path) -> io::Result<FileVersion> {
        // The log comes first, so that a new file's log is never put down to the file that it has just replaced.
        let log = self.log_mark(&LogPaths::of(path)?);
        let (file, stat) = (self.file(path)?, FileStat::of(path)?);
        let origin = self.log_origin.zip(log).filter(|((known, _), log)| log.continues(known));
        self.log_origin = log.map(|log| (log, origin.map_or(stat.identity, |((_, origin), _)| origin)));
        Ok(FileVersion {
            stat,
            change_counter: file.bytes_at(24).unwrap_or_default(),
            log,
            half_seconds_since_change: stat.coarse_age(SystemTime::now()).map(|age| age.as_millis() / 500),
        })
    }

    /// Whether the log of the last [version](Self::version) was written for another file than this.
    pub(super) fn has_foreign_log(&self, file: Identity) -> bool {
        self.log_origin.is_some_and(|(_, origin)| origin != file)
    }

    fn log_mark(&mut self, paths: &LogPaths) -> Option<LogVersion> {
        // SQLite takes no lock on the log itself.
        let log = Descriptor::open(&paths.log).ok()?;
        let (salt, file) = (u32::from_be_bytes(log.bytes_at(16)?), log.file.metadata().ok()?);
        let mut version = LogVersion {
            identity: log.identity,
            modified: (file.mtime(), file.mtime_nsec()),
            salt,
            committed_bytes: file.len(),
            last_checksum: [0; 8],
        };
        // Frames are written, and synced, some time before the index shows them to readers.
        if let Some(index) = self.index(paths)
            && let Some((frames, checksum)) = index.bytes_at(16).zip(index.bytes_at(24))
        {
            let page_bytes = u32::from_be_bytes(log.bytes_at(8)?);
            version.committed_bytes = u64::from(u32::from_ne_bytes(frames)) * u64::from(page_bytes);
            version.last_checksum = checksum;
        }
        Some(version)
    }
}

impl LogVersion {
    /// The salt tells it from a new log that was given the same inode.
    fn continues(&self, earlier: &Self) -> bool {
        self.identity == earlier.identity && self.salt.wrapping_sub(earlier.salt) < MAX_LOG_RESETS
    }
}

impl Descriptor {
    fn open(path: &Path) -> io::Result<Self> {
        let file = File::open(path)?;
        Ok(Self { identity: identity(&file.metadata()?), file })
    }

    fn refresh(known: &mut Option<Arc<Self>>, path: &Path) -> io::Result<Arc<Self>> {
        match known {
            Some(known) if known.is_at(path) => Ok(Arc::clone(known)),
            _ => {
                let mut kept = kept_open();
                let descriptor = match kept.iter().position(|kept| kept.is_at(path)) {
                    Some(at) => kept.swap_remove(at),
                    None => Arc::new(Self::open(path)?),
                };
                Ok(Arc::clone(known.insert(descriptor)))
            }
        }
    }

    fn bytes_at<const N: usize>(&self, offset: u64) -> Option<[u8; N]> {
        let mut bytes = [0; N];
        self.file.read_exact_at(&mut bytes, offset).ok().map(|()| bytes)
    }

    pub(super) fn is_at(&self, path: &Path) -> bool {
        path.metadata().is_ok_and(|file| identity(&file) == self.identity)
    }

    pub(super) fn is_in_wal_mode(&self) -> bool {
        self.bytes_at(19) == Some([2])
    }

    /// With a rollback journal, a commit waits until every reader has finished. SQLite gives readers no sign of that.
    pub(super) fn has_waiting_writer(&self) -> bool {
        self.is_locked_elsewhere(FlockType::ReadLock, (PENDING_BYTE, 1))
    }

    pub(super) fn has_other_readers(&self) -> bool {
        self.is_locked_elsewhere(FlockType::WriteLock, SHARED_BYTES)
    }

    /// For the log's index.
    pub(super) fn index_header(&self) -> Option<IndexHeader> {
        self.bytes_at(0)
    }

    /// For the log's index.
    pub(super) fn has_frames(&self) -> bool {
        self.bytes_at::<4>(16).is_some_and(|frames| frames != [0; 4])
    }

    /// For the log's index.
    pub(super) fn has_other_index_users(&self) -> bool {
        self.is_locked_elsewhere(FlockType::WriteLock, (INDEX_USER_BYTE, 1))
    }

    /// Whether another process has a lock that rules this one out.
    fn is_locked_elsewhere(&self, typ: FlockType, bytes: (u64, u64)) -> bool {
        fcntl_getlk(&self.file, &byte_lock(typ, bytes)).is_ok_and(|conflict| conflict.is_some())
    }

    /// Takes a reader's lock, or gives it back, and says whether it could. No program can remove the log meanwhile.
    #[allow(unsafe_code)]
    pub(super) fn set_shared_lock(&self, is_held: bool) -> bool {
        use std::os::fd::AsRawFd;
        // SAFETY: zeros are a valid `flock`, and the call only reads it.
        unsafe {
            let mut lock: libc::flock = std::mem::zeroed();
            lock.l_type = if is_held { libc::F_RDLCK } else { libc::F_UNLCK } as _;
            (lock.l_start, lock.l_len) = (SHARED_BYTES.0 as _, SHARED_BYTES.1 as _);
            libc::fcntl(self.file.as_raw_fd(), libc::F_SETLK, &raw const lock) == 0
        }
    }
}

/// Closes those of files that have been deleted.
fn kept_open() -> MutexGuard<'static, Vec<Arc<Descriptor>>> {
    let mut kept = lock(&KEPT_OPEN);
    kept.retain(|kept| kept.file.metadata().is_ok_and(|file| file.nlink() > 0));
    kept
}

fn byte_lock(typ: FlockType, (start, length): (u64, u64)) -> Flock {
    Flock { start, length, pid: None, typ, offset_type: FlockOffsetType::Set }
}

fn identity(file: &Metadata) -> Identity {
    (file.dev(), file.ino())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_recent_time_in_whole_seconds_may_hide_a_commit() {
        let at = |milliseconds| SystemTime::UNIX_EPOCH + Duration::from_millis(milliseconds);
        let stat = |changed| FileStat { identity: (0, 0), size: 0, modified: changed, changed };
        assert_eq!(stat((10, 0)).coarse_age(at(11_900)), Some(Duration::from_millis(1900)));
        assert_eq!(stat((10, 0)).coarse_age(at(12_000)), None);
        assert_eq!(stat((10, 5)).coarse_age(at(10_100)), None);
    }
}
