//! The PostgreSQL port. `docs/postgres.md` describes it for users.
//!
//! pgwire frames the messages and authenticates. The conversation is ours, because a column's type is often known
//! only once the rows are there, and because what a client stores here must be bounded.

mod catalog;
mod columns;
mod connection;
mod control;
mod failure;
mod parameters;
mod run;
mod words;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, OnceLock};
use std::task::Poll;
use std::time::Duration;

use async_trait::async_trait;
use futures::{SinkExt, StreamExt};
use pgwire::api::auth::sasl::SASLAuthStartupHandler;
use pgwire::api::auth::sasl::scram::{SCRAM_ITERATIONS, ScramAuth, gen_salted_password};
use pgwire::api::auth::{AuthSource, DefaultServerParameterProvider, LoginInfo, Password, StartupHandler};
use pgwire::api::{ClientInfo, PgWireConnectionState};
use pgwire::error::{ErrorInfo, PgWireResult};
use pgwire::messages::startup::SecretKey;
use pgwire::messages::{PgWireBackendMessage as Backend, PgWireFrontendMessage as Frontend};
use pgwire::tokio::server::{MaybeTls, PgWireMessageServerCodec, negotiate_tls};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Notify, Semaphore};
use tokio::time::timeout;
use tokio_util::codec::Framed;
use tracing::{debug, warn};

use crate::lock;
use crate::net::Secret;
use crate::service::Service;
use connection::Connection;
use failure::Failure;

/// Clients choose their catalog queries by it.
const SERVER_VERSION: &str = concat!("15.0 (trawl ", env!("CARGO_PKG_VERSION"), ")");
const MAX_SESSIONS: usize = 256;
/// Connections that have not signed in, cancellations among them.
const MAX_VISITORS: usize = 256;
const SIGN_IN_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_SIGN_IN_BYTES: usize = 64 << 10;

type Socket = Framed<MaybeTls, PgWireMessageServerCodec<()>>;

struct Server {
    service: Arc<Service>,
    authenticator: SASLAuthStartupHandler<DefaultServerParameterProvider>,
    /// By the process id that each client was told.
    sessions: Mutex<HashMap<i32, (SecretKey, Arc<Notify>)>>,
}

/// The token is the password of every user. Stretching it is put off until a client comes.
#[derive(Debug)]
struct Token(Secret, Secret, OnceLock<Vec<u8>>);

#[async_trait]
impl AuthSource for Token {
    async fn get_password(&self, _: &LoginInfo) -> PgWireResult<Password> {
        let salt = String::from(self.1).into_bytes();
        let stretched =
            self.2.get_or_init(|| gen_salted_password(&String::from(self.0), &salt, SCRAM_ITERATIONS));
        Ok(Password::new(Some(salt), stretched.clone()))
    }
}

pub(crate) async fn serve(listener: TcpListener, service: Arc<Service>, token: Secret, salt: Secret) {
    let mut parameters = DefaultServerParameterProvider::default();
    (parameters.server_version, parameters.is_superuser) = (SERVER_VERSION.to_owned(), false);
    (parameters.date_style, parameters.time_zone) = ("ISO, MDY".to_owned(), "UTC".to_owned());
    let scram = ScramAuth::new(Arc::new(Token(token, salt, OnceLock::new())));
    let authenticator = SASLAuthStartupHandler::new(Arc::new(parameters)).with_scram(scram);
    let server = Arc::new(Server { service, authenticator, sessions: Mutex::default() });
    let visitors = Arc::new(Semaphore::new(MAX_VISITORS));
    while let Ok(visitor) = Arc::clone(&visitors).acquire_owned().await {
        let Ok((socket, _)) = listener.accept().await.inspect_err(|error| warn!("cannot accept: {error}"))
        else {
            tokio::time::sleep(Duration::from_secs(1)).await;
            continue;
        };
        let server = Arc::clone(&server);
        tokio::spawn(async move {
            let Ok(Some(socket)) = timeout(SIGN_IN_TIMEOUT, server.sign_in(socket)).await else { return };
            drop(visitor);
            let ((pid, key), cancelled) = (socket.pid_and_secret_key(), Arc::new(Notify::new()));
            lock(&server.sessions).insert(pid, (key, Arc::clone(&cancelled)));
            let ended = Connection::new(socket, Arc::clone(&server.service), cancelled).converse().await;
            debug!(?ended, "a PostgreSQL client has gone");
            lock(&server.sessions).remove(&pid);
        });
    }
}

impl Server {
    async fn sign_in(&self, socket: TcpStream) -> Option<Socket> {
        let mut socket: Socket = negotiate_tls(socket, None).await.ok()??;
        while !matches!(socket.state(), PgWireConnectionState::ReadyForQuery) {
            let mut refusal: ErrorInfo = match receive(&mut socket, MAX_SIGN_IN_BYTES).await? {
                Ok(Frontend::CancelRequest(request)) => {
                    let sessions = lock(&self.sessions);
                    sessions
                        .get(&request.pid)
                        .filter(|(key, _)| key.eq_value(&request.secret_key))?
                        .1
                        .notify_waiters();
                    return None;
                }
                Ok(_) if lock(&self.sessions).len() >= MAX_SESSIONS => Failure::new(
                    "53300",
                    format!("a peer takes {MAX_SESSIONS} PostgreSQL sessions; close some"),
                )
                .into(),
                Ok(message) => match self.authenticator.on_startup(&mut socket, message).await {
                    Ok(()) => continue,
                    Err(error) => error.into(),
                },
                Err(failure) => failure.into(),
            };
            refusal.severity = "FATAL".to_owned();
            refusal.hint = (refusal.code == "28P01")
                .then(|| "The password is the token in the peer's endpoint.json.".to_owned());
            socket.send(Backend::ErrorResponse(refusal.into())).await.ok()?;
            return None;
        }
        Some(socket)
    }
}

/// `None` once the client has gone. pgwire itself would wait for a gigabyte.
async fn receive(socket: &mut Socket, limit: usize) -> Option<Result<Frontend, Failure>> {
    std::future::poll_fn(|context| match socket.poll_next_unpin(context) {
        Poll::Pending if socket.read_buffer().len() > limit => {
            Poll::Ready(Some(Err(Failure::new("54000", format!("a message may take {} KiB", limit >> 10)))))
        }
        other => other.map_err(|error| Failure::new("08P01", error.to_string())),
    })
    .await
}
