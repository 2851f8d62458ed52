//! The routes for activity and the audit log.

use std::sync::Arc;

use axum::extract::rejection::QueryRejection;
use axum::extract::{Path, Query};
use axum::routing::{delete, get};
use axum::{Json, Router};

use super::{Peer, Who, read_query};
use crate::frontend::api::{AuditLog, AuditRequest, Running};
use crate::frontend::error::Error;
use crate::frontend::service::Service;

/// Activity needs no admission, since it matters most when the peer is overloaded.
pub(super) fn routes() -> Router<Arc<Service>> {
    Router::new()
        .route("/v1/activity", get(async |peer: Peer, caller: Who| Json(peer.activity(&caller))))
        .route("/v1/activity/{id}", delete(kill))
        .route("/v1/audit", get(audit))
}

async fn kill(peer: Peer, caller: Who, Path(id): Path<String>) -> Result<Json<Running>, Error> {
    let id = id.parse().map_err(|_| Error::NotFound("an id from `trawl activity` is a number".to_owned()))?;
    Ok(Json(peer.kill(&caller, id)?))
}

async fn audit(
    peer: Peer,
    request: Result<Query<AuditRequest>, QueryRejection>,
) -> Result<Json<AuditLog>, Error> {
    let _admission = peer.admit().await?;
    Ok(Json(peer.audit_log(read_query(request)?).await?))
}
