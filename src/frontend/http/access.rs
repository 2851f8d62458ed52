//! Who may use the API: holders of the peer's token or a user's, and browsers with a session.
//!
//! Both travel in a header. With no cookie, another site's request carries nothing.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use serde_json::{Value, json};

use super::failure::Refused;
use super::rights;
use super::server::Connection;
use crate::frontend::api::SignIn;
use crate::frontend::error::Error;
use crate::frontend::service::{Caller, Service};
use crate::net::Secret;
use crate::util::lock;

const CODE_LIFE: Duration = Duration::from_secs(120);
const MAX_CODES: usize = 16;
const SESSION_LIFE: Duration = Duration::from_secs(12 * 3600);
const MAX_SESSIONS: usize = 64;
const MAX_SIGN_IN_BYTES: usize = 1024;

pub(super) struct Access {
    service: Arc<Service>,
    /// Each can be traded for a session once. An address with one may end up in a history or a list of processes.
    codes: Mutex<Expiring>,
    sessions: Mutex<Expiring>,
}

/// Secrets that last for a fixed time. When one caller has too many, its oldest goes.
struct Expiring {
    life: Duration,
    capacity: usize,
    /// The newest first.
    issued: VecDeque<(Secret, Timestamp, Caller)>,
}

/// The monotonic clock stops while the machine sleeps, and the wall clock can be set back, so both are read.
#[derive(Clone, Copy)]
struct Timestamp(Instant, SystemTime);

impl Timestamp {
    fn now() -> Self {
        Self(Instant::now(), SystemTime::now())
    }

    fn since(self, earlier: Self) -> Duration {
        self.0.duration_since(earlier.0).max(self.1.duration_since(earlier.1).unwrap_or_default())
    }
}

impl Expiring {
    fn new(life: Duration, capacity: usize) -> Self {
        Self { life, capacity, issued: VecDeque::new() }
    }

    fn issue(&mut self, caller: Caller, now: Timestamp) -> Result<Secret, Error> {
        let secret = Secret::generate().map_err(|cause| trawl_sql::Error::Storage(format!("{cause:#}")))?;
        let mut count = 1;
        self.issued.retain(|(.., holder)| {
            let is_same = holder.user() == caller.user();
            count += usize::from(is_same);
            !holder.is_removed() && (!is_same || count <= self.capacity)
        });
        self.issued.push_front((secret, now, caller));
        Ok(secret)
    }

    fn position(&mut self, offered: Secret, now: Timestamp) -> Option<usize> {
        self.issued.retain(|(_, issued, holder)| now.since(*issued) < self.life && !holder.is_removed());
        self.issued.iter().position(|(secret, ..)| *secret == offered)
    }

    fn holder(&mut self, offered: Secret, now: Timestamp) -> Option<Caller> {
        self.position(offered, now).map(|at| self.issued[at].2.clone())
    }

    /// Says whose it was, if it was valid until now.
    fn revoke(&mut self, offered: Secret, now: Timestamp) -> Option<Caller> {
        self.position(offered, now).and_then(|at| self.issued.remove(at)).map(|(.., holder)| holder)
    }
}

impl Access {
    pub(super) fn new(service: Arc<Service>) -> Arc<Self> {
        let (codes, sessions) =
            (Expiring::new(CODE_LIFE, MAX_CODES), Expiring::new(SESSION_LIFE, MAX_SESSIONS));
        Arc::new(Self { service, codes: Mutex::new(codes), sessions: Mutex::new(sessions) })
    }

    pub(super) fn issue_code(&self, caller: Caller) -> Result<Json<SignIn>, Error> {
        Ok(Json(SignIn { code: lock(&self.codes).issue(caller, Timestamp::now())?.into() }))
    }
}

fn bearer(headers: &HeaderMap) -> Option<Secret> {
    let (scheme, offered) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    Secret::try_from(offered.trim().to_owned()).ok().filter(|_| scheme.eq_ignore_ascii_case("bearer"))
}

#[derive(Clone, Copy)]
pub(super) struct IsSession(bool);

