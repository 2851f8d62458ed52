//! Describing and running one statement.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use futures::SinkExt;
use pgwire::api::Type;
use trawl_model::{Rows, Value, ValueRef};
use trawl_node::MAX_TIMEOUT;
use trawl_sql::limits::SQL_BYTES;
use trawl_sql::{Batch, Budget, Kind, Params, Spool, StatementKind, classify, signature};

use super::catalog::{self, Facts};
use super::columns::{self, Column};
use super::connection::Connection;
use super::control::{self, Done};
use super::failure::{Failure, warning};
use super::{parameters, words};
use crate::api::{Completeness, Status, Summary};
use crate::service::{Reply, Statement};

const PLANNING: Duration = Duration::from_secs(5);
/// How many owners a notice names before it only counts.
const NAMED_OWNERS: usize = 50;
const UNSUPPORTED: [(&str, &str); 6] = [
    ("copy", "load files with `trawl import`, and save rows with `psql --csv`"),
    ("declare", "fetch the rows of a plain SELECT in batches"),
    ("prepare", "let the driver prepare statements"),
    ("listen", "`trawl query --follow` waits for owners"),
    ("grant", "whoever has the token may do everything"),
    ("truncate", "use DELETE"),
];

pub(super) struct Prepared {
    pub(super) original: String,
    action: Action,
    pub(super) parameters: Vec<Type>,
    /// As far as they can be known beforehand. A write without `RETURNING` has none.
    pub(super) columns: Vec<Column>,
}

enum Action {
    Nothing,
    Control,
    /// `None` if the answer is known to be empty.
    Catalog(Option<String>),
    Read(String),
    Write(String),
}

#[derive(Default)]
pub(super) struct Ran {
    /// `None` if the statement gives no rows.
    pub(super) columns: Option<Vec<Column>>,
    pub(super) spools: VecDeque<Spool>,
    /// `None` for an empty statement. That of a `SELECT` still lacks the count.
    pub(super) tag: Option<String>,
}

impl Connection {
    /// `declared` has zero for a parameter whose type is left to the server.
    pub(super) async fn prepare(&self, original: &str, declared: &[u32]) -> Result<Prepared, Failure> {
        if original.len() > SQL_BYTES {
            return Err(Failure::new(
                "54000",
                format!("a statement may take {} MiB; use parameters or an import", SQL_BYTES >> 20),
            ));
        }
        let (text, schema, declared) = (original.to_owned(), self.service.schema(), declared.to_vec());
        self.service
            .work(PLANNING, move |_| {
                let words = words::split(&text);
                let (sql, count) = words::respell(&text, &words);
                let given = |at: usize| {
                    declared
                        .get(at)
                        .and_then(|oid| Type::from_oid(*oid))
                        .filter(|known| *known != Type::UNKNOWN)
                };
                let known = (0..count.max(declared.len()))
                    .map(|at| given(at).as_ref().map_or(Kind::Null, parameters::kind_of));
                let mut found = signature(&sql, known.collect(), &schema);
                let action = match words.iter().find(|word| !word.is(";")) {
                    None => Action::Nothing,
                    Some(first)
                        if let Some((command, remedy)) =
                            UNSUPPORTED.iter().find(|(command, _)| first.is(command)) =>
                    {
                        return Err(Failure::unsupported(format!(
                            "trawl has no {}; {remedy}",
                            command.to_uppercase()
                        )));
                    }
                    Some(first) if control::COMMANDS.iter().any(|command| first.is(command)) => {
                        found.columns.extend(
                            first.is("show").then(|| (control::setting_name(&words[1..]), Kind::Text)),
                        );
                        Action::Control
                    }
                    _ if catalog::is_meant(&words, &schema) => Action::Catalog(catalog::translate(&words)),
                    _ if classify(&sql) == Ok(StatementKind::Write) => Action::Write(sql),
                    _ => Action::Read(sql),
                };
                let parameters = found
                    .parameters
                    .iter()
                    .enumerate()
                    .map(|(at, kind)| given(at).unwrap_or(columns::type_of(*kind)))
                    .collect();
                let columns = found.columns.into_iter().map(|(name, kind)| Column { name, kind }).collect();
                Ok(Prepared { original: text.clone(), action, parameters, columns })
            })
            .await
    }

