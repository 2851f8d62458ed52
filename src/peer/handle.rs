//! The handle to a running peer.

use std::sync::{Arc, Weak};

use anyhow::{Context, Result, bail};
use tokio::sync::oneshot;

use super::life::{self, Launched};
use super::options::{HostOptions, ServeOptions};
use crate::disk::Folder;
use crate::frontend::Rows;
use crate::frontend::api::QueryRequest;
use crate::frontend::service::Service;
use crate::net::Ticket;
use crate::util::Scope;

const STOPPED: &str = "the peer has stopped";

/// A peer that runs inside this program. It is the same as that of `trawl serve`, so the command line and
/// [`Client`](crate::Client) work on its folder too.
///
/// ```no_run
#[doc = include_str!("../../examples/embed.rs")]
/// ```
///
/// # What it takes
///
/// Its tasks run on the tokio runtime that starts it, which may have one thread or many, and needs its I/O and time
/// drivers. They take turns, so they occupy one thread at a time, and their syncs, spills and longer statements run on
/// threads of the peer's own. A program that blocks the runtime for a second makes the peer look offline.
///
/// It handles no signal, and changes no limit or setting of the process, its allocator or SQLite. Its temporary files and
/// its disk reserve belong to its folder, so one process can run several peers. It logs through `tracing`.
///
/// # What it shares with the program
///
/// - **SQLite's memory.** `trawl serve` caps it, but a cap is for the whole process. Here there is none unless the
///   program sets `sqlite3_hard_heap_limit64`.
/// - **The limit on open files.** In a network of hundreds, call [`raise_file_limit`](crate::raise_file_limit).
/// - **The SQLite library.** The peer registers a file system layer named `trawl`, which is not the default. A program
///   that opens the owner's file must do so through the same copy of SQLite, and should use WAL mode: a reader
///   cannot see that a writer in its own process is waiting.
/// - **Locks on the owner's file.** Closing any descriptor of a file drops all of a process's locks on it. So one of the
///   file and one of its `-shm` stay open even after the peer has stopped, for the next peer to use, unless
///   [`HostOptions::is_sole_user_of_database`] is set.
///
/// # Stopping
///
/// [`stop`](Self::stop) returns once its tasks, threads, ports and the folder's lock are gone. Dropping the handle
/// does the same in the background. If the runtime shuts down first, the peer's state is still written and its lock released,
/// but other peers see a crash.
#[must_use = "dropping it stops the peer"]
pub struct Peer {
    scope: Arc<Scope>,
    ready: oneshot::Receiver<Weak<Service>>,
    service: Weak<Service>,
    keep_running: Option<oneshot::Sender<()>>,
    ended: Option<oneshot::Receiver<Result<()>>>,
}

impl Peer {
    /// Starts the peer of `folder`, which is created if need be. It returns once every reachable peer's queries include
    /// this one. After an error, which may be a [`PermanentError`](crate::PermanentError), nothing is left running.
    pub async fn start(folder: &Folder, options: &ServeOptions, host: &HostOptions) -> Result<Self> {
        let mut peer = Self::launch(folder, options, host)?;
        peer.ready().await.map(|()| peer)
    }

    pub(super) fn launch(folder: &Folder, options: &ServeOptions, host: &HostOptions) -> Result<Self> {
        let Launched { scope, ready, keep_running, ended } = life::launch(folder, options, host)?;
        Ok(Self { scope, ready, service: Weak::new(), keep_running: Some(keep_running), ended: Some(ended) })
    }

    pub(super) async fn ready(&mut self) -> Result<()> {
        let Ok(service) = (&mut self.ready).await else {
            self.stopped().await?;
            bail!(STOPPED);
        };
        self.service = service;
        Ok(())
    }

    /// Runs a `SELECT` over the whole network, or a write on this peer's own database. Dropping the future cancels a
    /// `SELECT` on every owner; a write may have committed by then.
    ///
    /// The error of a statement is a [`FailureDetail`](crate::api::FailureDetail).
    pub async fn query(&self, request: QueryRequest) -> Result<Rows> {
        Rows::query(&self.scope, self.service.clone(), request).await
    }

    /// A ticket for another peer's [`ServeOptions::join`], which makes it an admin. Only an admin gets one.
    pub async fn invite(&self) -> Result<Ticket> {
        let service = self.service.clone();
        let invited = self.scope.spawn(async move { Some(service.upgrade()?.invite().await) });
        Ok(invited.await.ok().flatten().context(STOPPED)??)
    }

    /// Waits until the peer ends by itself: with `Ok` after `trawl leave`, or with an error if it has been removed or its
    /// identity runs elsewhere. The future may be dropped without harm. Only the first call to finish reports the error.
    pub async fn stopped(&mut self) -> Result<()> {
        let Some(ended) = &mut self.ended else { return Ok(()) };
        let outcome = ended.await;
        self.ended = None;
        outcome.context("cannot shut the peer down in order")?
    }

    /// Tells the other peers, writes the state, and lets go of everything. Call it when this program's own queries are
    /// done: only HTTP requests in progress get time to finish.
    pub async fn stop(mut self) -> Result<()> {
        drop(self.keep_running.take());
        self.stopped().await
    }
}
