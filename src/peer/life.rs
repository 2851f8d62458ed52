//! A peer's life: open it, wait until it is ready, serve, and shut down.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, Weak};
use std::time::Duration;

use anyhow::{Result, anyhow};
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};
use trawl_node::Input;
use trawl_sql::disk::Disk;

use super::opening::{Opened, open};
use super::options::{HostOptions, ServeOptions};
use crate::disk::{Certificate, Endpoint, Folder, FolderLock};
use crate::driver::{Driver, Event, Lifecycle};
use crate::frontend::service::Service;
use crate::frontend::{http, pg};
use crate::util::{Scope, on_file_thread, permanent, spawn};

/// How long requests in progress, then the departure from the overlay, and then the threads may each delay a shutdown.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(2);
/// Time for the last messages to reach their sockets.
const LINGER: Duration = Duration::from_millis(50);

/// A peer's ties to whoever has started it.
pub(super) struct Launched {
    pub(super) scope: Arc<Scope>,
    /// Closed if the peer ends before it is ready.
    pub(super) ready: oneshot::Receiver<Weak<Service>>,
    /// Dropping it stops the peer.
    pub(super) keep_running: oneshot::Sender<()>,
    /// Told once the peer has let go of everything.
    pub(super) ended: oneshot::Receiver<Result<()>>,
}

/// Dropping it lets go of everything, even when that is because the runtime is shutting down.
struct Resources {
    scope: Arc<Scope>,
    lock: Option<Arc<FolderLock>>,
    driver: Option<Arc<Driver>>,
    outcome: Option<Result<()>>,
    ended: Option<oneshot::Sender<Result<()>>>,
}

pub(super) fn launch(folder: &Folder, options: &ServeOptions, host: &HostOptions) -> Result<Launched> {
    let disk = Disk::new(std::path::absolute(folder.scratch())?);
    let scope = Scope::new(Handle::try_current()?, Arc::clone(&disk));
    let ((is_ready, ready), (keep_running, stop), (has_ended, ended)) =
        (oneshot::channel(), oneshot::channel(), oneshot::channel());
    let resources = Resources {
        scope: Arc::clone(&scope),
        lock: None,
        driver: None,
        outcome: None,
        ended: Some(has_ended),
    };
    let (folder, options, host) = (folder.clone(), options.clone(), host.clone());
    scope.spawn(async move {
        let mut resources = resources;
        let outcome = async {
            let opened = resources.open(folder.clone(), options, host, disk).await?;
            resources.run(&folder, opened, is_ready, stop).await
        };
        let outcome = outcome.await;
        resources.outcome.replace(outcome);
    });
    Ok(Launched { scope, ready, keep_running, ended })
}

impl Resources {
    async fn open(
        &mut self,
        folder: Folder,
        options: ServeOptions,
        host: HostOptions,
        disk: Arc<Disk>,
    ) -> Result<(Arc<FolderLock>, Opened)> {
        let runtime = Handle::current();
        let (lock, opened) = on_file_thread(move || {
            let (lock, _runtime) = (folder.lock()?, runtime.enter());
            anyhow::Ok((Arc::new(lock), open(&folder, &options, &host, disk)?))
        })
        .await??;
        Ok((Arc::clone(self.lock.insert(lock)), opened))
    }

