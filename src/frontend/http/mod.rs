//! The HTTP interface. `docs/reference/http.md` describes it for users.

mod access;
mod console;
mod failure;
mod follows;
mod grants;
mod indexes;
mod keys;
mod membership;
mod oversight;
mod params;
mod reply;
mod rights;
mod server;
mod upload;
mod users;
mod views;

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Path, Query, State};
use axum::http::{StatusCode, header};
use axum::middleware;
use axum::response::Response;
use axum::routing::{get, post};
use axum::{Extension, Json, Router};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tokio_rustls::TlsAcceptor;
use trawl_node::MAX_TIMEOUT;

use crate::driver::Listed;
use crate::frontend::api::{
    Balance, DEFAULT_TIMEOUT_MS, DetailedPeers, Imported, KeyRange, OverlayMap, Ping, Progress, QueryRequest,
    Route, ShareRequest, Shares, Suggestion, TableOwners,
};
use crate::frontend::error::Error;
use crate::frontend::service::{Caller, Reply, Service, Statement};
use crate::transfer::import;

const MAX_JSON_BYTES: usize = 16 << 20;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

type Peer = State<Arc<Service>>;
type Who = Extension<Caller>;

/// Serves until `stopping` fires and the requests in progress have ended. The `warnings` go into the status.
pub(crate) async fn serve(
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    service: Arc<Service>,
    warnings: Vec<String>,
    stopping: oneshot::Receiver<()>,
) {
    let access = access::Access::new(Arc::clone(&service));
    let issuer = Arc::clone(&access);
    let status = async move |peer: Peer| {
        let mut status = peer.status();
        status.basic.warnings.extend(warnings.iter().cloned());
        Json(status)
    };
    let routes = Router::new()
        .route("/v1/query", post(query))
        .route("/v1/import", post(import))
        .route("/v1/share", post(|peer, body| set_shared(peer, body, true)))
        .route("/v1/unshare", post(|peer, body| set_shared(peer, body, false)))
        .route("/v1/share/suggest", post(suggest))
        .route("/v1/schema", get(async |peer: Peer| Json(peer.schema_report())))
        .route("/v1/tables/owners", post(set_table_owners))
        .merge(membership::routes())
        .merge(follows::routes())
        .merge(grants::routes())
        .merge(indexes::routes())
        .merge(keys::routes())
        .merge(views::routes())
        .route("/v1/status", get(status))
        .route("/v1/peers", get(peers))
        .route("/v1/ping", get(ping))
        .route("/v1/balance", get(|peer| balance(peer, Body::from("{}"))).post(balance))
        .route("/v1/route", get(route))
        .route(
            "/v1/running/{id}",
            get(|peer, caller, id| running(peer, caller, id, false))
                .delete(|peer, caller, id| running(peer, caller, id, true)),
        )
        .route("/v1/overlay", get(overlay))
        .route("/metrics", get(async |peer: Peer| ([(header::CONTENT_TYPE, OPEN_METRICS)], peer.metrics())))
        .route("/v1/console", post(async move |Extension(caller): Who| issuer.issue_code(caller)))
        .merge(users::routes())
        .merge(oversight::routes())
        .route_layer(middleware::from_fn_with_state(Arc::clone(&service), access::authorize))
        .fallback(async || {
            failure::respond(StatusCode::NOT_FOUND, "not_found", "there is no such route".into())
        })
        .method_not_allowed_fallback(async || {
            failure::respond(
                StatusCode::METHOD_NOT_ALLOWED,
                "wrong_method",
                "this route takes another method".into(),
            )
        })
        .layer(middleware::from_fn_with_state(Arc::clone(&access), access::authenticate))
        .route("/healthz", get(async || Json(serde_json::json!({"status": "ok"}))))
        .merge(console::routes(access))
        .with_state(service);
    server::run(listener, tls, routes, stopping).await;
}

/// Reads a body as JSON, whatever type it claims to be. An empty one has no fields.
async fn read_json<T: DeserializeOwned>(body: Body) -> Result<T, Error> {
    let too_large = |_| trawl_sql::Error::Limit(format!("a request may take {} MiB", MAX_JSON_BYTES >> 20));
    let bytes = axum::body::to_bytes(body, MAX_JSON_BYTES).await.map_err(too_large)?;
    serde_json::from_slice(if bytes.is_empty() { b"{}" } else { &bytes })
        .map_err(|error| Error::BadRequest(format!("cannot read the request's JSON: {error}")))
}

fn read_query<T>(query: Result<Query<T>, QueryRejection>) -> Result<T, Error> {
    query.map(|Query(query)| query).map_err(|rejection| Error::BadRequest(rejection.body_text()))
}

async fn query(peer: Peer, caller: Who, body: Body) -> Result<Response, Error> {
    let admission = peer.admit().await?;
    reply::respond(execute(&peer, &caller, read_json(body).await?).await?, admission).await
}

