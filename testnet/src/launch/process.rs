//! One process of a testnet: a peer, or the network emulator. It outlives the command that started it.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};

/// A process writes it once it is ready.
pub(super) const READY_FILE: &str = "endpoint.json";
const LOG_TAIL_LINES: usize = 5;

pub struct Member {
    name: String,
    folder: PathBuf,
}

impl Member {
    pub(super) fn new(name: &str, folder: PathBuf) -> Self {
        Self { name: name.to_owned(), folder }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    pub(crate) fn database(&self) -> PathBuf {
        self.folder.join("data.db")
    }

    /// The process id, while it is running.
    ///
    /// The process holds a lock on the file that names it, so an id that the system has since given to
    /// another process is never returned.
    pub fn pid(&self) -> Option<i32> {
        let path = self.folder.join("pid");
        File::open(&path).ok()?.try_lock_shared().err()?;
        fs::read_to_string(path).ok()?.parse().ok()
    }

    pub fn is_ready(&self) -> bool {
        self.folder.join(READY_FILE).exists() && self.pid().is_some()
    }

    pub(super) fn serve_command(&self, program: &Path) -> Command {
        let mut command = Command::new(program);
        // They are meant for the user's own peer.
        let settings = std::env::vars_os()
            .map(|(name, _)| name)
            .filter(|name| name.as_encoded_bytes().starts_with(b"TRAWL_"));
        settings.filter(|name| name != "TRAWL_LOG").for_each(|name| _ = command.env_remove(name));
        command.arg("serve").arg("--dir").arg(&self.folder);
        command
    }

    /// Runs a command against this peer, and returns what it prints.
    pub(super) fn run(&self, program: &Path, arguments: &[&str]) -> Result<String> {
        let output = Command::new(program).args(arguments).arg("--dir").arg(&self.folder).output()?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }

    pub(super) fn spawn(&self, mut command: Command) -> Result<()> {
        let mut spawn = || -> Result<()> {
            let mut pid_file =
                File::options().read(true).append(true).create(true).open(self.folder.join("pid"))?;
            pid_file.try_lock().context("it is already running")?;
            pid_file.set_len(0)?;
            let _ = fs::remove_file(self.folder.join(READY_FILE));
            let log = File::options().append(true).create(true).open(self.folder.join("log"))?;
            // As its standard input, the locked file stays open for exactly as long as the peer lives.
            command.stdin(pid_file.try_clone()?).stdout(log.try_clone()?).stderr(log).process_group(0);
            Ok(write!(pid_file, "{}", command.spawn()?.id())?)
        };
        spawn().with_context(|| format!("cannot start {}", self.name))
    }

    pub fn signal(&self, signal: Signal) {
        // It may have ended by itself since.
        let _ = self.pid().and_then(Pid::from_raw).map(|pid| kill_process(pid, signal));
    }

    pub(super) fn log_tail(&self) -> String {
        let log = fs::read_to_string(self.folder.join("log")).unwrap_or_default();
        let lines: Vec<&str> = log.lines().collect();
        lines[lines.len().saturating_sub(LOG_TAIL_LINES)..].join("\n")
    }
}
