//! One client's conversation, in the simple and the extended protocol.

use std::collections::HashMap;
use std::io;
use std::pin::pin;
use std::sync::Arc;

use futures::{FutureExt, SinkExt};
use pgwire::api::ClientInfo;
use pgwire::error::ErrorInfo;
use pgwire::messages::data::{NoData, ParameterDescription};
use pgwire::messages::extendedquery::{
    Bind, BindComplete, CloseComplete, Describe, Parse, ParseComplete, PortalSuspended,
    TARGET_TYPE_BYTE_STATEMENT,
};
use pgwire::messages::response::{CommandComplete, EmptyQueryResponse, ReadyForQuery, TransactionStatus};
use pgwire::messages::{PgWireBackendMessage as Backend, PgWireFrontendMessage as Frontend};
use tokio::sync::Notify;
use trawl_model::Value;
use trawl_sql::split_statements;

use super::columns::{self, Column};
use super::control::Session;
use super::failure::Failure;
use super::run::{Prepared, Ran};
use super::{Socket, parameters, receive};
use crate::service::Service;

const MAX_MESSAGE_BYTES: usize = 16 << 20;
const MAX_STATEMENTS: usize = 1024;
const MAX_STATEMENT_BYTES: usize = 16 << 20;
const MAX_PORTALS: usize = 16;

pub(super) struct Connection {
    pub(super) socket: Socket,
    pub(super) service: Arc<Service>,
    pub(super) cancelled: Arc<Notify>,
    pub(super) session: Session,
    /// Each with the columns that the client has been told of, if it has asked.
    pub(super) statements: HashMap<String, (Arc<Prepared>, Option<Vec<Column>>)>,
    portals: HashMap<String, Portal>,
}

struct Portal {
    prepared: Arc<Prepared>,
    values: Vec<Value>,
    formats: Vec<i16>,
    promised: Option<Vec<Column>>,
    ran: Option<Ran>,
    /// The next row: the offset of its batch in the first spool, and its place in that.
    next: (u64, usize),
}

impl Portal {
    fn new(prepared: Arc<Prepared>) -> Self {
        Self { prepared, values: Vec::new(), formats: Vec::new(), promised: None, ran: None, next: (0, 0) }
    }
}

impl Connection {
    pub(super) fn new(socket: Socket, service: Arc<Service>, cancelled: Arc<Notify>) -> Self {
        Self {
            socket,
            service,
            cancelled,
            session: Session::default(),
            statements: HashMap::new(),
            portals: HashMap::new(),
        }
    }

    pub(super) async fn converse(mut self) -> io::Result<()> {
        let (opened, mut is_skipping) = (self.session.open(self.socket.metadata()), false);
        while let Some(message) = receive(&mut self.socket, MAX_MESSAGE_BYTES).await {
            let ends_batch = matches!(message, Ok(Frontend::Query(_) | Frontend::Sync(_)));
            let result = match message {
                Ok(Frontend::Terminate(_)) => break,
                Err(failure) => return self.hang_up(failure).await,
                Ok(_) if opened.is_err() => {
                    return self.hang_up(opened.err().unwrap_or_else(Failure::cancelled)).await;
                }
                // After an error, the extended protocol skips all up to the next Sync.
                Ok(_) if is_skipping => Ok(()),
                Ok(message) => self.handle(message).await,
            };
            if let Err(mut failure) = result {
                let writes = self.session.writes;
                failure.detail = failure
                    .detail
                    .or((writes > 0).then(|| format!("The earlier writes stay committed: {writes}.")));
                self.socket.send(Backend::ErrorResponse(ErrorInfo::from(failure).into())).await?;
                is_skipping = true;
            }
            if ends_batch {
                is_skipping = false;
                self.session.settle();
                let is_open = self.session.is_in_transaction;
                self.portals.retain(|_, _| is_open);
                let status = if is_open { TransactionStatus::Transaction } else { TransactionStatus::Idle };
                self.socket.send(Backend::ReadyForQuery(ReadyForQuery::new(status))).await?;
            }
        }
        Ok(())
    }

