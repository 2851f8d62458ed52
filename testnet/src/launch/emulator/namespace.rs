//! A network namespace without a name. It ends with its last handle and process, so nothing is left to clean up.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};

use super::sys;

const RIGHTS: &str = "network namespaces need root, and in a container also CAP_SYS_ADMIN and CAP_NET_ADMIN";

#[derive(Clone)]
pub struct Namespace(Arc<File>);

impl Namespace {
    /// It has only loopback.
    pub fn create() -> Result<Self> {
        let create = || sys::unshare_network().and_then(|()| File::open("/proc/thread-self/ns/net"));
        let namespace = Self(Arc::new(on_own_thread(create).context(RIGHTS)?));
        namespace.ip("link set lo up")?;
        Ok(namespace)
    }

    /// Opens the [`path`](Self::path) of another process's namespace.
    pub(in crate::launch) fn open(path: &Path) -> Result<Self> {
        Ok(Self(Arc::new(File::open(path).context(RIGHTS)?)))
    }

    /// Valid while this handle lives.
    pub(in crate::launch) fn path(&self) -> PathBuf {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd()).into()
    }

    /// Makes the command run in here.
    pub fn confine(&self, command: &mut Command) {
        sys::enter_before_exec(command, Arc::clone(&self.0));
    }

    /// Sockets that `work` opens stay in here, wherever they are used later.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> io::Result<T> + Send) -> io::Result<T> {
        on_own_thread(|| sys::enter(&self.0).and_then(|()| work()))
    }

    /// Runs commands of `ip`, one on each line.
    pub fn ip(&self, script: &str) -> Result<()> {
        self.feed("ip", "-batch", "iproute2", script)
    }

    pub(super) fn nft(&self, rules: &str) -> Result<()> {
        self.feed("nft", "--file", "nftables", rules)
    }

    fn feed(&self, program: &str, flag: &str, package: &str, script: &str) -> Result<()> {
        let mut command = Command::new(program);
        let mut search_path = std::env::var_os("PATH").unwrap_or_else(|| "/usr/bin".into());
        search_path.push(":/usr/sbin:/sbin");
        command.args([flag, "-"]).env("PATH", search_path);
        self.confine(command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped()));
        let mut child = command
            .spawn()
            .map_err(|error| anyhow!("cannot run {program}: {error}; install the package {package}"))?;
        // If it has ended early, its own message says why.
        let _ = child.stdin.take().map(|mut input| writeln!(input, "{script}"));
        let output = child.wait_with_output()?;
        ensure!(
            output.status.success(),
            "{program} failed: {}",
            String::from_utf8_lossy(&output.stderr).trim()
        );
        Ok(())
    }
}

/// A namespace belongs to a thread, and the caller's must stay where it is.
fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    std::thread::scope(|scope| scope.spawn(work).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
