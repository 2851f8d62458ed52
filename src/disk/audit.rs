//! The audit log's files: a line of JSON for each entry, in numbered segments of which the oldest is deleted.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use trawl_sql::blocking;

const SEGMENT_BYTES: u64 = 2 << 20;

/// Each has segments of its own, so that many of one kind cannot push out another.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum AuditKind {
    Read,
    Refusal,
    Change,
    /// A client's wrong token or password.
    FailedSignIn,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct AuditEntry {
    /// In seconds since 1970, by this peer's clock.
    pub at: f64,
    pub kind: AuditKind,
    /// The name of the peer that asked, or that made the change.
    pub asker: String,
    /// Its id, which outlasts a change of name.
    pub asker_id: String,
    /// Set if it was a named user of this peer.
    pub user: Option<String>,
    /// What this peer was to run. Of another peer's statement, that is the owner's part.
    pub sql: Option<String>,
    pub tables: Vec<String>,
    pub allowed: bool,
    /// Those of this peer's result.
    pub rows: Option<u64>,
    /// What was changed, why it was refused, or what is special about the read.
    pub detail: Option<String>,
}

/// One kind's segments.
pub(crate) struct AuditFiles {
    folder: PathBuf,
    kind: AuditKind,
    segment_bytes: u64,
}

/// Entries, the newest first.
#[derive(Default)]
pub(crate) struct Found {
    pub(crate) entries: Vec<AuditEntry>,
    pub(crate) damaged_lines: usize,
    /// The time of the oldest entry, if older ones have been deleted and the search got that far.
    pub(crate) begins_at: Option<f64>,
}

impl AuditKind {
    pub const ALL: [Self; 4] = [Self::Read, Self::Refusal, Self::Change, Self::FailedSignIn];

    /// As in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Refusal => "refusal",
            Self::Change => "change",
            Self::FailedSignIn => "failed-sign-in",
        }
    }

    fn max_segments(self) -> usize {
        match self {
            Self::Read => 22,
            Self::Refusal | Self::Change => 4,
            Self::FailedSignIn => 2,
        }
    }
}

impl AuditFiles {
    pub(crate) fn new(folder: PathBuf, kind: AuditKind) -> Self {
        Self { folder, kind, segment_bytes: SEGMENT_BYTES }
    }

    /// Changes are synced. The rest is left to the system, since an owner may be read thousands of times a second.
    pub(crate) fn append(&self, entries: &[AuditEntry]) -> io::Result<()> {
        blocking::check("writing the audit log");
        DirBuilder::new().recursive(true).mode(0o700).create(&self.folder)?;
        let (mut entries, mut number) = (entries.iter(), self.segments()?.last().copied().unwrap_or(1));
        while entries.len() > 0 {
            let mut file =
                File::options().read(true).append(true).create(true).mode(0o600).open(self.path(number))?;
            let (size, mut bytes, mut last) = (file.metadata()?.len(), Vec::new(), [b'\n']);
            if size > 0 {
                file.read_exact_at(&mut last, size - 1)?;
            }
            // A crash or a full disk may have cut the last line short.
            bytes.extend((last != [b'\n']).then_some(b'\n'));
            while size + (bytes.len() as u64) < self.segment_bytes
                && let Some(entry) = entries.next()
            {
                serde_json::to_writer(&mut bytes, entry)?;
                bytes.push(b'\n');
            }
            file.write_all(&bytes)?;
            if self.kind == AuditKind::Change {
                file.sync_data()?;
            }
            if size == 0 {
                let segments = self.segments()?;
                let mut surplus = segments.iter().rev().skip(self.kind.max_segments());
                surplus.try_for_each(|number| fs::remove_file(self.path(*number)))?;
            }
            number = number.saturating_add(1);
        }
        Ok(())
    }

