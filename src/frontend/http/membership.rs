//! The routes that let members in and take them out.

use std::sync::Arc;

use axum::body::Body;
use axum::routing::{get, post};
use axum::{Json, Router};

use super::{Peer, read_json};
use crate::frontend::api::{RemoveRequest, Removed};
use crate::frontend::error::Error;
use crate::frontend::service::Service;

pub(super) fn routes() -> Router<Arc<Service>> {
    Router::new().route("/v1/leave", post(leave)).route("/v1/forget", post(forget))
}

/// Those that only the peer's own token may use.
pub(super) fn credential_routes() -> Router<Arc<Service>> {
    Router::new().route("/v1/invite", get(async |peer: Peer| Json(peer.detailed_invite())))
}

async fn leave(peer: Peer, body: Body) -> Result<Json<Removed>, Error> {
    match read_json(body).await? {
        RemoveRequest { name: None, force } => Ok(Json(peer.leave(force).await?)),
        _ => Err(Error::BadRequest("a peer can only leave itself; forget removes another".to_owned())),
    }
}

async fn forget(peer: Peer, body: Body) -> Result<Json<Removed>, Error> {
    let RemoveRequest { name, force } = read_json(body).await?;
    let name = name.ok_or_else(|| Error::BadRequest("give the name of the owner to forget".to_owned()))?;
    Ok(Json(peer.forget(&name, force).await?))
}