/// Finds out who the caller is.
pub(super) async fn authenticate(
    State(access): State<Arc<Access>>,
    Extension(connection): Extension<Arc<Connection>>,
    mut request: Request,
    next: Next,
) -> Result<Response, Error> {
    let recognise = |offered| {
        let by_session = || Some((lock(&access.sessions).holder(offered, Timestamp::now())?, true));
        access.service.users.by_token(offered).map(|caller| (caller, false)).or_else(by_session)
    };
    let Some((caller, is_session)) = bearer(request.headers()).and_then(recognise) else {
        if request.headers().contains_key(header::AUTHORIZATION) {
            access.service.record_failed_sign_in(None, &format!("a wrong token from {}", connection.address));
        }
        return Err(Error::Unauthorized);
    };
    connection.set_caller(&caller);
    request.extensions_mut().insert(caller);
    request.extensions_mut().insert(IsSession(is_session));
    Ok(next.run(request).await)
}

/// Refuses what the caller may not do, and records every refusal.
pub(super) async fn authorize(
    State(service): State<Arc<Service>>,
    Extension(caller): Extension<Caller>,
    Extension(IsSession(is_session)): Extension<IsSession>,
    request: Request,
    next: Next,
) -> Response {
    // The service records a refused statement itself, with the SQL.
    let is_statement = request.uri().path() == "/v1/query";
    let response = match rights::check(&caller, is_session, request.method(), request.uri().path()) {
        Ok(()) if is_statement => return next.run(request).await,
        Ok(()) => next.run(request).await,
        Err(reason) => Error::Forbidden(reason).into_response(),
    };
    if let Some(Refused(reason)) = response.extensions().get() {
        service.record_refusal(&caller, None, reason);
    }
    response
}

pub(super) async fn sign_in(State(access): State<Arc<Access>>, body: Body) -> Result<Json<Value>, Error> {
    let bytes = axum::body::to_bytes(body, MAX_SIGN_IN_BYTES).await.unwrap_or_default();
    let offered = serde_json::from_slice(&bytes).ok().and_then(|SignIn { code }| Secret::try_from(code).ok());
    let now = Timestamp::now();
    let caller = offered.and_then(|code| lock(&access.codes).revoke(code, now)).ok_or(Error::SpentCode)?;
    let session = lock(&access.sessions).issue(caller, now)?;
    Ok(Json(json!({"token": String::from(session), "expires_ms": SESSION_LIFE.as_millis() as u64})))
}

/// A session that has ended already is no error.
pub(super) async fn sign_out(
    State(access): State<Arc<Access>>,
    headers: HeaderMap,
) -> Result<StatusCode, Error> {
    let offered = bearer(&headers).ok_or(Error::Unauthorized)?;
    if access.service.users.by_token(offered).is_some() {
        return Err(Error::BadRequest(
            "that is the peer's token or a user's, which does not end; send a session's".to_owned(),
        ));
    }
    lock(&access.sessions).revoke(offered, Timestamp::now());
    Ok(StatusCode::NO_CONTENT)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_session_expires_by_either_clock() {
        let start @ Timestamp(monotonic, wall) = Timestamp::now();
        let nearly = SESSION_LIFE - Duration::from_secs(1);
        let after_sleep = Timestamp(monotonic, wall + SESSION_LIFE);
        let after_setting_back = Timestamp(monotonic + SESSION_LIFE, wall - SESSION_LIFE);
        for end in [after_sleep, after_setting_back] {
            let mut sessions = Expiring::new(SESSION_LIFE, MAX_SESSIONS);
            let session = sessions.issue(Caller::Operator, start).unwrap();
            assert!(sessions.position(session, Timestamp(monotonic + nearly, wall + nearly)).is_some());
            assert!(sessions.position(session, end).is_none());
        }
    }

    #[test]
    fn the_oldest_session_makes_room() {
        let (mut sessions, now) = (Expiring::new(SESSION_LIFE, MAX_SESSIONS), Timestamp::now());
        let issued: Vec<Secret> =
            (0..=MAX_SESSIONS).map(|_| sessions.issue(Caller::Operator, now).unwrap()).collect();
        let valid: Vec<bool> =
            issued.iter().map(|session| sessions.position(*session, now).is_some()).collect();
        assert_eq!(valid, [&[false][..], &[true; MAX_SESSIONS]].concat());
    }
}
