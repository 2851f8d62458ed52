//! The routes for followed queries.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Path, Query};
use axum::response::Response;
use axum::routing::get;
use axum::{Json, Router};
use serde::Deserialize;

use super::{Peer, Who, read_json, read_query, reply, statement};
use crate::frontend::api::{DEFAULT_EXPIRY_MS, Follow, FollowRequest, Follows};
use crate::frontend::error::Error;
use crate::frontend::service::Service;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Seen {
    after: Option<u64>,
}

pub(super) fn routes() -> Router<Arc<Service>> {
    Router::new()
        .route(
            "/v1/follows",
            get(async |peer: Peer, caller: Who| Json(Follows { follows: peer.follows(&caller) })).post(start),
        )
        .route("/v1/follows/{id}", get(look).delete(cancel))
        .route("/v1/follows/{id}/answer", get(answer))
}

fn number(Path(id): Path<String>) -> Result<u64, Error> {
    id.parse().map_err(|_| Error::NotFound("the id of a followed query is a number".to_owned()))
}

async fn start(peer: Peer, caller: Who, body: Body) -> Result<Json<Follow>, Error> {
    let _admission = peer.admit().await?;
    let FollowRequest { sql, params, timeout_ms, expires_ms } = read_json(body).await?;
    let expiry = Duration::from_millis(expires_ms.unwrap_or(DEFAULT_EXPIRY_MS));
    Ok(Json(peer.follow(&caller, statement(sql, params.as_deref(), timeout_ms)?, expiry).await?))
}

async fn look(
    peer: Peer,
    caller: Who,
    id: Path<String>,
    seen: Result<Query<Seen>, QueryRejection>,
) -> Result<Json<Follow>, Error> {
    Ok(Json(peer.await_follow(&caller, number(id)?, read_query(seen)?.after.unwrap_or(0)).await?))
}

async fn answer(peer: Peer, caller: Who, id: Path<String>) -> Result<Response, Error> {
    let admission = peer.admit().await?;
    reply::respond(peer.follow_answer(&caller, number(id)?).await?, admission).await
}

async fn cancel(peer: Peer, caller: Who, id: Path<String>) -> Result<Json<Follow>, Error> {
    Ok(Json(peer.cancel_follow(&caller, number(id)?).await?))
}
