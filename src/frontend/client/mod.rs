//! A client for a running peer's HTTP interface.

mod grants;
mod membership;
mod oversight;
mod tls;
mod users;

use std::io::{BufRead, BufReader, ErrorKind, Read};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use ureq::http::Response;
use ureq::{Agent, Body, BodyReader, SendBody};

use crate::disk::{Endpoint, Folder};
use crate::frontend::api::{
    AdviceRequest, AnyViewMode, AnyViewRequest, AutoIndexRequest, Balance, BalanceRequest, DetailedPeers,
    DetailedStatus, DetailedSummary, DropIndexRequest, DropKeyRequest, DropViewRequest, EstimateRequest,
    Failure, Follow, FollowRequest, Follows, Imported, IndexRequest, Indexes, KeyRange, KeyRequest,
    KeySuggestions, Keys, NetworkSchema, PeerStatus, Peers, Ping, Progress, QueryRequest, Route,
    SchemaReport, ShareRequest, Shares, SignIn, Suggestion, Summary, TableOwners, TableOwnersRequest,
    ViewAdvice, ViewEstimate, ViewList, ViewRequest, Views,
};
use crate::transfer::import;

/// How long a peer may take to begin answering a question about itself.
const TIMEOUT: Duration = Duration::from_secs(30);
/// Each way to reach another peer may have to time out in turn.
const PING_TIMEOUT: Duration = Duration::from_secs(120);
const HEALTH_TIMEOUT: Duration = Duration::from_secs(10);
const BROKE_OFF: &str =
    "the answer broke off, so the rows so far are not all of them; is the peer still running?";

pub struct Client {
    agent: Agent,
    folder: Folder,
    endpoint: Endpoint,
}

/// The reply to a statement, read a row at a time.
pub struct Answer {
    reader: BufReader<BodyReader<'static>>,
    line: String,
    /// `None` for a write that returns no rows.
    columns: Option<Vec<String>>,
    summary: Option<DetailedSummary>,
}

impl Client {
    /// Finds the peer that runs in `folder`.
    pub fn new(folder: &Folder) -> Result<Self> {
        // The token is for this peer alone, so neither a proxy nor a redirect may see it.
        let config = Agent::config_builder().http_status_as_error(false).proxy(None).max_redirects(0);
        let (config, endpoint) = (config.timeout_connect(Some(TIMEOUT)).build(), folder.read_endpoint()?);
        let agent = match &endpoint.certificate {
            Some(certificate) => tls::agent(config, certificate)?,
            None => config.into(),
        };
        let client = Self { agent, folder: folder.clone(), endpoint };
        // A statement may rightly take any time, so a peer that is suspended has to be noticed first.
        client.get_within::<serde::de::IgnoredAny>("/healthz", HEALTH_TIMEOUT)?;
        Ok(client)
    }

    pub fn query(&self, request: &QueryRequest) -> Result<Answer> {
        Answer::begin(self.check(self.post("/v1/query").send(serde_json::to_vec(request)?))?)
    }

    /// Starts a followed query. Its first answer is ready when this returns.
    pub fn follow(&self, request: &FollowRequest) -> Result<Follow> {
        self.json(self.post("/v1/follows").send(serde_json::to_vec(request)?))
    }

    pub fn indexes(&self) -> Result<Indexes> {
        self.get("/v1/indexes")
    }

    /// Returns once the index is usable.
    pub fn add_index(&self, request: &IndexRequest) -> Result<Indexes> {
        self.json(self.post("/v1/indexes").send(serde_json::to_vec(request)?))
    }

    pub fn drop_index(&self, request: &DropIndexRequest) -> Result<Indexes> {
        self.json(self.post("/v1/indexes/drop").send(serde_json::to_vec(request)?))
    }

    pub fn set_auto_index(&self, automatic: bool) -> Result<Indexes> {
        self.json(self.post("/v1/indexes/auto").send(serde_json::to_vec(&AutoIndexRequest { automatic })?))
    }

    pub fn balance(&self, request: &BalanceRequest) -> Result<Balance> {
        self.json(self.post("/v1/balance").send(serde_json::to_vec(request)?))
    }

    pub fn views(&self) -> Result<Views> {
        self.get("/v1/views")
    }

    /// The same, with each view's problems, and the virtual views.
    pub fn view_list(&self) -> Result<ViewList> {
        self.get("/v1/views")
    }

    pub fn add_view(&self, request: &ViewRequest) -> Result<Views> {
        self.json(self.post("/v1/views").send(serde_json::to_vec(request)?))
    }

    /// Stores a `SELECT` under a name. The reply lists just that.
    pub fn add_virtual_view(&self, name: &str, sql: &str) -> Result<ViewList> {
        let (name, sql) = (name.to_owned(), sql.to_owned());
        let request = AnyViewRequest { name, mode: AnyViewMode::Virtual, sql, copies: None, to: None };
        self.json(self.post("/v1/views").send(serde_json::to_vec(&request)?))
    }

