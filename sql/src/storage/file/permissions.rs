//! Sharing a file in WAL mode with a program that runs as another user.
//!
//! Whoever opens such a file first creates its log and the log's index, and SQLite gives those the creator's user and group.
//! The program could then not write them, so trawl creates them itself, with the access that the file has.

use std::fs::{Metadata, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::Path;

use rustix::fs::{Access, AtFlags, CWD, XattrFlags, accessat, getxattr, setxattr};
use rustix::io::Errno;
use rustix::process::{getegid, geteuid};

use super::probe::LogPaths;

const READ_WRITE: u32 = 0o6;
/// Linux's form of a POSIX access control list: a version, then for each entry a tag, permissions and an id.
const ACL_ATTRIBUTE: &str = "system.posix_acl_access";
const ACL_VERSION: u32 = 2;
const ACL_OWNER: u16 = 0x01;
const ACL_USER: u16 = 0x02;
const ACL_GROUP: u16 = 0x04;
const ACL_MASK: u16 = 0x10;
const ACL_OTHERS: u16 = 0x20;

/// Whether files that SQLite creates here would not belong to those whom the database belongs to. For root, SQLite sees to that.
pub(super) fn is_foreign(database: &Metadata) -> bool {
    !geteuid().is_root() && (database.uid(), database.gid()) != (geteuid().as_raw(), getegid().as_raw())
}

/// The caller holds a reader's lock. Fails rather than leave a file that would lock the program out.
pub(super) fn create_log_files(path: &Path, database: &Metadata, paths: &LogPaths) -> io::Result<()> {
    for file in [&paths.log, &paths.index] {
        match file.symlink_metadata() {
            // An earlier run may have left it with less access.
            Ok(left) if left.is_file() && left.uid() == geteuid().as_raw() => {
                let _ = copy_access(path, database, file);
            }
            Ok(_) => {}
            Err(_) => create(path, database, file)?,
        }
    }
    Ok(())
}

fn create(path: &Path, database: &Metadata, file: &Path) -> io::Result<()> {
    // Only a connection that can write the database removes them again.
    if database.uid() != geteuid().as_raw() {
        access(path, Access::WRITE_OK)?;
    }
    let folder = file.parent().ok_or(ErrorKind::NotFound)?;
    let draft = tempfile::Builder::new().prefix(".trawl").tempfile_in(folder)?.into_temp_path();
    copy_access(path, database, &draft)?;
    match draft.persist_noclobber(file) {
        Err(failure) if failure.error.kind() != ErrorKind::AlreadyExists => Err(failure.error),
        _ => Ok(()),
    }
}

fn copy_access(path: &Path, database: &Metadata, file: &Path) -> io::Result<()> {
    let mode = database.mode() & 0o777;
    std::fs::set_permissions(file, Permissions::from_mode(mode))?;
    let has_group = chown(file, None, Some(database.gid())).is_ok();
    if database.uid() == geteuid().as_raw() || mode & READ_WRITE == READ_WRITE {
        return Ok(());
    }
    // The database's user need not be in its group.
    let names_user =
        setxattr(file, ACL_ATTRIBUTE, &acl(path, database, has_group), XattrFlags::empty()).is_ok();
    let is_enough = (has_group || names_user) && (mode >> 3) & READ_WRITE == READ_WRITE;
    if is_enough { Ok(()) } else { Err(ErrorKind::PermissionDenied.into()) }
}

/// That of the database, with an entry for its user.
fn acl(path: &Path, database: &Metadata, has_group: bool) -> Vec<u8> {
    let mut stored = [0; 1024];
    let length = getxattr(path, ACL_ATTRIBUTE, &mut stored).unwrap_or(0);
    let entry = |&[a, b, c, d, e, f, g, h]: &[u8; 8]| {
        (u16::from_le_bytes([a, b]), u32::from_le_bytes([e, f, g, h]), u16::from_le_bytes([c, d]))
    };
    let mut entries: Vec<_> =
        stored.get(4..length).unwrap_or_default().as_chunks().0.iter().map(entry).collect();
    if entries.is_empty() {
        let from_mode = |(tag, shift): (u16, u32)| (tag, u32::MAX, (database.mode() >> shift & 0o7) as u16);
        entries.extend([(ACL_OWNER, 6), (ACL_GROUP, 3), (ACL_MASK, 3), (ACL_OTHERS, 0)].map(from_mode));
    }
    entries.retain(|(tag, id, _)| (*tag, *id) != (ACL_USER, database.uid()));
    entries.push((ACL_USER, database.uid(), READ_WRITE as u16));
    entries.sort_unstable();
    let bytes = entries.into_iter().flat_map(|(tag, id, permissions)| {
        let permissions = if tag == ACL_GROUP && !has_group { 0 } else { permissions };
        [&tag.to_le_bytes()[..], &permissions.to_le_bytes(), &id.to_le_bytes()].concat()
    });
    ACL_VERSION.to_le_bytes().into_iter().chain(bytes).collect()
}

/// What this user may not do but needs to, with the remedy.
pub(super) fn problem(path: &Path, is_in_wal_mode: bool) -> Option<String> {
    let user = geteuid().as_raw();
    let denied = |path: &Path, wanted| access(path, wanted).err().filter(|errno| *errno != Errno::NOENT);
    if denied(path, Access::READ_OK) == Some(Errno::ACCESS) {
        return Some(format!(
            "trawl's user ({user}) may not read {}; add that user to the file's group, and let the group read \
             the file and enter the folders above it",
            path.display()
        ));
    }
    let (path, paths) = (path.canonicalize().ok().filter(|_| is_in_wal_mode)?, LogPaths::of(path).ok()?);
    let folder = path.parent()?;
    let refusal = [&path, folder, &paths.log, &paths.index]
        .into_iter()
        .find_map(|file| Some((file.display(), denied(file, Access::WRITE_OK)?)));
    let remedy = match refusal.as_ref()? {
        (_, Errno::ROFS) => format!(
            "the file system is read-only for it, so under systemd add `ReadWritePaths={}` to the unit",
            folder.display()
        ),
        _ => format!(
            "put that user and the program's in the file's group, and run `chgrp --reference={0} {1} && chmod g+rw {0}* \
             && chmod g+rwxs {1}`",
            path.display(),
            folder.display()
        ),
    };
    Some(format!(
        "trawl's user ({user}) has no permission to write {}, which a reader of a file in WAL mode needs; {remedy}",
        refusal?.0
    ))
}

fn access(path: &Path, wanted: Access) -> Result<(), Errno> {
    accessat(CWD, path, wanted, AtFlags::EACCESS)
}