    /// Has SQLite check the statement and name its columns.
    pub(super) async fn describe(&self, prepared: &Prepared) -> Result<Vec<Column>, Failure> {
        let names = match &prepared.action {
            Action::Catalog(sql) => return Ok(self.ask_catalog(sql.clone(), None).await?.0),
            Action::Read(sql) => {
                self.service
                    .column_names(self.statement(sql, vec![Value::Null; prepared.parameters.len()]))
                    .await?
            }
            _ => prepared.columns.iter().map(|column| column.name.clone()).collect(),
        };
        Ok(prepared.named(names))
    }

    /// `promised` is what the client has been told of the columns.
    pub(super) async fn run(
        &mut self,
        prepared: &Prepared,
        values: Vec<Value>,
        promised: Option<&[Column]>,
    ) -> Result<Ran, Failure> {
        let (mut columns, spools, tag) = match &prepared.action {
            Action::Nothing => return Ok(Ran::default()),
            Action::Control => return self.control(&prepared.original).await,
            Action::Catalog(sql) => {
                let (columns, rows) = self.ask_catalog(sql.clone(), Some(values)).await?;
                (columns, vec![rows], "SELECT".to_owned())
            }
            Action::Read(sql) | Action::Write(sql) => {
                let statement = self.statement(sql, values);
                let is_write = matches!(prepared.action, Action::Write(_));
                let Reply { table, summary } =
                    if is_write { self.write(statement).await? } else { self.read(statement).await? };
                self.report(&summary).await?;
                let tag =
                    summary.changes.map_or_else(|| "SELECT".to_owned(), |changes| write_tag(sql, changes));
                let Some((names, spools)) = table else {
                    return Ok(Ran { tag: Some(tag), ..Ran::default() });
                };
                (prepared.named(names), spools, tag)
            }
        };
        let width = columns.len();
        let survey =
            move |budget: &Budget| Ok::<_, Failure>((columns::survey(width, &spools, budget)?, spools));
        let (found, spools) = self.service.work(MAX_TIMEOUT, survey).await?;
        if found.iter().any(|found| found.is_damaged) {
            self.socket.feed(warning("some text is not UTF-8 or has a NUL, and is shown with U+FFFD; CAST it AS BLOB for its bytes")).await?;
        }
        match promised {
            Some(promised) if promised.len() != width => {
                return Err(Failure::unsupported(
                    "the tables have changed since the statement was prepared; prepare it again",
                ));
            }
            Some(promised) => {
                found.iter().zip(promised).try_for_each(|(found, column)| found.check(column))?;
                columns = promised.to_vec();
            }
            None => columns
                .iter_mut()
                .zip(found)
                .filter(|(_, found)| found.kind != Kind::Null)
                .for_each(|(column, found)| column.kind = found.kind),
        }
        Ok(Ran { columns: Some(columns), spools: spools.into(), tag: Some(tag) })
    }

    fn statement(&self, sql: &str, values: Vec<Value>) -> Statement {
        Statement {
            sql: sql.to_owned(),
            params: Params::Positional(values),
            fresh: self.session.is_fresh(),
            timeout: self.session.timeouts().0,
        }
    }

    /// Dropping the query stops it on every owner.
    async fn read(&self, statement: Statement) -> Result<Reply, Failure> {
        let run = async {
            let _admission = self.service.admit().await?;
            self.service.execute(statement).await
        };
        tokio::select! {
            reply = run => Ok(reply?),
            () = self.cancelled.notified() => Err(Failure::cancelled()),
            () = tokio::time::sleep(self.session.timeouts().1) => Err(Failure::new("57014", "canceling statement due to statement timeout")),
        }
    }

    /// It is not cancelled, since it could have committed while the client is told otherwise.
    async fn write(&mut self, statement: Statement) -> Result<Reply, Failure> {
        if self.session.is_read_only() {
            return Err(Failure::new("25006", "cannot write in a read-only transaction"));
        }
        let _admission = self.service.admit().await?;
        let mut reply = self.service.execute(statement).await?;
        self.session.writes += 1;
        let is_first = self.session.is_in_transaction && self.session.writes == 1;
        reply.summary.warnings.extend(
            is_first.then(|| "this write is committed already; trawl cannot roll it back".to_owned()),
        );
        Ok(reply)
    }

    async fn report(&mut self, summary: &Summary) -> Result<(), Failure> {
        let notices = summary.completeness.iter().flat_map(describe_gaps).collect::<Vec<_>>();
        if self.session.refuses_partial()
            && summary.completeness.as_ref().is_some_and(|answer| answer.status == Status::Partial)
        {
            return Err(Failure::new("HV000", notices.join("; ")));
        }
        for notice in summary.warnings.iter().chain(&notices) {
            self.socket.feed(warning(notice)).await?;
        }
        Ok(())
    }

