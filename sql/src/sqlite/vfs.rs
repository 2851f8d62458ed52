//! SQLite's own file system layer, with three changes: temporary files go to the [peer's folder](crate::disk), writes keep
//! out of its reserve, and the clock can be fixed and watched.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::ffi::{CStr, c_char, c_int, c_void};
use std::os::unix::ffi::OsStrExt;
use std::sync::Once;
use std::time::SystemTime;

use rusqlite::ffi::{self, sqlite3_file, sqlite3_io_methods, sqlite3_vfs};

use crate::base::disk;

const NAME: &CStr = c"trawl";
/// The default layer's limit, with room for the two zeros that end a name.
const PATH_BYTES: usize = 512;
/// 1970 as a Julian day, in milliseconds.
const UNIX_EPOCH_MS: i64 = 210_866_760_000_000;

thread_local! {
    static FIXED_TIME: Cell<Option<i64>> = const { Cell::new(None) };
    static HAS_READ_CLOCK: Cell<bool> = const { Cell::new(false) };
    /// While this thread's writes to a log are checked: what its checkpoint may yet add to the database.
    static UNCHECKPOINTED_BYTES: Cell<Option<u64>> = const { Cell::new(None) };
}

/// Follows the default layer's part of an open file whose writes are checked. The file points at `methods`.
#[repr(C)]
struct CheckedFile {
    methods: sqlite3_io_methods,
    original: *const sqlite3_io_methods,
    is_log: bool,
    /// Of a temporary file. The default layer points at it while the file is open.
    path: [u8; PATH_BYTES],
}

/// Puts a thread's setting back when dropped.
#[must_use]
pub(crate) struct Restore<T: Copy + 'static>(&'static std::thread::LocalKey<Cell<T>>, T);

impl<T: Copy> Drop for Restore<T> {
    fn drop(&mut self) {
        self.0.set(self.1);
    }
}

/// In milliseconds since 1970.
pub(crate) fn current_time() -> i64 {
    let system = || SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_millis() as i64);
    FIXED_TIME.get().unwrap_or_else(system)
}

/// This thread's statements take this for the current time, however they come to ask for it.
pub(crate) fn fix_time(time: Option<i64>) -> Restore<Option<i64>> {
    Restore(&FIXED_TIME, FIXED_TIME.replace(time))
}

/// Also says whether any statement in `work` has asked for the current time.
pub(crate) fn watch_clock<T>(work: impl FnOnce() -> T) -> (T, bool) {
    HAS_READ_CLOCK.set(false);
    (work(), HAS_READ_CLOCK.get())
}

/// This thread's writes to a write-ahead log, which already has so many bytes, keep out of the reserve as those to
/// temporary files always do.
pub(crate) fn check_log_writes(log_bytes: u64) -> Restore<Option<u64>> {
    Restore(&UNCHECKPOINTED_BYTES, UNCHECKPOINTED_BYTES.replace(Some(log_bytes)))
}

/// Registers it at the first call.
pub(crate) fn name() -> &'static CStr {
    static REGISTERED: Once = Once::new();
    // SAFETY: both layers live as long as the process. The default one's functions are given this copy of it, which
    // differs only in what they do not look at.
    REGISTERED.call_once(|| unsafe {
        let Some(default) = ffi::sqlite3_vfs_find(c"unix".as_ptr()).as_ref() else { return };
        let vfs = sqlite3_vfs {
            szOsFile: (checked_file_offset(default) + size_of::<CheckedFile>()) as c_int,
            pNext: std::ptr::null_mut(),
            zName: NAME.as_ptr(),
            xOpen: Some(open),
            xCurrentTimeInt64: Some(read_clock),
            ..*default
        };
        ffi::sqlite3_vfs_register(Box::leak(Box::new(vfs)), 0);
    });
    NAME
}

fn checked_file_offset(default: &sqlite3_vfs) -> usize {
    (default.szOsFile as usize).next_multiple_of(align_of::<CheckedFile>())
}

