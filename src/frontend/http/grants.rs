//! The routes for grants.

use std::sync::Arc;

use axum::body::Body;
use axum::routing::{get, post};
use axum::{Json, Router};

use super::{Peer, read_json};
use crate::frontend::api::Grants;
use crate::frontend::error::Error;
use crate::frontend::service::Service;

pub(super) fn routes() -> Router<Arc<Service>> {
    Router::new()
        .route("/v1/grants", get(async |peer: Peer| Json(peer.grants(None))).post(grant))
        .route("/v1/grants/revoke", post(revoke))
}

async fn grant(peer: Peer, body: Body) -> Result<Json<Grants>, Error> {
    Ok(Json(peer.grant(read_json(body).await?).await?))
}

async fn revoke(peer: Peer, body: Body) -> Result<Json<Grants>, Error> {
    Ok(Json(peer.revoke(read_json(body).await?).await?))
}
