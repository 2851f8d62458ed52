//! A connection until its client has proved who it is.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use futures::SinkExt;
use pgwire::api::auth::sasl::SASLAuthStartupHandler;
use pgwire::api::auth::sasl::scram::{ScramAuth, ScramSecret};
use pgwire::api::auth::{AuthSource, LoginInfo, Password, StartupHandler};
use pgwire::api::{ClientInfo, PgWireConnectionState};
use pgwire::error::{ErrorInfo, PgWireError, PgWireResult};
use pgwire::messages::startup::Startup;
use pgwire::messages::{PgWireBackendMessage as Backend, PgWireFrontendMessage as Frontend};
use pgwire::tokio::server::negotiate_tls;
use tokio::net::TcpStream;

use super::failure::Failure;
use super::settings::Settings;
use super::{Server, Socket, receive};
use crate::disk::ScramVerifier;
use crate::frontend::service::Caller;
use crate::util::lock;

const MAX_SESSIONS: usize = 256;
const MAX_SIGN_IN_BYTES: usize = 64 << 10;
const PASSWORD_HINT: &str = "A user's password is what `trawl user add` printed. For any other name, it is the token in the peer's endpoint.json.";

/// That of the one caller whom a connection has named.
struct Verifier(ScramVerifier);

impl fmt::Debug for Verifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<verifier>")
    }
}

#[async_trait]
impl AuthSource for Verifier {
    async fn get_password(&self, login: &LoginInfo) -> PgWireResult<Password> {
        Err(PgWireError::InvalidPassword(login.user().unwrap_or_default().to_owned()))
    }

    async fn get_scram_secret(&self, _: &LoginInfo) -> PgWireResult<(ScramSecret, Option<()>)> {
        let ScramVerifier { salt, iterations, stored_key, server_key } = self.0.clone();
        Ok((ScramSecret::Verifier { salt, iterations, stored_key, server_key }, None))
    }
}

impl Server {
    pub(super) async fn sign_in(&self, socket: TcpStream) -> Option<(Socket, Caller)> {
        let mut socket: Socket = negotiate_tls(socket, self.tls.clone()).await.ok()??;
        let signed_in = match receive(&mut socket, MAX_SIGN_IN_BYTES).await? {
            Ok(Frontend::CancelRequest(request)) => {
                let sessions = lock(&self.sessions);
                let (key, cancelled) = sessions.get(&request.pid)?;
                key.eq_value(&request.secret_key).then(|| cancelled.notify_waiters());
                return None;
            }
            // Not so a cancellation, which older clients always send in the clear.
            Ok(_) if self.tls.is_some() && !socket.is_secure() => Err(Failure::new(
                "28000",
                "this port takes only TLS; connect with sslmode=require or stricter",
            )
            .into()),
            Ok(Frontend::Startup(startup)) => self.authenticate(&mut socket, startup).await,
            Ok(_) => Err(out_of_turn().into()),
            Err(failure) => Err(failure.into()),
        };
        let mut refusal = match signed_in {
            Ok(caller) => return Some((socket, caller?)),
            Err(Refusal(refusal)) => *refusal,
        };
        refusal.severity = "FATAL".to_owned();
        refusal.hint = (refusal.code == "28P01").then(|| PASSWORD_HINT.to_owned());
        socket.send(Backend::ErrorResponse(refusal.into())).await.ok()?;
        None
    }

    /// `None` if the client has gone, as psql does to ask for a password.
    async fn authenticate(&self, socket: &mut Socket, startup: Startup) -> Result<Option<Caller>, Refusal> {
        Settings::at_startup(&startup.parameters)?;
        let name = startup.parameters.get("user").map_or("", String::as_str);
        let Some((caller, verifier)) = self.service.users.by_name(name) else { return Ok(None) };
        let mut scram = ScramAuth::new(Arc::new(Verifier(verifier)));
        if let Some(certificate) = &self.binding {
            scram
                .configure_certificate(certificate.as_bytes())
                .map_err(|error| Refusal(Box::new(error.into())))?;
        }
        let handler = SASLAuthStartupHandler::new(Arc::clone(&self.greeting)).with_scram(scram);
        let mut message = Frontend::Startup(startup);
        loop {
            if lock(&self.sessions).len() >= MAX_SESSIONS {
                let problem = format!("a peer takes {MAX_SESSIONS} PostgreSQL sessions; close some");
                return Err(Failure::new("53300", problem).into());
            }
            if let Err(error) = handler.on_startup(socket, message).await {
                let refusal = ErrorInfo::from(error);
                if refusal.code == "28P01" {
                    let how = format!("a wrong PostgreSQL password from {}", socket.socket_addr());
                    self.service.record_failed_sign_in(caller.user(), &how);
                }
                return Err(Refusal(Box::new(refusal)));
            }
            if matches!(socket.state(), PgWireConnectionState::ReadyForQuery) {
                return Ok(Some(caller));
            }
            message = match receive(socket, MAX_SIGN_IN_BYTES).await.transpose()? {
                Some(password @ Frontend::PasswordMessageFamily(_)) => password,
                None | Some(Frontend::Terminate(_)) => return Ok(None),
                Some(_) => return Err(out_of_turn().into()),
            };
        }
    }
}

struct Refusal(Box<ErrorInfo>);

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        Self(Box::new(failure.into()))
    }
}

fn out_of_turn() -> Failure {
    Failure::new("08P01", "that message has no place in signing in")
}
