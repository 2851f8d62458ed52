//! The routes for views.

use std::sync::Arc;

use axum::body::Body;
use axum::routing::{get, post};
use axum::{Json, Router};

use super::{Peer, read_json};
use crate::frontend::api::{DropViewRequest, ViewAdvice, ViewEstimate, ViewList};
use crate::frontend::error::Error;
use crate::frontend::service::Service;

pub(super) fn routes() -> Router<Arc<Service>> {
    Router::new()
        .route("/v1/views", get(list).post(add))
        .route("/v1/views/drop", post(remove))
        .route("/v1/views/estimate", post(estimate))
        .route("/v1/views/advise", post(advise))
}

async fn list(peer: Peer) -> Result<Json<ViewList>, Error> {
    let _admission = peer.admit().await?;
    Ok(Json(peer.views().await?))
}

async fn add(peer: Peer, body: Body) -> Result<Json<ViewList>, Error> {
    let _admission = peer.admit().await?;
    Ok(Json(peer.add_view(read_json(body).await?).await?))
}

async fn remove(peer: Peer, body: Body) -> Result<Json<ViewList>, Error> {
    let _admission = peer.admit().await?;
    let DropViewRequest { name } = read_json(body).await?;
    Ok(Json(peer.drop_view(&name).await?))
}

async fn estimate(peer: Peer, body: Body) -> Result<Json<ViewEstimate>, Error> {
    let _admission = peer.admit().await?;
    Ok(Json(peer.estimate_views(read_json(body).await?).await?))
}

async fn advise(peer: Peer, body: Body) -> Result<Json<ViewAdvice>, Error> {
    let _admission = peer.admit().await?;
    Ok(Json(peer.advise_views(read_json(body).await?).await?))
}