unsafe extern "C" fn open(
    _: *mut sqlite3_vfs,
    path: *const c_char,
    file: *mut sqlite3_file,
    flags: c_int,
    granted: *mut c_int,
) -> c_int {
    // SAFETY: `file` has room for both parts and is aligned to 8 bytes. SQLite never moves an open file.
    unsafe {
        let default = ffi::sqlite3_vfs_find(c"unix".as_ptr());
        let Some(open) = (*default).xOpen else { return ffi::SQLITE_CANTOPEN };
        let checked = file.byte_add(checked_file_offset(&*default)).cast::<CheckedFile>();
        (&raw mut (*checked).path).write([0; PATH_BYTES]);
        let is_unnamed = path.is_null() && flags & ffi::SQLITE_OPEN_DELETEONCLOSE != 0;
        let code = match is_unnamed.then(temporary_path).flatten() {
            Some(own) => {
                let path = &raw mut (*checked).path;
                path.write(own);
                open(default, path.cast(), file, flags & !ffi::SQLITE_OPEN_URI, granted)
            }
            None => open(default, path, file, flags, granted),
        };
        let is_log = flags & ffi::SQLITE_OPEN_WAL != 0;
        if code == ffi::SQLITE_OK && (is_log || flags & ffi::SQLITE_OPEN_DELETEONCLOSE != 0) {
            let original = (*file).pMethods;
            (&raw mut (*checked).methods).write(sqlite3_io_methods { xWrite: Some(write), ..*original });
            (&raw mut (*checked).original).write(original);
            (&raw mut (*checked).is_log).write(is_log);
            (*file).pMethods = checked.cast();
        }
        code
    }
}

/// `None` leaves the choice to the default layer. That removes the name as soon as it has opened the file.
fn temporary_path() -> Option<[u8; PATH_BYTES]> {
    let (folder, mut random) = (disk::own_temporary_folder()?, 0_u128);
    // SAFETY: it fills so many bytes.
    unsafe { ffi::sqlite3_randomness(size_of::<u128>() as c_int, (&raw mut random).cast()) };
    let (name, mut path) = (folder.join(format!("{random:x}")), [0; PATH_BYTES]);
    let name = name.as_os_str().as_bytes();
    path[..PATH_BYTES - 2].get_mut(..name.len())?.copy_from_slice(name);
    Some(path)
}

unsafe extern "C" fn write(
    file: *mut sqlite3_file,
    bytes: *const c_void,
    length: c_int,
    offset: i64,
) -> c_int {
    // SAFETY: only `open` installs this function, in the first field of a `CheckedFile`.
    let checked = unsafe { &*(*file).pMethods.cast::<CheckedFile>() };
    let claimed = match UNCHECKPOINTED_BYTES.get().map(|before| before + length as u64) {
        _ if !checked.is_log => disk::claim(length as u64),
        Some(later) => {
            UNCHECKPOINTED_BYTES.set(Some(later));
            disk::claim_leaving(length as u64, later)
        }
        None => Ok(()),
    };
    // SAFETY: the arguments are SQLite's own, for the layer that opened the file.
    match unsafe { (*checked.original).xWrite } {
        Some(write) if claimed.is_ok() => unsafe { write(file, bytes, length, offset) },
        _ => ffi::SQLITE_FULL,
    }
}

unsafe extern "C" fn read_clock(_: *mut sqlite3_vfs, time: *mut i64) -> c_int {
    HAS_READ_CLOCK.set(true);
    // SAFETY: SQLite passes a place for the result.
    unsafe { time.write(UNIX_EPOCH_MS.saturating_add(current_time())) };
    ffi::SQLITE_OK
}

#[cfg(test)]
mod tests {
    use rusqlite::{Connection, OpenFlags};

    use super::*;

    #[test]
    fn a_temporary_database_spills_into_the_folder_of_its_thread_and_has_no_name() {
        let folder = tempfile::tempdir().unwrap();
        let _disk = disk::Disk::new(folder.path().to_owned()).enter();
        let connection = Connection::open_with_flags_and_vfs("", OpenFlags::default(), name()).unwrap();
        connection
            .execute_batch("PRAGMA cache_size = 10; CREATE TABLE t AS SELECT zeroblob(1000000)")
            .unwrap();
        let mut open =
            std::fs::read_dir("/proc/self/fd").unwrap().flat_map(|entry| entry?.path().read_link());
        assert!(open.any(|file| file.starts_with(folder.path())));
        assert_eq!(folder.path().read_dir().unwrap().count(), 0);
    }
}
