//! Who may use the API: holders of the peer's token, and browsers with a session.
//!
//! Both travel in a header. With no cookie, another site's request carries nothing.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use axum::Json;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;
use serde_json::{Value, json};

use crate::frontend::api::SignIn;
use crate::frontend::error::Error;
use crate::net::Secret;
use crate::util::lock;

const CODE_LIFE: Duration = Duration::from_secs(120);
const MAX_CODES: usize = 16;
const SESSION_LIFE: Duration = Duration::from_secs(12 * 3600);
const MAX_SESSIONS: usize = 64;
const MAX_SIGN_IN_BYTES: usize = 1024;

pub(super) struct Access {
    token: Secret,
    /// Each can be traded for a session once. An address with one may end up in a history or a list of processes.
    codes: Mutex<Expiring>,
    sessions: Mutex<Expiring>,
}

/// Secrets that last for a fixed time. When there are too many, the oldest goes.
struct Expiring {
    life: Duration,
    capacity: usize,
    /// The newest first.
    issued: VecDeque<(Secret, Timestamp)>,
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

    fn issue(&mut self, now: Timestamp) -> Result<Secret, Error> {
        let secret = Secret::generate().map_err(|cause| trawl_sql::Error::Storage(format!("{cause:#}")))?;
        self.issued.truncate(self.capacity - 1);
        self.issued.push_front((secret, now));
        Ok(secret)
    }

    fn position(&mut self, offered: Secret, now: Timestamp) -> Option<usize> {
        self.issued.retain(|(_, issued)| now.since(*issued) < self.life);
        self.issued.iter().position(|(secret, _)| *secret == offered)
    }

    /// Says whether it was valid until now.
    fn revoke(&mut self, offered: Secret, now: Timestamp) -> bool {
        self.position(offered, now).and_then(|at| self.issued.remove(at)).is_some()
    }
}

impl Access {
    pub(super) fn new(token: Secret) -> Arc<Self> {
        let (codes, sessions) =
            (Expiring::new(CODE_LIFE, MAX_CODES), Expiring::new(SESSION_LIFE, MAX_SESSIONS));
        Arc::new(Self { token, codes: Mutex::new(codes), sessions: Mutex::new(sessions) })
    }

    pub(super) fn issue_code(&self) -> Result<Json<SignIn>, Error> {
        Ok(Json(SignIn { code: lock(&self.codes).issue(Timestamp::now())?.into() }))
    }
}

fn bearer(headers: &HeaderMap) -> Option<Secret> {
    let (scheme, offered) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    Secret::try_from(offered.trim().to_owned()).ok().filter(|_| scheme.eq_ignore_ascii_case("bearer"))
}

/// Admits the token and sessions.
pub(super) async fn authorize(
    State(access): State<Arc<Access>>,
    request: Request,
    next: Next,
) -> Result<Response, Error> {
    let offered = bearer(request.headers()).ok_or(Error::Unauthorized)?;
    if offered != access.token {
        lock(&access.sessions).position(offered, Timestamp::now()).ok_or(Error::Unauthorized)?;
    }
    Ok(next.run(request).await)
}

/// For routes that hand out credentials, with which a session could outlast its end.
pub(super) async fn require_token(
    State(access): State<Arc<Access>>,
    request: Request,
    next: Next,
) -> Result<Response, Error> {
    if bearer(request.headers()) != Some(access.token) {
        let remedy = "a console session cannot hand out credentials; use the token in endpoint.json";
        return Err(Error::Forbidden(remedy.to_owned()));
    }
    Ok(next.run(request).await)
}

pub(super) async fn sign_in(State(access): State<Arc<Access>>, body: Body) -> Result<Json<Value>, Error> {
    let bytes = axum::body::to_bytes(body, MAX_SIGN_IN_BYTES).await.unwrap_or_default();
    let offered = serde_json::from_slice(&bytes).ok().and_then(|SignIn { code }| Secret::try_from(code).ok());
    let now = Timestamp::now();
    if !offered.is_some_and(|code| lock(&access.codes).revoke(code, now)) {
        return Err(Error::SpentCode);
    }
    let session = lock(&access.sessions).issue(now)?;
    Ok(Json(json!({"token": String::from(session), "expires_ms": SESSION_LIFE.as_millis() as u64})))
}

/// A session that has ended already is no error.
pub(super) async fn sign_out(
    State(access): State<Arc<Access>>,
    headers: HeaderMap,
) -> Result<StatusCode, Error> {
    let offered = bearer(&headers).ok_or(Error::Unauthorized)?;
    if offered == access.token {
        return Err(Error::BadRequest(
            "that is the peer's token, which does not end; send a session's".to_owned(),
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
            let session = sessions.issue(start).unwrap();
            assert!(sessions.position(session, Timestamp(monotonic + nearly, wall + nearly)).is_some());
            assert!(sessions.position(session, end).is_none());
        }
    }

    #[test]
    fn the_oldest_session_makes_room() {
        let (mut sessions, now) = (Expiring::new(SESSION_LIFE, MAX_SESSIONS), Timestamp::now());
        let issued: Vec<Secret> = (0..=MAX_SESSIONS).map(|_| sessions.issue(now).unwrap()).collect();
        let valid: Vec<bool> =
            issued.iter().map(|session| sessions.position(*session, now).is_some()).collect();
        assert_eq!(valid, [&[false][..], &[true; MAX_SESSIONS]].concat());
    }
}