pub(super) async fn execute(
    service: &Service,
    caller: &Caller,
    request: QueryRequest,
) -> Result<(Reply, Listed), Error> {
    let QueryRequest { sql, params, fresh, timeout_ms, id } = request;
    let statement =
        Statement { fresh: fresh.unwrap_or(false), ..statement(sql, params.as_deref(), timeout_ms)? };
    service.execute(caller, statement, id).await
}

fn statement(sql: String, params: Option<&RawValue>, timeout_ms: Option<u64>) -> Result<Statement, Error> {
    let timeout = Duration::from_millis(timeout_ms.unwrap_or(DEFAULT_TIMEOUT_MS));
    if timeout.is_zero() || timeout > MAX_TIMEOUT {
        return Err(Error::BadRequest(format!(
            "the timeout must be from 1 ms to {} s",
            MAX_TIMEOUT.as_secs()
        )));
    }
    Ok(Statement {
        sql,
        params: params.map(params::parse).transpose()?.unwrap_or_default(),
        fresh: false,
        timeout,
    })
}

/// The table, the request's id, and the rest.
fn import_parameters(
    mut pairs: Vec<(String, String)>,
) -> Result<(String, Option<String>, import::Options), Error> {
    let mut take =
        |wanted: &str| pairs.extract_if(.., |(name, _)| name == wanted).last().map(|(_, value)| value);
    let (table, id) = (
        take("table").ok_or_else(|| Error::BadRequest("name the table, as in ?table=sales".to_owned()))?,
        take("id"),
    );
    let tabs = pairs.iter_mut().filter(|(name, value)| name == "delimiter" && value == "tab");
    tabs.for_each(|(_, value)| *value = "\t".to_owned());
    let options = serde_urlencoded::from_str(&serde_urlencoded::to_string(pairs).unwrap_or_default());
    Ok((
        table,
        id,
        options.map_err(|error| Error::BadRequest(format!("cannot read the parameters: {error}")))?,
    ))
}

async fn import(
    peer: Peer,
    caller: Who,
    query: Result<Query<Vec<(String, String)>>, QueryRejection>,
    body: Body,
) -> Result<Json<Imported>, Error> {
    let _admission = peer.admit().await?;
    let parameters = import_parameters(read_query(query)?)?;
    Ok(Json(peer.import_for(&caller, parameters, upload::receive(body)).await?))
}

async fn set_shared(peer: Peer, body: Body, is_shared: bool) -> Result<Json<Shares>, Error> {
    let request: ShareRequest = read_json(body).await?;
    let name = request.target.iter().fold(request.table.clone(), |table, name| format!("{table} as {name}"));
    let shares = peer.set_shared(request, is_shared).await?;
    peer.record_change(format!("{} {name}", if is_shared { "shared" } else { "unshared" })).await;
    Ok(Json(shares))
}

async fn set_table_owners(peer: Peer, body: Body) -> Result<Json<TableOwners>, Error> {
    let _admission = peer.admit().await?;
    Ok(Json(peer.set_table_owners(read_json(body).await?).await?))
}

async fn suggest(peer: Peer, body: Body) -> Result<Json<Suggestion>, Error> {
    let _admission = peer.admit().await?;
    Ok(Json(peer.suggest(read_json(body).await?).await?))
}

async fn peers(peer: Peer) -> Result<Json<DetailedPeers>, Error> {
    let _admission = peer.admit().await?;
    Ok(Json(peer.peers().await?))
}

#[derive(Deserialize)]
struct Named {
    name: String,
}

async fn ping(peer: Peer, named: Result<Query<Named>, QueryRejection>) -> Result<Json<Ping>, Error> {
    let _admission = peer.admit().await?;
    let usage = |_| Error::BadRequest("name one peer, as in ?name=north".to_owned());
    Ok(Json(peer.ping_peer(&named.map_err(usage)?.name).await?))
}

async fn running(
    peer: Peer,
    caller: Who,
    Path(id): Path<String>,
    cancels: bool,
) -> Result<Json<Progress>, Error> {
    Ok(Json(peer.progress(&caller, &id, cancels)?))
}

async fn overlay(peer: Peer) -> Result<Json<OverlayMap>, Error> {
    let _admission = peer.admit().await?;
    Ok(Json(peer.overlay_map().await?))
}

async fn balance(peer: Peer, body: Body) -> Result<Json<Balance>, Error> {
    let _admission = peer.admit().await?;
    Ok(Json(peer.balance(read_json(body).await?).await?))
}

async fn route(peer: Peer, keys: Result<Query<KeyRange>, QueryRejection>) -> Result<Json<Route>, Error> {
    let _admission = peer.admit().await?;
    let usage = |_| Error::BadRequest("give two keys from 0 to 1, as in ?from=0.25&to=0.5".to_owned());
    Ok(Json(peer.route(keys.map_err(usage)?.0).await?))
}
