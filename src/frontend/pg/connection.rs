//! One client's conversation, in the simple and the extended protocol.

use std::collections::HashMap;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::{FutureExt, SinkExt};
use pgwire::error::ErrorInfo;
use pgwire::messages::data::{NoData, ParameterDescription};
use pgwire::messages::extendedquery::{
    Bind, BindComplete, CloseComplete, Describe, Parse, ParseComplete, PortalSuspended,
    TARGET_TYPE_BYTE_STATEMENT,
};
use pgwire::messages::response::{CommandComplete, EmptyQueryResponse, ReadyForQuery, TransactionStatus};
use pgwire::messages::startup::ParameterStatus;
use pgwire::messages::{PgWireBackendMessage as Backend, PgWireFrontendMessage as Frontend};
use pgwire::tokio::server::MaybeTls;
use tokio::sync::Notify;
use tokio_util::codec::Framed;
use trawl_model::Value;
use trawl_sql::{Batch, split_statements};

use super::codec::Codec;
use super::columns::{self, Column};
use super::encoding::Encoding;
use super::failure::{Failure, warning};
use super::prepared::{Description, Prepared};
use super::run::Ran;
use super::sample::Samples;
use super::session::Session;
use super::settings::{REPORTED, Settings};
use super::{Socket, receive};
use crate::frontend::service::{Caller, Service, next_batch};

const MAX_MESSAGE_BYTES: usize = 16 << 20;
const MAX_STATEMENTS: usize = 1024;
const MAX_STATEMENT_BYTES: usize = 16 << 20;
const MAX_PORTALS: usize = 16;
/// How long a removed user has to read why its connection ends.
const FAREWELL: Duration = Duration::from_secs(1);

pub(super) struct Connection {
    socket: Framed<MaybeTls, Codec>,
    pub(super) service: Arc<Service>,
    pub(super) caller: Caller,
    pub(super) cancelled: Arc<Notify>,
    pub(super) session: Session,
    /// The settings as the client last heard of them.
    reported: Settings,
    pub(super) statements: HashMap<String, Arc<Prepared>>,
    portals: HashMap<String, Portal>,
    pub(super) samples: Samples,
}

struct Portal {
    prepared: Arc<Prepared>,
    values: Vec<Value>,
    formats: Vec<i16>,
    ran: Option<Ran>,
    /// The batch at which it was suspended, and the place of the next row in that.
    rest: Option<(Batch, usize)>,
}

impl Portal {
    fn new(prepared: Arc<Prepared>) -> Self {
        Self { prepared, values: Vec::new(), formats: Vec::new(), ran: None, rest: None }
    }
}

impl Connection {
    pub(super) fn new(
        socket: Socket,
        settings: Settings,
        service: Arc<Service>,
        caller: Caller,
        cancelled: Arc<Notify>,
    ) -> Self {
        Self {
            socket: socket.map_codec(|inner| Codec { inner, encoding: settings.encoding() }),
            service,
            caller,
            cancelled,
            session: Session::new(settings.clone()),
            reported: settings,
            statements: HashMap::new(),
            portals: HashMap::new(),
            samples: Samples::new(),
        }
    }

    pub(super) async fn converse(mut self) -> io::Result<()> {
        let caller = self.caller.clone();
        tokio::select! {
            biased;
            () = caller.removed() => {}
            ended = self.answer_messages() => return ended,
        }
        let failure = Failure::new("57P01", "terminating connection because its user has been removed");
        tokio::time::timeout(FAREWELL, self.hang_up(failure)).await?
    }

    async fn answer_messages(&mut self) -> io::Result<()> {
        let mut has_failed = false;
        while let Some(message) = receive(&mut self.socket, MAX_MESSAGE_BYTES).await {
            let ends_batch = matches!(message, Ok((Frontend::Query(_) | Frontend::Sync(_), _)));
            let result = match message {
                Ok((Frontend::Terminate(_), _)) => break,
                Err(failure) => return self.hang_up(failure).await,
                // After an error, the extended protocol skips all up to the next Sync.
                Ok(_) if has_failed => Ok(()),
                Ok((_, Err(failure))) => Err(failure),
                Ok((message, Ok(()))) => self.handle(message).await,
            };
            if let Err(mut failure) = result {
                let writes = self.session.writes;
                failure.detail = failure
                    .detail
                    .or((writes > 0).then(|| format!("The earlier writes stay committed: {writes}.")));
                self.socket.send(Backend::ErrorResponse(ErrorInfo::from(failure).into())).await?;
                has_failed = true;
            }
            if ends_batch {
                self.session.settle(std::mem::take(&mut has_failed));
                self.report_ready().await?;
            }
        }
        Ok(())
    }