    pub fn drop_view(&self, name: &str) -> Result<Views> {
        self.json(
            self.post("/v1/views/drop").send(serde_json::to_vec(&DropViewRequest { name: name.to_owned() })?),
        )
    }

    pub fn estimate_views(&self, request: &EstimateRequest) -> Result<ViewEstimate> {
        self.json(self.post("/v1/views/estimate").send(serde_json::to_vec(request)?))
    }

    pub fn advise_views(&self, request: &AdviceRequest) -> Result<ViewAdvice> {
        self.json(self.post("/v1/views/advise").send(serde_json::to_vec(request)?))
    }

    pub fn follows(&self) -> Result<Follows> {
        self.get("/v1/follows")
    }

    /// Waits some seconds for a revision beyond `after`, and returns the latest in any case.
    pub fn await_follow(&self, id: u64, after: u64) -> Result<Follow> {
        self.get(&format!("/v1/follows/{id}?after={after}"))
    }

    pub fn follow_answer(&self, id: u64) -> Result<Answer> {
        Answer::begin(
            self.check(
                self.authorized(self.agent.get(self.url(&format!("/v1/follows/{id}/answer")))).call(),
            )?,
        )
    }

    pub fn cancel_follow(&self, id: u64) -> Result<Follow> {
        self.delete(&format!("/v1/follows/{id}"))
    }

    /// With the `id`, its [progress](Self::progress) can be asked for meanwhile.
    pub fn import(
        &self,
        table: &str,
        file: &mut dyn Read,
        options: &import::Options,
        id: &str,
    ) -> Result<Imported> {
        let request = self
            .post(&format!("/v1/import?{}", serde_urlencoded::to_string(options)?))
            .query("table", table)
            .query("id", id);
        self.json(request.send(SendBody::from_reader(file)))
    }

    pub fn progress(&self, id: &str) -> Result<Progress> {
        self.get(&format!("/v1/running/{id}"))
    }

    /// Stops the query with this `id` on every owner.
    pub fn cancel(&self, id: &str) -> Result<Progress> {
        self.delete(&format!("/v1/running/{id}"))
    }

    pub fn set_shared(&self, table: &str, is_shared: bool) -> Result<Shares> {
        let body = serde_json::to_vec(&ShareRequest { table: table.to_owned(), ..ShareRequest::default() })?;
        self.json(self.post(if is_shared { "/v1/share" } else { "/v1/unshare" }).send(body))
    }

    pub fn suggest_mapping(&self, request: &ShareRequest) -> Result<Suggestion> {
        self.json(self.post("/v1/share/suggest").send(serde_json::to_vec(request)?))
    }

    pub fn share_as(&self, request: &ShareRequest) -> Result<Shares> {
        self.json(self.post("/v1/share").send(serde_json::to_vec(request)?))
    }

    pub fn schema(&self) -> Result<NetworkSchema> {
        self.get("/v1/schema")
    }

    /// The same, with the keys and the declared owners.
    pub fn schema_report(&self) -> Result<SchemaReport> {
        self.get("/v1/schema")
    }

    pub fn keys(&self) -> Result<Keys> {
        self.get("/v1/keys")
    }

    /// Each column is `TABLE.COLUMN`. Keys that have any of them become part of this one.
    pub fn add_key(&self, columns: &[impl AsRef<str>]) -> Result<Keys> {
        let columns = columns.iter().map(|column| column.as_ref().to_owned()).collect();
        self.json(self.post("/v1/keys").send(serde_json::to_vec(&KeyRequest { columns })?))
    }

    /// Drops the whole key that has this column.
    pub fn drop_key(&self, column: &str) -> Result<Keys> {
        let request = DropKeyRequest { column: column.to_owned() };
        self.json(self.post("/v1/keys/drop").send(serde_json::to_vec(&request)?))
    }

    /// Has every live owner read some of its rows.
    pub fn suggest_keys(&self) -> Result<KeySuggestions> {
        self.json(self.post("/v1/keys/suggest").send_empty())
    }

    /// Lets only these owners share the table, or with `None` any member.
    pub fn set_table_owners(&self, table: &str, owners: Option<&[String]>) -> Result<TableOwners> {
        let (all, owners) = (owners.is_none(), owners.unwrap_or_default().to_vec());
        let request = TableOwnersRequest { table: table.to_owned(), owners, all };
        self.json(self.post("/v1/tables/owners").send(serde_json::to_vec(&request)?))
    }

    pub fn folder(&self) -> &Folder {
        &self.folder
    }

    pub fn status(&self) -> Result<PeerStatus> {
        self.get("/v1/status")
    }

    /// The same, with how this peer is reached.
    pub fn detailed_status(&self) -> Result<DetailedStatus> {
        self.get("/v1/status")
    }

    pub fn peers(&self) -> Result<Peers> {
        self.get("/v1/peers")
    }

