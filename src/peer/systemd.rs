//! Running as a systemd service: telling it how far the peer is, and explaining what its sandbox hides.

use std::path::{Path, PathBuf};

use sd_notify::NotifyState;
use tracing::warn;

/// What `ProtectHome` covers.
const HOMES: [&str; 3] = ["/home", "/root", "/run/user"];
/// As many as Linux follows.
const MAX_SYMLINKS: usize = 40;

/// Does nothing unless a service manager listens.
pub(crate) fn notify(state: NotifyState<'_>) {
    if let Err(cause) = sd_notify::notify(&[state]) {
        warn!("cannot reach the service manager at NOTIFY_SOCKET: {cause}");
    }
}

/// The cause and the remedy, if a file that seems not to exist is in a folder that the sandbox hides.
pub(crate) fn explain_hidden(file: &Path) -> Option<String> {
    let mounts = std::fs::read("/proc/self/mountinfo").ok()?;
    explain(&follow_symlinks(file), &String::from_utf8_lossy(&mounts))
}

/// Unlike `canonicalize`, this works for a link whose target cannot be seen.
fn follow_symlinks(file: &Path) -> PathBuf {
    let mut path = file.to_owned();
    for _ in 0..MAX_SYMLINKS {
        let followed = path.ancestors().find_map(|link| {
            let target = link.parent()?.join(link.read_link().ok()?);
            Some(target.components().chain(path.strip_prefix(link).ok()?.components()).collect())
        });
        let Some(followed) = followed else { break };
        path = followed;
    }
    path
}

/// `mounts` has the format of proc_pid_mountinfo(5).
fn explain(file: &Path, mounts: &str) -> Option<String> {
    let mounts = mounts.lines().filter_map(|line| {
        let mut fields = line.split(' ').skip(3);
        let (root, point, options) = (fields.next()?, fields.next()?, fields.next()?);
        Some((root, point, options.starts_with("ro") && line.contains(" - tmpfs ")))
    });
    let (root, point, is_read_only_tmpfs) =
        mounts.filter(|(_, point, _)| file.starts_with(point)).max_by_key(|(_, point, _)| point.len())?;
    let (setting, also) = if is_read_only_tmpfs && HOMES.contains(&point) {
        ("ProtectHome", "ProtectHome=tmpfs and ")
    } else if root.contains("/systemd-private-") {
        ("PrivateTmp", "")
    } else {
        return None;
    };
    Some(format!(
        "the service's {setting} setting hides {point} from trawl; move the file, as to /srv, or run \
         `sudo systemctl edit trawl` and add {also}BindPaths=\"{}\" under [Service]",
        file.parent()?.display()
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    const MOUNTS: &str = "\
        20 1 8:1 / / ro,relatime - ext4 /dev/sda1 rw\n\
        21 20 0:23 /systemd/inaccessible/dir /home ro,nosuid master:5 - tmpfs tmpfs rw,mode=755\n\
        22 21 8:1 /home/bob /home/bob rw - ext4 /dev/sda1 rw\n\
        23 20 8:1 /tmp/systemd-private-1-trawl.service-a/tmp /tmp rw - ext4 /dev/sda1 rw\n";

    #[test]
    fn only_a_folder_that_the_sandbox_covers_is_blamed_on_it() {
        let explain = |file: &str| explain(file.as_ref(), MOUNTS);
        assert!(
            explain("/home/ann/a.db").unwrap().contains("add ProtectHome=tmpfs and BindPaths=\"/home/ann\"")
        );
        assert!(explain("/tmp/a.db").unwrap().contains("PrivateTmp setting hides /tmp"));
        assert_eq!(["/home/bob/a.db", "/homestead/a.db", "/srv/a.db"].map(explain), [None, None, None]);
    }

    #[test]
    fn links_are_followed_to_what_cannot_be_seen() {
        let folder = tempfile::tempdir().unwrap();
        std::os::unix::fs::symlink("/unseen/shop", folder.path().join("shop")).unwrap();
        assert_eq!(follow_symlinks(&folder.path().join("shop/a.db")), Path::new("/unseen/shop/a.db"));
    }
}
