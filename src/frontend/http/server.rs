//! Accepts HTTP connections. axum's own loop would leave their tasks running when an embedded peer stops.

use std::pin::pin;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{oneshot, watch};
use tracing::warn;

use crate::util::spawn;

pub(super) async fn run(listener: TcpListener, routes: Router, mut stopping: oneshot::Receiver<()>) {
    let connections = watch::Sender::new(());
    loop {
        match tokio::select! { accepted = listener.accept() => accepted, _ = &mut stopping => break } {
            Ok((socket, _)) => drop(spawn(converse(socket, routes.clone(), connections.subscribe()))),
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

async fn converse(socket: TcpStream, routes: Router, mut stopping: watch::Receiver<()>) {
    let _ = socket.set_nodelay(true);
    let mut connection =
        pin!(http1::Builder::new().serve_connection(TokioIo::new(socket), TowerToHyperService::new(routes)));
    tokio::select! { _ = connection.as_mut() => return, _ = stopping.changed() => {} }
    connection.as_mut().graceful_shutdown();
    let _ = connection.await;
}