    /// The same, with how each is reached.
    pub fn detailed_peers(&self) -> Result<DetailedPeers> {
        self.get("/v1/peers")
    }

    /// `name` may also be an id. A peer that cannot be reached is no error: the reply says what was tried.
    pub fn ping(&self, name: &str) -> Result<Ping> {
        let route = format!("/v1/ping?{}", serde_urlencoded::to_string([("name", name)])?);
        self.get_within(&route, PING_TIMEOUT)
    }

    /// One that signs a browser in, once.
    pub fn console_address(&self) -> Result<String> {
        let SignIn { code } = self.json(self.post("/v1/console").send_empty())?;
        Ok(self.url(&format!("/#code={code}")))
    }

    pub fn route(&self, keys: KeyRange) -> Result<Route> {
        self.get(&format!("/v1/route?from={}&to={}", keys.from, keys.to))
    }

    fn get<T: DeserializeOwned>(&self, route: &str) -> Result<T> {
        self.get_within(route, TIMEOUT)
    }

    fn get_within<T: DeserializeOwned>(&self, route: &str, timeout: Duration) -> Result<T> {
        let request = self.authorized(self.agent.get(self.url(route)));
        self.json(request.config().timeout_recv_response(Some(timeout)).build().call())
    }

    fn delete<T: DeserializeOwned>(&self, route: &str) -> Result<T> {
        self.json(self.authorized(self.agent.delete(self.url(route))).call())
    }

    fn post(&self, route: &str) -> ureq::RequestBuilder<ureq::typestate::WithBody> {
        self.authorized(self.agent.post(self.url(route)))
    }

    fn url(&self, route: &str) -> String {
        let scheme = if self.endpoint.certificate.is_some() { "https" } else { "http" };
        format!("{scheme}://{}{route}", self.endpoint.http)
    }

    fn authorized<B>(&self, request: ureq::RequestBuilder<B>) -> ureq::RequestBuilder<B> {
        request.header("Authorization", format!("Bearer {}", self.endpoint.token))
    }

    fn json<T: DeserializeOwned>(&self, response: Result<Response<Body>, ureq::Error>) -> Result<T> {
        serde_json::from_reader(BufReader::new(self.check(response)?.into_reader()))
            .context("cannot read the peer's reply")
    }

    fn check(&self, response: Result<Response<Body>, ureq::Error>) -> Result<Body> {
        let response = match response {
            Err(ureq::Error::Io(error)) if error.kind() == ErrorKind::ConnectionRefused => {
                bail!(self.folder.not_running())
            }
            other => other
                .with_context(|| format!("the peer at {} did not answer; see its log", self.endpoint.http))?,
        };
        let (status, body) = (response.status(), response.into_body());
        if status.is_success() {
            return Ok(body);
        }
        match serde_json::from_reader(body.into_reader()) {
            Ok(Failure { error }) => Err(error.into()),
            Err(_) => bail!("{} answered {status}, and does not seem to be a trawl peer", self.endpoint.http),
        }
    }
}

impl Answer {
    fn begin(body: Body) -> Result<Self> {
        #[derive(Deserialize)]
        struct Head {
            columns: Vec<String>,
        }
        let reader = BufReader::with_capacity(64 * 1024, body.into_reader());
        let mut answer = Self { reader, line: String::new(), columns: None, summary: None };
        answer.read_line()?;
        if answer.line.ends_with("[\n") {
            answer.columns = Some(serde_json::from_str::<Head>(&format!("{}]}}", answer.line))?.columns);
        } else {
            answer.summary = Some(serde_json::from_str(&answer.line).context(BROKE_OFF)?);
        }
        Ok(answer)
    }

    pub fn columns(&self) -> Option<&[String]> {
        self.columns.as_deref()
    }

    /// The next row, as the text of a JSON array. Text keeps integers and reals exactly as they are.
    pub fn next_row(&mut self) -> Result<Option<&str>> {
        if self.summary.is_some() {
            return Ok(None);
        }
        self.read_line()?;
        ensure!(self.line.ends_with('\n'), BROKE_OFF);
        if let Some(fields) = self.line.strip_prefix("],") {
            self.summary = Some(serde_json::from_str(&format!("{{{fields}")).context(BROKE_OFF)?);
            return Ok(None);
        }
        Ok(Some(self.line.trim_end_matches([',', '\n'])))
    }

    /// Skips any rows that are left.
    pub fn finish(self) -> Result<Summary> {
        self.finish_detailed().map(Summary::from)
    }

    /// The same, with the bytes that moved.
    pub fn finish_detailed(mut self) -> Result<DetailedSummary> {
        while self.next_row()?.is_some() {}
        // Reading to the end lets the connection be used again.
        self.read_line()?;
        self.summary.context(BROKE_OFF)
    }

    fn read_line(&mut self) -> Result<()> {
        self.line.clear();
        self.reader.read_line(&mut self.line).map(drop).context(BROKE_OFF)
    }
}
