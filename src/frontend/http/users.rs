//! The routes for named users.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Path, State};
use axum::routing::{delete, get};
use axum::{Json, Router};

use super::{Peer, read_json};
use crate::frontend::api::{NewUser, User};
use crate::frontend::error::Error;
use crate::frontend::service::Service;

pub(super) fn routes() -> Router<Arc<Service>> {
    Router::new()
        .route("/v1/users", get(async |peer: Peer| Json(peer.users.list())).post(add))
        .route("/v1/users/{name}", delete(remove))
}

async fn add(State(peer): Peer, body: Body) -> Result<Json<NewUser>, Error> {
    let _admission = peer.admit().await?;
    Ok(Json(peer.add_user(read_json(body).await?).await?))
}

/// It needs no admission, since the user may have taken every place.
async fn remove(State(peer): Peer, Path(name): Path<String>) -> Result<Json<User>, Error> {
    Ok(Json(peer.remove_user(name).await?))
}