    async fn run(
        &mut self,
        folder: &Folder,
        (lock, Opened { parts, own, follows, http, pg, settings, changes }): (Arc<FolderLock>, Opened),
        is_ready: oneshot::Sender<Weak<Service>>,
        mut stop: oneshot::Receiver<()>,
    ) -> Result<()> {
        let (tls, own_folder) = (settings.tls.clone(), folder.clone());
        let certificate = on_file_thread(move || tls.map(|tls| tls.open(&own_folder)).transpose()).await?;
        let certificate = certificate.map_err(permanent)?;
        let ports = [("HTTP", http.local_addr()?), ("PostgreSQL", pg.local_addr()?)];
        let warnings =
            Vec::from_iter(ports.into_iter().filter_map(exposure).filter(|_| certificate.is_none()));
        warnings.iter().for_each(|warning| warn!("{warning}"));
        let (me, (driver, mut lifecycle)) = (parts.me, Driver::new(parts, folder.audit()));
        self.driver = Some(Arc::clone(&driver));
        changes.into_iter().for_each(|what| driver.audit.record(Event::change(me, what)));
        let path = settings.database_path(folder);
        let service = Arc::new(Service::new(Arc::clone(&driver), me, &settings, path, follows));
        tokio::select! {
            _ = &mut stop => return Ok(()),
            event = async { driver.begin(own, !settings.enrolled).await; lifecycle.recv().await } => {
                if let Some(Lifecycle::Failed(why)) = event { return Err(why) }
            }
        }
        spawn(Arc::clone(&service).delete_old_follows());
        spawn(Arc::clone(&service).bind_grants());
        service.resume_exports(settings.exports);
        let address = dialable(http.local_addr()?).to_string();
        let pg_address = dialable(pg.local_addr()?).to_string();
        let endpoint = Endpoint {
            pid: std::process::id(),
            http: address.clone(),
            pg: pg_address.clone(),
            token: settings.token.into(),
            certificate: certificate.as_ref().map(Certificate::to_pem),
        };
        let publisher = Arc::clone(&lock);
        on_file_thread(move || publisher.publish(&endpoint)).await??;
        let owners = driver.inspect(|node| node.catalog().len());
        info!(name = settings.name, http = address, pg = pg_address, owners, "ready");
        let (stop_http, http_stopping) = oneshot::channel();
        let tls = certificate.as_ref().map(|certificate| certificate.acceptor("http/1.1"));
        let pg_server = spawn(pg::serve(pg, certificate, Arc::clone(&service)));
        let server = spawn(http::serve(http, tls, Arc::clone(&service), warnings, http_stopping));
        let _ = is_ready.send(Arc::downgrade(&service));

        let event = tokio::select! { _ = stop => None, event = lifecycle.recv() => event };
        if let Some(Lifecycle::Failed(why)) = event {
            return Err(why);
        }
        info!("shutting down");
        drop(on_file_thread(move || lock.withdraw()));
        pg_server.abort();
        let _ = stop_http.send(());
        let _ = timeout(SHUTDOWN_TIMEOUT, server).await;
        // Nobody listens to a peer that has left the network.
        if event.is_none() {
            driver.input(Input::Stop);
            let _ = timeout(SHUTDOWN_TIMEOUT, lifecycle.recv()).await;
        }
        sleep(LINGER).await;
        if driver.net.hang_up() {
            sleep(LINGER).await;
        }
        Ok(())
    }
}

impl Drop for Resources {
    fn drop(&mut self) {
        self.scope.abort();
        let (scope, lock, driver, ended) =
            (Arc::clone(&self.scope), self.lock.take(), self.driver.take(), self.ended.take());
        let outcome = self.outcome.take().unwrap_or_else(|| Err(anyhow!("the peer's runtime has shut down")));
        let close = move || {
            let is_idle = scope.join(SHUTDOWN_TIMEOUT);
            // Only now have the workers let go of their connections.
            if let Some(driver) = driver {
                driver.write_audit_log();
                driver.state.close();
                driver.database.close();
            }
            lock.iter().for_each(|lock| lock.withdraw());
            // A job that cannot be interrupted may still be writing in the folder.
            let lock = lock.filter(|_| !is_idle);
            let _ = ended.map(|ended| ended.send(outcome));
            while lock.is_some() && !scope.join(SHUTDOWN_TIMEOUT) {}
        };
        let thread = std::thread::Builder::new().name("trawl close".to_owned());
        let _ = thread.stack_size(trawl_sql::limits::STACK_BYTES).spawn(close);
    }
}

/// The warning for a port without TLS.
fn exposure((protocol, address): (&str, SocketAddr)) -> Option<String> {
    (!address.ip().to_canonical().is_loopback()).then(|| {
        format!(
            "{protocol} on {address} is open to other machines and not encrypted; start the peer with --tls"
        )
    })
}

/// Where a client on this machine reaches a listener.
fn dialable(mut address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    address
}
