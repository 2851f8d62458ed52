//! A peer's folder: its lock, its scratch space, and the file that tells clients where it listens.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug)]
pub struct Folder(PathBuf);

/// The contents of `endpoint.json`.
#[derive(Serialize, Deserialize)]
pub(crate) struct Endpoint {
    pub(crate) pid: u32,
    pub(crate) http: String,
    #[serde(default)]
    pub(crate) pg: String,
    pub(crate) token: String,
    /// In PEM, if the ports take TLS. Its file may have been renewed since the start.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) certificate: Option<String>,
}

/// The right to run a daemon in a folder. The system releases it however the process ends.
pub(crate) struct FolderLock {
    folder: Folder,
    file: File,
}

impl Folder {
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self(path.into())
    }

    /// The platform's data folder for trawl.
    pub fn platform_default() -> Result<Self> {
        let folders =
            directories::ProjectDirs::from("", "", "trawl").context("no home folder is set; pass --dir")?;
        Ok(Self::new(folders.data_dir()))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    /// Whether a peer has ever been started here.
    pub fn has_peer(&self) -> bool {
        self.state().exists()
    }

    pub(crate) fn state(&self) -> PathBuf {
        self.0.join("state.db")
    }

    pub(crate) fn default_database(&self) -> PathBuf {
        self.0.join("data.db")
    }

    pub(crate) fn scratch(&self) -> PathBuf {
        self.0.join("tmp")
    }

    pub(crate) fn views(&self) -> PathBuf {
        self.0.join("views.db")
    }

    pub(crate) fn follows(&self) -> PathBuf {
        self.0.join("follows")
    }

    pub(crate) fn audit(&self) -> PathBuf {
        self.0.join("audit")
    }

    /// And its key.
    pub(super) fn own_certificate(&self) -> (PathBuf, PathBuf) {
        (self.0.join("tls.crt"), self.0.join("tls.key"))
    }

    fn endpoint(&self) -> PathBuf {
        self.0.join("endpoint.json")
    }

    pub(crate) fn create(&self) -> Result<()> {
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(self.scratch())
            .with_context(|| self.cannot_use())
    }

    fn cannot_use(&self) -> String {
        format!("cannot use the folder {}", self.0.display())
    }

    pub(crate) fn lock(&self) -> Result<FolderLock> {
        self.create()?;
        let cannot_use = || self.cannot_use();
        let file = File::create(self.0.join("lock")).with_context(cannot_use)?;
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => {
                bail!(
                    "a peer is already running in {}; stop it, or give this one its own --dir",
                    self.0.display()
                )
            }
            other => other.with_context(cannot_use)?,
        }
        let lock = FolderLock { folder: self.clone(), file };
        lock.withdraw();
        Ok(lock)
    }

    pub(crate) fn read_endpoint(&self) -> Result<Endpoint> {
        let cannot_read = || format!("cannot read {}", self.endpoint().display());
        match fs::read(self.endpoint()) {
            Err(error) if error.kind() == ErrorKind::NotFound => bail!(self.not_running()),
            bytes => serde_json::from_slice(&bytes.with_context(cannot_read)?).with_context(cannot_read),
        }
    }

    pub(crate) fn not_running(&self) -> String {
        format!(
            "no peer is running in {}; start one with `trawl serve`, or pass the right --dir",
            self.0.display()
        )
    }
}

impl FolderLock {
    /// Writes `endpoint.json` atomically. Like every temporary file, it is readable by its owner alone.
    pub(crate) fn publish(&self, endpoint: &Endpoint) -> Result<()> {
        let write = || -> Result<()> {
            let mut file = tempfile::NamedTempFile::new_in(self.folder.scratch())?;
            writeln!(file, "{}", serde_json::to_string(endpoint)?)?;
            file.persist(self.folder.endpoint())?;
            Ok(())
        };
        write().with_context(|| format!("cannot write {}", self.folder.endpoint().display()))
    }

    pub(crate) fn withdraw(&self) {
        let _ = fs::remove_file(self.folder.endpoint());
    }
}

impl Drop for FolderLock {
    fn drop(&mut self) {
        self.withdraw();
        // A child that the process is just starting has a copy of the descriptor, and would keep the lock.
        let _ = self.file.unlock();
    }
}