    async fn report_ready(&mut self) -> io::Result<()> {
        self.follow_encoding();
        for name in REPORTED {
            let value = self.session.get(name);
            if value != self.reported.get(name) {
                let status =
                    ParameterStatus::new(name.to_owned(), value.unwrap_or_default().replace('\0', ""));
                self.socket.feed(Backend::ParameterStatus(status)).await?;
            }
        }
        self.reported = self.session.settings.clone();
        let is_open = self.session.is_in_block;
        self.portals.retain(|_, _| is_open);
        let status = if is_open { TransactionStatus::Transaction } else { TransactionStatus::Idle };
        self.socket.send(Backend::ReadyForQuery(ReadyForQuery::new(status))).await
    }

    fn follow_encoding(&mut self) {
        self.socket.codec_mut().encoding = self.session.settings.encoding();
    }

    pub(super) fn encoding(&self) -> Encoding {
        self.socket.codec().encoding
    }

    pub(super) async fn warn(&mut self, message: &str) -> Result<(), Failure> {
        self.feed(warning(message)).await
    }

    async fn hang_up(&mut self, failure: Failure) -> io::Result<()> {
        let mut info = ErrorInfo::from(failure);
        info.severity = "FATAL".to_owned();
        self.socket.send(Backend::ErrorResponse(info.into())).await
    }

    async fn handle(&mut self, message: Frontend) -> Result<(), Failure> {
        match message {
            Frontend::Query(query) => self.simple(&query.query).await,
            Frontend::Parse(parse) => self.parse(parse).await,
            Frontend::Bind(bind) => self.bind(bind).await,
            Frontend::Describe(describe) => self.on_describe(describe).await,
            Frontend::Execute(execute) => {
                let (name, mut portal) = self.take_portal(execute.name)?;
                // Bytes mean nothing without a type, so the client must be counting on an earlier description.
                let promised = match portal.prepared.description() {
                    None if portal.ran.is_none() && portal.formats.contains(&1) => {
                        Some(self.describe(&portal.prepared).await?)
                    }
                    known => known,
                };
                self.start(&mut portal, promised).await?;
                self.deliver(&mut portal, usize::try_from(execute.max_rows).ok().filter(|most| *most > 0))
                    .await?;
                self.portals.insert(name, portal);
                Ok(())
            }
            Frontend::Close(close) => {
                let name = close.name.unwrap_or_default();
                if close.target_type == TARGET_TYPE_BYTE_STATEMENT {
                    drop(self.statements.remove(&name))
                } else {
                    drop(self.portals.remove(&name))
                }
                self.feed(Backend::CloseComplete(CloseComplete::new())).await
            }
            Frontend::Flush(_) => Ok(SinkExt::<Backend>::flush(&mut self.socket).await?),
            _ => Ok(()),
        }
    }

    async fn feed(&mut self, message: Backend) -> Result<(), Failure> {
        Ok(self.socket.feed(message).await?)
    }

    async fn simple(&mut self, script: &str) -> Result<(), Failure> {
        let (mut statements, rest) = split_statements(script);
        statements.extend(Some(rest).filter(|rest| !rest.is_empty() || statements.is_empty()));
        for sql in statements {
            let run = async {
                let mut portal = Portal::new(Arc::new(self.prepare(sql, Vec::new(), false).await?));
                if let Some(columns) = self.start(&mut portal, None).await?.columns.clone() {
                    self.feed(columns::description(&columns, &[])).await?;
                }
                self.deliver(&mut portal, None).await
            };
            run.await.map_err(|mut failure| {
                let before = script
                    .get(..sql.as_ptr().addr().wrapping_sub(script.as_ptr().addr()))
                    .unwrap_or_default();
                failure.position = failure.position.map(|position| position + before.chars().count());
                failure
            })?;
        }
        Ok(())
    }

    async fn parse(&mut self, Parse { name, query, type_oids, .. }: Parse) -> Result<(), Failure> {
        let name = name.unwrap_or_default();
        self.statements.remove(&name);
        let stored: usize = self.statements.iter().map(|(name, prepared)| name.len() + prepared.size()).sum();
        if self.statements.len() >= MAX_STATEMENTS || stored + name.len() > MAX_STATEMENT_BYTES {
            let limit = format!(
                "{MAX_STATEMENTS} prepared statements, of {} MiB together",
                MAX_STATEMENT_BYTES >> 20
            );
            return Err(Failure::new("54000", format!("a session may keep {limit}; close some")));
        }
        let prepared = Arc::new(self.prepare(&query, type_oids, !name.is_empty()).await?);
        self.statements.insert(name, prepared);
        self.feed(Backend::ParseComplete(ParseComplete::new())).await
    }

    fn take_portal(&mut self, name: Option<String>) -> Result<(String, Portal), Failure> {
        let name = name.unwrap_or_default();
        self.portals
            .remove_entry(&name)
            .ok_or_else(|| Failure::new("34000", format!("there is no portal \"{name:.64}\"")))
    }

