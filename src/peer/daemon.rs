//! A peer that has the process to itself.

use anyhow::Result;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};

use super::handle::Peer;
use super::options::{HostOptions, ServeOptions};
use super::systemd;
use crate::disk::Folder;
use crate::util::memory;

/// Runs a peer until SIGTERM or Ctrl-C. It sets up the whole process for that: the allocator, SQLite's memory, the
/// temporary folder and the limit on open files. [`Peer::start`] does none of these.
pub fn serve(folder: &Folder, options: &ServeOptions) -> Result<()> {
    serve_with(folder, options, &HostOptions::default())
}

/// The same, with a say in how it shares its machine.
pub fn serve_with(folder: &Folder, options: &ServeOptions, host: &HostOptions) -> Result<()> {
    memory::configure();
    folder.create()?;
    trawl_sql::configure_process(&std::path::absolute(folder.scratch())?)?;
    raise_file_limit();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(async {
        let (mut terminate, mut interrupt) =
            (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let mut peer = Peer::launch(folder, options, host)?;
        let life = async {
            peer.ready().await?;
            systemd::notify(NotifyState::Ready);
            peer.stopped().await
        };
        tokio::select! { result = life => return result, _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
        systemd::notify(NotifyState::Stopping);
        peer.stop().await
    });
    // Only the lookup of a name can still be running.
    runtime.shutdown_background();
    result
}

/// Allows this process as many open files as it may have. A query that routes around failures briefly
/// talks to many peers.
pub fn raise_file_limit() {
    let files = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });
}