    /// It may run beside [`Self::append`].
    pub(crate) fn search(
        &self,
        since: f64,
        limit: usize,
        is_wanted: impl Fn(&AuditEntry) -> bool,
    ) -> io::Result<Found> {
        blocking::check("reading the audit log");
        let (mut found, segments, mut oldest) = (Found::default(), self.segments()?, None);
        for number in segments.iter().rev() {
            let bytes = match fs::read(self.path(*number)) {
                Err(error) if error.kind() == ErrorKind::NotFound => break,
                other => other?,
            };
            let mut has_any_since = false;
            // What follows the last line's end is still being written.
            for line in bytes.rsplit(|byte| *byte == b'\n').skip(1) {
                let Ok(entry) = serde_json::from_slice::<AuditEntry>(line) else {
                    found.damaged_lines += 1;
                    continue;
                };
                (oldest, has_any_since) = (Some(entry.at), has_any_since || entry.at >= since);
                if entry.at >= since && is_wanted(&entry) {
                    found.entries.push(entry);
                    if found.entries.len() >= limit {
                        return Ok(found);
                    }
                }
            }
            // One older entry would not show that, since the clock may have been set back.
            if !has_any_since && oldest.is_some() {
                break;
            }
        }
        found.begins_at = oldest.filter(|at| *at >= since && segments.first() != Some(&1));
        Ok(found)
    }

    fn path(&self, number: u64) -> PathBuf {
        self.folder.join(format!("{}.{number:08}.jsonl", self.kind.name()))
    }

    /// Their numbers, in order.
    fn segments(&self) -> io::Result<Vec<u64>> {
        let files = match self.folder.read_dir() {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            other => other?.collect::<io::Result<Vec<_>>>()?,
        };
        let number = |file: &fs::DirEntry| {
            let name = file.file_name().into_string().ok()?;
            name.strip_prefix(self.kind.name())?.strip_prefix('.')?.strip_suffix(".jsonl")?.parse().ok()
        };
        let mut numbers: Vec<u64> = files.iter().filter_map(number).collect();
        numbers.sort_unstable();
        Ok(numbers)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// As it is stored.
    const LINE: &str = r#"{"at":1.5,"kind":"read","asker":"a","asker_id":"1","user":null,"sql":"SELECT 1","tables":["t"],"allowed":true,"rows":1,"detail":null}"#;

    fn entries(times: std::ops::Range<u32>) -> Vec<AuditEntry> {
        times.map(|at| AuditEntry { at: at.into(), ..serde_json::from_str(LINE).unwrap() }).collect()
    }

    #[test]
    fn the_oldest_reads_make_room_and_leave_changes_alone() {
        let folder = tempfile::tempdir().unwrap();
        let files = |kind| AuditFiles { folder: folder.path().to_owned(), kind, segment_bytes: 1000 };
        let (reads, changes) = (files(AuditKind::Read), files(AuditKind::Change));
        changes.append(&entries(0..3)).unwrap();
        for times in [0..1, 1..700, 700..703, 703..1000] {
            reads.append(&entries(times)).unwrap();
        }
        let size: u64 = folder.path().read_dir().unwrap().map(|f| f.unwrap().metadata().unwrap().len()).sum();
        assert!((22_000..23 * (1000 + LINE.len() as u64)).contains(&size), "{size}");

        let all = reads.search(0.0, usize::MAX, |_| true).unwrap();
        let first = all.begins_at.unwrap() as u32;
        assert!(all.entries.iter().rev().eq(&entries(first..1000)));
        let recent = reads.search(950.0, usize::MAX, |_| true).unwrap();
        assert_eq!((recent.entries.len(), recent.begins_at), (50, None));
        assert_eq!(reads.search(0.0, 1, |entry| entry.at < 900.0).unwrap().entries, entries(899..900));
        let kept = changes.search(0.0, usize::MAX, |_| true).unwrap();
        assert_eq!((kept.entries.len(), kept.begins_at), (3, None));
    }

    #[test]
    fn a_line_that_was_cut_short_costs_no_other() {
        let folder = tempfile::tempdir().unwrap();
        let files = AuditFiles::new(folder.path().to_owned(), AuditKind::Read);
        fs::write(files.path(1), format!("{LINE}\n{}", &LINE[..40])).unwrap();
        files.append(&entries(2..3)).unwrap();
        let found = files.search(0.0, 10, |_| true).unwrap();
        assert_eq!((found.entries.len(), found.damaged_lines), (2, 1));
        assert_eq!(serde_json::to_string(&found.entries[1]).unwrap(), LINE);
    }
}
