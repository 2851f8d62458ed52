//! The console's files, and signing in to it.
//!
//! The page keeps the token and sends it as a header. With no cookie, another site's request carries nothing.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axum::body::Body;
use axum::extract::{Path, State};
use axum::http::header;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use include_dir::{Dir, include_dir};
use serde_json::{Value, json};

use crate::api::SignIn;
use crate::error::Error;
use crate::lock;
use crate::net::Secret;

static ASSETS: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/console/assets");

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'";
const CODE_LIFE: Duration = Duration::from_secs(120);
const MAX_CODES: usize = 16;
const MAX_SIGN_IN_BYTES: usize = 1024;

/// Codes that can each be traded for the token once. An address with one may end up in a history or a list of processes.
pub(super) struct Door {
    token: Secret,
    codes: Mutex<VecDeque<(Secret, Instant)>>,
}

impl Door {
    pub(super) fn new(token: Secret) -> Arc<Self> {
        Arc::new(Self { token, codes: Mutex::default() })
    }

    pub(super) fn issue(&self) -> Result<Json<SignIn>, Error> {
        let code = Secret::generate().map_err(|cause| trawl_sql::Error::Storage(format!("{cause:#}")))?;
        let mut codes = lock(&self.codes);
        codes.truncate(MAX_CODES - 1);
        codes.push_front((code, Instant::now()));
        Ok(Json(SignIn { code: code.into() }))
    }
}

/// These need no token.
pub(super) fn routes<S>(door: Arc<Door>) -> Router<S> {
    Router::new()
        .route("/", get(async || file("index.html")))
        .route("/console/{name}", get(async |Path(name): Path<String>| file(&name)))
        .route("/console/session", post(redeem))
        .with_state(door)
}

fn file(name: &str) -> Result<Response, Error> {
    let file =
        ASSETS.get_file(name).ok_or_else(|| Error::NotFound("the console has no such file".to_owned()))?;
    let media_type = match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("js") => "text/javascript; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "application/octet-stream",
    };
    let headers = [
        (header::CONTENT_TYPE, media_type),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "no-referrer"),
        (header::CACHE_CONTROL, "no-cache"),
    ];
    Ok((headers, file.contents()).into_response())
}

async fn redeem(State(door): State<Arc<Door>>, body: Body) -> Result<Json<Value>, Error> {
    let bytes = axum::body::to_bytes(body, MAX_SIGN_IN_BYTES).await.unwrap_or_default();
    let offered = serde_json::from_slice(&bytes).ok().and_then(|SignIn { code }| Secret::try_from(code).ok());
    let mut codes = lock(&door.codes);
    let at = codes.iter().position(|(code, issued)| Some(*code) == offered && issued.elapsed() < CODE_LIFE);
    codes.remove(at.ok_or(Error::SpentCode)?);
    Ok(Json(json!({"token": String::from(door.token)})))
}
