//! The PostgreSQL port. `docs/reference/postgres.md` describes it for users.
//!
//! pgwire frames the messages and authenticates. The conversation is ours, because a column's type is often known
//! only once the rows are there, and because what a client stores here must be bounded.

mod binding;
mod codec;
mod columns;
mod connection;
mod control;
mod datetime;
mod encoding;
mod failure;
mod inference;
mod parameters;
mod pg_catalog;
mod prepared;
mod run;
mod sample;
mod session;
mod settings;
mod sign_in;
mod untyped;
mod warnings;
mod words;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::task::Poll;
use std::time::Duration;

use futures::StreamExt;
use pgwire::api::ClientInfo;
use pgwire::api::auth::{DefaultServerParameterProvider, ServerParameterProvider};
use pgwire::error::PgWireError;
use pgwire::messages::startup::SecretKey;
use pgwire::tokio::server::{MaybeTls, PgWireMessageServerCodec};
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Notify, Semaphore};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_util::codec::{Decoder, Framed};
use tracing::{debug, warn};

use crate::disk::Certificate;
use crate::frontend::service::Service;
use crate::util::{lock, spawn};
use connection::Connection;
use failure::Failure;
use settings::Settings;

/// Clients choose their catalog queries by it.
const SERVER_VERSION: &str = concat!("15.0 (trawl ", env!("CARGO_PKG_VERSION"), ")");
/// Connections that have not signed in, cancellations among them.
const MAX_UNAUTHENTICATED: usize = 256;
const SIGN_IN_TIMEOUT: Duration = Duration::from_secs(10);
/// A client that has vanished gives its session up after two minutes.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(60))
    .with_interval(Duration::from_secs(10))
    .with_retries(6);

type Socket = Framed<MaybeTls, PgWireMessageServerCodec<()>>;

struct Server {
    service: Arc<Service>,
    greeting: Arc<Greeting>,
    tls: Option<TlsAcceptor>,
    /// The certificate in PEM, for channel binding. Only the peer's own is sure to have a signature that libpq can bind to.
    binding: Option<String>,
    /// By the process id that each client was told.
    sessions: Mutex<HashMap<i32, (SecretKey, Arc<Notify>)>>,
}

/// The settings that a client is told of as it signs in.
struct Greeting(DefaultServerParameterProvider);

impl ServerParameterProvider for Greeting {
    fn server_parameters<C: ClientInfo>(&self, client: &C) -> Option<HashMap<String, String>> {
        let (mut parameters, own) =
            (self.0.server_parameters(client)?, Settings::at_startup(client.metadata()).ok()?);
        parameters.extend(
            settings::REPORTED.map(|name| (name.to_owned(), own.get(name).unwrap_or_default().to_owned())),
        );
        Some(parameters)
    }
}

pub(crate) async fn serve(listener: TcpListener, certificate: Option<Certificate>, service: Arc<Service>) {
    let mut parameters = DefaultServerParameterProvider::default();
    (parameters.server_version, parameters.is_superuser) = (SERVER_VERSION.to_owned(), false);
    (parameters.date_style, parameters.time_zone) = ("ISO, MDY".to_owned(), "UTC".to_owned());
    let tls = certificate.as_ref().map(|certificate| certificate.acceptor("postgresql"));
    let binding = certificate.filter(|certificate| certificate.is_own).map(|own| own.to_pem());
    let server = Arc::new(Server {
        service,
        greeting: Arc::new(Greeting(parameters)),
        tls,
        binding,
        sessions: Mutex::default(),
    });
    let unauthenticated = Arc::new(Semaphore::new(MAX_UNAUTHENTICATED));
    while let Ok(permit) = Arc::clone(&unauthenticated).acquire_owned().await {
        let Ok(socket) = accept(&listener).await.inspect_err(|error| warn!("cannot accept: {error}")) else {
            tokio::time::sleep(Duration::from_secs(1)).await;
            continue;
        };
        let server = Arc::clone(&server);
        spawn(async move {
            let Ok(Some((socket, caller))) = timeout(SIGN_IN_TIMEOUT, server.sign_in(socket)).await else {
                return;
            };
            drop(permit);
            let Ok(settings) = Settings::at_startup(socket.metadata()) else { return };
            let ((pid, key), cancelled) = (socket.pid_and_secret_key(), Arc::new(Notify::new()));
            lock(&server.sessions).insert(pid, (key, Arc::clone(&cancelled)));
            let ended = Connection::new(socket, settings, Arc::clone(&server.service), caller, cancelled)
                .converse()
                .await;
            debug!(?ended, "a PostgreSQL client has gone");
            lock(&server.sessions).remove(&pid);
        });
    }
}

async fn accept(listener: &TcpListener) -> std::io::Result<TcpStream> {
    let (socket, _) = listener.accept().await?;
    SockRef::from(&socket).set_tcp_keepalive(&KEEPALIVE)?;
    Ok(socket)
}

/// `None` once the client has gone. pgwire itself would wait for a gigabyte.
async fn receive<C: Decoder<Error = PgWireError>>(
    socket: &mut Framed<MaybeTls, C>,
    limit: usize,
) -> Option<Result<C::Item, Failure>> {
    std::future::poll_fn(|context| match socket.poll_next_unpin(context) {
        Poll::Pending if socket.read_buffer().len() > limit => {
            Poll::Ready(Some(Err(Failure::new("54000", format!("a message may take {} KiB", limit >> 10)))))
        }
        other => other.map_err(|error| Failure::new("08P01", error.to_string())),
    })
    .await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_silent_client_is_probed() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let _client = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let accepted = accept(&listener).await.unwrap();
        let socket = SockRef::from(&accepted);
        assert!(socket.keepalive().unwrap());
        assert_eq!(socket.tcp_keepalive_time().unwrap(), Duration::from_secs(60));
    }
}