    async fn ask_catalog(
        &self,
        sql: Option<String>,
        values: Option<Vec<Value>>,
    ) -> Result<(Vec<Column>, Spool), Failure> {
        let Some(sql) = sql else { return Ok(Default::default()) };
        let facts = Arc::new(Facts {
            schema: self.service.schema(),
            views: self.service.view_shapes(),
            settings: self.session.settings(),
        });
        self.service.work(PLANNING, move |budget| catalog::ask(&facts, &sql, values, budget)).await.map_err(
            |error| Failure {
                detail: Some("trawl imitates only a part of PostgreSQL's catalog.".to_owned()),
                ..Failure::from(error)
            },
        )
    }

    async fn control(&mut self, sql: &str) -> Result<Ran, Failure> {
        let words = words::split(sql);
        let tag = match self.session.run(&words[words.iter().take_while(|word| word.is(";")).count()..])? {
            Done::Tag(tag) => tag,
            Done::Unisolated(tag) => {
                (
                    self.socket
                        .feed(warning(
                            "statements are not isolated: each sees the rows as they are when it runs",
                        ))
                        .await?,
                    tag,
                )
                    .1
            }
            Done::Deallocate(tag, name) => {
                (self.statements.retain(|known, _| name.as_ref().is_some_and(|name| name != known)), tag).1
            }
            Done::Shown(name, value) => {
                let mut rows = Rows::default();
                rows.push([ValueRef::Text(value.as_bytes())]);
                let (columns, spools) = (
                    Some(vec![Column { name, kind: Kind::Text }]),
                    [Spool::of(&[Batch { part: 0, rows }])?].into(),
                );
                return Ok(Ran { columns, spools, tag: Some("SHOW".to_owned()) });
            }
        };
        Ok(Ran { tag: Some(tag.to_owned()), ..Ran::default() })
    }
}

impl Prepared {
    /// Whether running it sooner than asked does no harm.
    pub(super) fn only_reads(&self) -> bool {
        matches!(self.action, Action::Read(_) | Action::Catalog(_))
    }

    fn named(&self, names: Vec<String>) -> Vec<Column> {
        let is_known = names.len() == self.columns.len();
        let kind = |at: usize| if is_known { self.columns[at].kind } else { Kind::Mixed };
        names.into_iter().enumerate().map(|(at, name)| Column { name, kind: kind(at) }).collect()
    }
}

fn write_tag(sql: &str, changes: u64) -> String {
    let words: Vec<String> = words::split(sql).iter().map(|word| word.text.to_uppercase()).collect();
    let is_verb =
        |word: &&String| ["INTO", "UPDATE", "DELETE", "CREATE", "DROP", "ALTER"].contains(&word.as_str());
    let object = words.iter().find(|word| ["TABLE", "INDEX", "VIEW", "TRIGGER"].contains(&word.as_str()));
    match words.iter().find(is_verb).or(words.first()).map_or("", String::as_str) {
        "INTO" => format!("INSERT 0 {changes}"),
        verb @ ("UPDATE" | "DELETE") => format!("{verb} {changes}"),
        verb => object.map_or_else(|| verb.to_owned(), |object| format!("{verb} {object}")),
    }
}

fn describe_gaps(Completeness { owners, missing, stale, .. }: &Completeness) -> Vec<String> {
    let list = |mut names: Vec<String>| {
        let more = names.len().saturating_sub(NAMED_OWNERS);
        names.truncate(NAMED_OWNERS);
        names.extend((more > 0).then(|| format!("and {more} more")));
        names.join(", ")
    };
    let absent = missing.iter().map(|owner| {
        let rows = owner.estimated_rows.map(|rows| format!(", about {rows} matching rows"));
        format!("{} ({}{})", owner.name, owner.reason, rows.unwrap_or_default())
    });
    let copied =
        stale.iter().map(|owner| format!("{} (as of {} s ago)", owner.name, owner.age_ms.div_ceil(1000)));
    let partial = (!missing.is_empty()).then(|| {
        format!("partial answer: {} of {owners} owners missing: {}", missing.len(), list(absent.collect()))
    });
    partial
        .into_iter()
        .chain(
            (!stale.is_empty()).then(|| format!("stale answer: copies speak for {}", list(copied.collect()))),
        )
        .collect()
}
