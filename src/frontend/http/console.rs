//! The console's files, and its routes for signing in and out.

use std::sync::Arc;

use axum::Router;
use axum::extract::Path;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use include_dir::{Dir, include_dir};

use super::access::{Access, sign_in, sign_out};
use crate::frontend::error::Error;

static ASSETS: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/console/assets");

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'";

/// These need no token.
pub(super) fn routes<S>(access: Arc<Access>) -> Router<S> {
    Router::new()
        .route("/", get(async || file("index.html")))
        .route("/console/{name}", get(async |Path(name): Path<String>| file(&name)))
        .route("/console/session", post(sign_in).delete(sign_out))
        .with_state(access)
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