    async fn hang_up(mut self, failure: Failure) -> io::Result<()> {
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
                self.start(&mut portal).await?;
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
                let mut portal = Portal::new(Arc::new(self.prepare(sql, &[]).await?));
                if let Some(columns) = self.start(&mut portal).await?.columns.clone() {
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
        let stored: usize =
            self.statements.iter().map(|(name, (prepared, _))| name.len() + prepared.original.len()).sum();
        if self.statements.len() >= MAX_STATEMENTS || stored + name.len() > MAX_STATEMENT_BYTES {
            let limit = format!(
                "{MAX_STATEMENTS} prepared statements, of {} MiB together",
                MAX_STATEMENT_BYTES >> 20
            );
            return Err(Failure::new("54000", format!("a session may keep {limit}; close some")));
        }
        let prepared = Arc::new(self.prepare(&query, &type_oids).await?);
        self.statements.insert(name, (prepared, None));
        self.feed(Backend::ParseComplete(ParseComplete::new())).await
    }

    fn find(&mut self, name: Option<&str>) -> Result<&mut (Arc<Prepared>, Option<Vec<Column>>), Failure> {
        let name = name.unwrap_or_default();
        self.statements
            .get_mut(name)
            .ok_or_else(|| Failure::new("26000", format!("there is no prepared statement \"{name:.64}\"")))
    }

    fn take_portal(&mut self, name: Option<String>) -> Result<(String, Portal), Failure> {
        let name = name.unwrap_or_default();
        self.portals
            .remove_entry(&name)
            .ok_or_else(|| Failure::new("34000", format!("there is no portal \"{name:.64}\"")))
    }

    async fn bind(&mut self, bind: Bind) -> Result<(), Failure> {
        let ((prepared, promised), name) =
            (self.find(bind.statement_name.as_deref())?.clone(), bind.portal_name.unwrap_or_default());
        let (given, wanted) = (bind.parameters.len(), prepared.parameters.len());
        if given != wanted {
            return Err(Failure::new(
                "08P01",
                format!("the statement takes {wanted} parameters, but {given} were given"),
            ));
        }
        self.portals.remove(&name);
        if self.portals.len() >= MAX_PORTALS {
            return Err(Failure::new(
                "54000",
                format!("a session may keep {MAX_PORTALS} portals open; close some"),
            ));
        }
        let values =
            bind.parameters.iter().zip(&prepared.parameters).enumerate().map(|(at, (bytes, declared))| {
                parameters::decode(
                    at + 1,
                    bytes.as_deref(),
                    declared,
                    columns::is_binary(&bind.parameter_format_codes, at),
                )
            });
        let (values, formats) = (values.collect::<Result<_, _>>()?, bind.result_column_format_codes);
        self.portals.insert(name, Portal { values, formats, promised, ..Portal::new(prepared) });
        self.feed(Backend::BindComplete(BindComplete::new())).await
    }

    async fn on_describe(&mut self, Describe { target_type, name, .. }: Describe) -> Result<(), Failure> {
        let (columns, formats) = if target_type == TARGET_TYPE_BYTE_STATEMENT {
            let prepared = Arc::clone(&self.find(name.as_deref())?.0);
            let columns = self.describe(&prepared).await?;
            self.find(name.as_deref())?.1 = Some(columns.clone());
            let types = prepared.parameters.iter().map(|declared| declared.oid()).collect();
            self.feed(Backend::ParameterDescription(ParameterDescription::new(types))).await?;
            (Some(columns).filter(|columns| !columns.is_empty()), Vec::new())
        } else {
            let (name, mut portal) = self.take_portal(name)?;
            // The rows themselves tell the types best.
            let columns = if portal.prepared.only_reads() || portal.ran.is_some() {
                self.start(&mut portal).await?.columns.clone()
            } else {
                portal.promised =
                    Some(self.describe(&portal.prepared).await?).filter(|columns| !columns.is_empty());
                portal.promised.clone()
            };
            (columns, self.portals.entry(name).or_insert(portal).formats.clone())
        };
        self.feed(
            columns
                .map_or(Backend::NoData(NoData::new()), |columns| columns::description(&columns, &formats)),
        )
        .await
    }

    async fn start<'a>(&mut self, portal: &'a mut Portal) -> Result<&'a Ran, Failure> {
        let ran = match portal.ran.take() {
            Some(ran) => ran,
            None => {
                self.run(&portal.prepared, std::mem::take(&mut portal.values), portal.promised.as_deref())
                    .await?
            }
        };
        Ok(portal.ran.insert(ran))
    }

    /// Sends the next rows, no faster than the client reads them.
    async fn deliver(
        &mut self,
        Portal { ran, formats, next, .. }: &mut Portal,
        most: Option<usize>,
    ) -> Result<(), Failure> {
        let Some(Ran { columns, spools, tag: Some(tag) }) = ran else {
            return self.feed(Backend::EmptyQueryResponse(EmptyQueryResponse::new())).await;
        };
        let (signal, mut sent) = (Arc::clone(&self.cancelled), 0);
        let mut cancelled = pin!(signal.notified());
        while let Some(spool) = spools.front() {
            let mut offset = next.0;
            let Some(batch) = spool.next_batch(&mut offset)? else {
                (_, *next) = (spools.pop_front(), (0, 0));
                continue;
            };
            if cancelled.as_mut().now_or_never().is_some() {
                return Err(Failure::cancelled());
            }
            for row in batch.rows.iter().skip(next.1) {
                if Some(sent) == most {
                    return self.feed(Backend::PortalSuspended(PortalSuspended::new())).await;
                }
                self.feed(columns::data_row(row, columns.as_deref().unwrap_or_default(), formats)).await?;
                (sent, next.1) = (sent + 1, next.1 + 1);
            }
            *next = (offset, 0);
        }
        let tag = if tag == "SELECT" { format!("SELECT {sent}") } else { tag.clone() };
        self.feed(Backend::CommandComplete(CommandComplete::new(tag))).await
    }
}
