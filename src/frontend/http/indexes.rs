//! The routes for indexes.

use std::sync::Arc;

use axum::body::Body;
use axum::routing::{get, post};
use axum::{Json, Router};

use super::{Peer, read_json};
use crate::frontend::api::{AutoIndexRequest, DropIndexRequest, Indexes};
use crate::frontend::error::Error;
use crate::frontend::service::Service;

pub(super) fn routes() -> Router<Arc<Service>> {
    Router::new()
        .route("/v1/indexes", get(list).post(add))
        .route("/v1/indexes/drop", post(remove))
        .route("/v1/indexes/auto", post(set_auto))
}

async fn list(peer: Peer) -> Result<Json<Indexes>, Error> {
    let _admission = peer.admit().await?;
    Ok(Json(peer.indexes().await?))
}

async fn add(peer: Peer, body: Body) -> Result<Json<Indexes>, Error> {
    let _admission = peer.admit().await?;
    Ok(Json(peer.add_index(read_json(body).await?).await?))
}

async fn remove(peer: Peer, body: Body) -> Result<Json<Indexes>, Error> {
    let _admission = peer.admit().await?;
    let DropIndexRequest { table, column } = read_json(body).await?;
    Ok(Json(peer.drop_index(&table, &column).await?))
}

async fn set_auto(peer: Peer, body: Body) -> Result<Json<Indexes>, Error> {
    let _admission = peer.admit().await?;
    let AutoIndexRequest { automatic } = read_json(body).await?;
    Ok(Json(peer.set_auto_index(automatic).await?))
}
