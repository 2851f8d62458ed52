//! The routes that let members in and take them out.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::Path;
use axum::routing::{delete, get, post};
use axum::{Json, Router};

use super::{Peer, read_json};
use crate::frontend::api::{DetailedInvite, InviteRequest, MemberStatus, RemoveRequest, Removed, Tickets};
use crate::frontend::error::Error;
use crate::frontend::service::Service;

pub(super) fn routes() -> Router<Arc<Service>> {
    Router::new()
        .route("/v1/leave", post(leave))
        .route("/v1/forget", post(forget))
        .route("/v1/invite", get(|peer| invite(peer, Body::empty())).post(invite))
        .route("/v1/tickets", get(async |peer: Peer| Json(peer.tickets(Vec::new()))))
        .route("/v1/tickets/{id}", delete(revoke))
        .route("/v1/network/lock", post(async |peer: Peer| peer.lock_network().await.map(Json)))
        .route("/v1/members", post(set_member))
}

async fn invite(peer: Peer, body: Body) -> Result<Json<DetailedInvite>, Error> {
    Ok(Json(peer.detailed_invite(&read_json::<InviteRequest>(body).await?).await?))
}

async fn revoke(peer: Peer, Path(id): Path<String>) -> Result<Json<Tickets>, Error> {
    Ok(Json(peer.revoke_ticket(&id).await?))
}

async fn set_member(peer: Peer, body: Body) -> Result<Json<MemberStatus>, Error> {
    Ok(Json(peer.set_member(read_json(body).await?).await?))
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
