//! Accepts HTTP connections. axum's own loop would leave their tasks running when an embedded peer stops.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper::{Request, body::Incoming};
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{oneshot, watch};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tracing::{debug, warn};

use crate::frontend::error::Error;
use crate::frontend::service::Caller;
use crate::util::spawn;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// The first byte of every TLS connection.
const HANDSHAKE_RECORD: u8 = 0x16;

/// Goes with each of its requests.
pub(super) struct Connection {
    pub(super) address: SocketAddr,
    /// That of the latest request. A proxy may send several users' over one connection.
    caller: watch::Sender<Caller>,
}

impl Connection {
    pub(super) fn set_caller(&self, caller: &Caller) {
        self.caller.send_if_modified(|last| {
            std::mem::replace(last, caller.clone()).user().or(caller.user()).is_some()
        });
    }

    async fn caller_removed(&self) {
        let mut callers = self.caller.subscribe();
        loop {
            let caller = callers.borrow_and_update().clone();
            tokio::select! { biased; _ = callers.changed() => {}, () = caller.removed() => return }
        }
    }
}

pub(super) async fn run(
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    routes: Router,
    mut stopping: oneshot::Receiver<()>,
) {
    let connections = watch::Sender::new(());
    loop {
        match tokio::select! { accepted = listener.accept() => accepted, _ = &mut stopping => break } {
            Ok((socket, address)) => {
                drop(spawn(greet(socket, address, tls.clone(), routes.clone(), connections.subscribe())))
            }
            Err(error) if error.kind() == std::io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                warn!("cannot accept: {error}");
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        }
    }
    drop(listener);
    connections.send_replace(());
    connections.closed().await;
}

async fn greet(
    socket: TcpStream,
    address: SocketAddr,
    tls: Option<TlsAcceptor>,
    routes: Router,
    stopping: watch::Receiver<()>,
) {
    let _ = socket.set_nodelay(true);
    let Some(tls) = tls else { return converse(socket, address, routes, stopping).await };
    let mut first = [0];
    let Ok(Ok(1)) = timeout(HANDSHAKE_TIMEOUT, socket.peek(&mut first)).await else { return };
    if first != [HANDSHAKE_RECORD] {
        let refuse = async || Error::BadRequest("this port takes only TLS; use https://".to_owned());
        return converse(socket, address, Router::new().fallback(refuse), stopping).await;
    }
    match timeout(HANDSHAKE_TIMEOUT, tls.accept(socket)).await {
        Ok(Ok(socket)) => converse(socket, address, routes, stopping).await,
        Ok(Err(error)) => debug!(%address, "a TLS handshake has failed: {error}"),
        Err(_) => {}
    }
}

async fn converse(
    socket: impl AsyncRead + AsyncWrite + Unpin,
    address: SocketAddr,
    routes: Router,
    mut stopping: watch::Receiver<()>,
) {
    let shared = Arc::new(Connection { address, caller: watch::Sender::new(Caller::Operator) });
    let routes = TowerToHyperService::new(routes);
    let service = service_fn(|mut request: Request<Incoming>| {
        request.extensions_mut().insert(Arc::clone(&shared));
        routes.call(request)
    });
    let mut connection = pin!(http1::Builder::new().serve_connection(TokioIo::new(socket), service));
    tokio::select! {
        _ = connection.as_mut() => return,
        () = shared.caller_removed() => return,
        _ = stopping.changed() => {}
    }
    connection.as_mut().graceful_shutdown();
    let _ = connection.await;
}