    async fn bind(&mut self, bind: Bind) -> Result<(), Failure> {
        let prepared = self.revalidate(bind.statement_name.as_deref().unwrap_or_default()).await?;
        let name = bind.portal_name.clone().unwrap_or_default();
        self.portals.remove(&name);
        if self.portals.len() >= MAX_PORTALS {
            return Err(Failure::new(
                "54000",
                format!("a session may keep {MAX_PORTALS} portals open; close some"),
            ));
        }
        let (values, formats) =
            (self.values(&bind, &prepared.parameters).await?, bind.result_column_format_codes);
        self.portals.insert(name, Portal { values, formats, ..Portal::new(prepared) });
        self.feed(Backend::BindComplete(BindComplete::new())).await
    }

    async fn on_describe(&mut self, Describe { target_type, name, .. }: Describe) -> Result<(), Failure> {
        let (columns, formats) = if target_type == TARGET_TYPE_BYTE_STATEMENT {
            let prepared = self.revalidate(&name.unwrap_or_default()).await?;
            let columns = self.describe(&prepared).await?.columns;
            let types = prepared.parameters.iter().map(|parameter| parameter.described.oid()).collect();
            self.feed(Backend::ParameterDescription(ParameterDescription::new(types))).await?;
            (Some(columns).filter(|columns| !columns.is_empty()), Vec::new())
        } else {
            let (name, mut portal) = self.take_portal(name)?;
            let columns = self.describe_portal(&mut portal).await?;
            (columns, self.portals.entry(name).or_insert(portal).formats.clone())
        };
        self.feed(
            columns
                .map_or(Backend::NoData(NoData::new()), |columns| columns::description(&columns, &formats)),
        )
        .await
    }

    /// Drivers take a portal's description for its statement's, and do not ask again.
    async fn describe_portal(&mut self, portal: &mut Portal) -> Result<Option<Vec<Column>>, Failure> {
        let prepared = Arc::clone(&portal.prepared);
        if !prepared.only_reads() && portal.ran.is_none() {
            return Ok(Some(self.describe(&prepared).await?.columns).filter(|columns| !columns.is_empty()));
        }
        // The unnamed statement got types that fit just its last rows, and this client does ask again.
        let promised = prepared.description().filter(|known| prepared.is_named || !known.is_from_rows);
        let is_new = promised.is_none();
        // The rows themselves tell the types best.
        let columns = self.start(portal, promised).await?.columns.clone();
        if let Some(columns) = columns.clone().filter(|_| is_new) {
            prepared.set_description(Description { columns, is_from_rows: true });
        }
        Ok(columns)
    }

    async fn start<'a>(
        &mut self,
        portal: &'a mut Portal,
        promised: Option<Description>,
    ) -> Result<&'a Ran, Failure> {
        let ran = match portal.ran.take() {
            Some(ran) => ran,
            None => {
                let check = |columns: &[Column]| match columns.len() {
                    0 => Ok(()),
                    count => columns::check_formats(&portal.formats, count, "columns"),
                };
                // Before a write, if that can be.
                promised.iter().try_for_each(|promised| check(&promised.columns))?;
                let ran = self.run(&portal.prepared, std::mem::take(&mut portal.values), promised).await?;
                self.follow_encoding();
                check(ran.columns.as_deref().unwrap_or_default()).map(|()| ran)?
            }
        };
        Ok(portal.ran.insert(ran))
    }

    /// Sends the next rows, no faster than the client reads them.
    async fn deliver(
        &mut self,
        Portal { ran, formats, rest, .. }: &mut Portal,
        most: Option<usize>,
    ) -> Result<(), Failure> {
        let Some(Ran { columns, batches, tag: Some(tag), listed }) = ran else {
            return self.feed(Backend::EmptyQueryResponse(EmptyQueryResponse::new())).await;
        };
        let (signal, mut sent) = (Arc::clone(&self.cancelled), 0);
        let mut cancelled = pin!(signal.notified());
        loop {
            let (batch, skipped) = match rest.take() {
                Some(rest) => rest,
                None => {
                    let next = match listed {
                        Some(listed) => next_batch(&listed.task, batches).await?,
                        None => batches.next().await?,
                    };
                    let Some(batch) = next else { break };
                    (batch, 0)
                }
            };
            if cancelled.as_mut().now_or_never().is_some() {
                return Err(Failure::cancelled());
            }
            let mut suspended_at = None;
            for (at, row) in batch.rows.iter().enumerate().skip(skipped) {
                if Some(sent) == most {
                    suspended_at = Some(at);
                    break;
                }
                let row =
                    columns::data_row(row, columns.as_deref().unwrap_or_default(), formats, self.encoding())?;
                self.feed(row).await?;
                sent += 1;
            }
            if let Some(at) = suspended_at {
                *rest = Some((batch, at));
                return self.feed(Backend::PortalSuspended(PortalSuspended::new())).await;
            }
        }
        *listed = None;
        let tag = if tag == "SELECT" { format!("SELECT {sent}") } else { tag.clone() };
        self.feed(Backend::CommandComplete(CommandComplete::new(tag))).await
    }
}
