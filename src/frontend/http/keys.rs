//! The routes for owner keys.

use std::sync::Arc;

use axum::body::Body;
use axum::routing::{get, post};
use axum::{Json, Router};

use super::{Peer, read_json};
use crate::frontend::api::{DropKeyRequest, KeyRequest, KeySuggestions, Keys};
use crate::frontend::error::Error;
use crate::frontend::service::Service;

pub(super) fn routes() -> Router<Arc<Service>> {
    Router::new()
        .route("/v1/keys", get(async |peer: Peer| Json(peer.keys())).post(add))
        .route("/v1/keys/drop", post(remove))
        .route("/v1/keys/suggest", post(suggest))
}

async fn add(peer: Peer, body: Body) -> Result<Json<Keys>, Error> {
    let _admission = peer.admit().await?;
    let KeyRequest { columns } = read_json(body).await?;
    Ok(Json(peer.add_key(&columns).await?))
}

async fn remove(peer: Peer, body: Body) -> Result<Json<Keys>, Error> {
    let _admission = peer.admit().await?;
    let DropKeyRequest { column } = read_json(body).await?;
    Ok(Json(peer.drop_key(&column).await?))
}

async fn suggest(peer: Peer) -> Result<Json<KeySuggestions>, Error> {
    let _admission = peer.admit().await?;
    Ok(Json(peer.suggest_keys().await?))
}
