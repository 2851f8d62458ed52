//! Running one statement.

use std::sync::Arc;

use trawl_model::{Rows, Value, ValueRef};
use trawl_node::MAX_TIMEOUT;
use trawl_sql::{Batch, Deadline, Params, Spool};

use super::columns::{self, Column, Found};
use super::connection::Connection;
use super::control::Done;
use super::failure::Failure;
use super::inference::Kind;
use super::pg_catalog::{self, Facts};
use super::prepared::{Action, Description, PLANNING, Prepared};
use super::words;
use crate::driver::{Batches, Listed, spool_of};
use crate::frontend::api::{Completeness, DetailedSummary, Status};
use crate::frontend::service::{Reply, Statement};
use crate::util::lock;

/// How many owners a notice names before it only counts.
const NAMED_OWNERS: usize = 50;

#[derive(Default)]
pub(super) struct Ran {
    /// `None` if the statement gives no rows.
    pub(super) columns: Option<Vec<Column>>,
    pub(super) batches: Batches,
    /// `None` for an empty statement. That of a `SELECT` still lacks the count.
    pub(super) tag: Option<String>,
    /// Until its rows have been sent.
    pub(super) listed: Option<Listed>,
}

impl Connection {
    /// `promised` is what the client has been told of the columns. Without it, their values choose their types.
    pub(super) async fn run(
        &mut self,
        prepared: &Prepared,
        values: Vec<Value>,
        promised: Option<Description>,
    ) -> Result<Ran, Failure> {
        let (mut columns, spools, tag, listed) = match &prepared.action {
            Action::Nothing => return Ok(Ran::default()),
            Action::Control => return self.control(&prepared.original).await,
            Action::Catalog(sql) => {
                let (columns, rows) = self.ask_catalog(sql.clone(), Some(values)).await?;
                (columns, vec![rows], "SELECT".to_owned(), None)
            }
            Action::Read(sql) | Action::Write(sql) => {
                let is_write = matches!(prepared.action, Action::Write(_));
                if is_write && self.session.is_read_only() {
                    return Err(Failure::new("25006", "cannot write in a read-only transaction"));
                }
                self.session.has_queried = true;
                self.warn_of_differences(&prepared.differences).await?;
                let statement = self.statement(sql, values);
                let (Reply { table, summary }, listed) =
                    if is_write { self.write(statement).await? } else { self.read(statement).await? };
                self.report(&summary).await?;
                let tag =
                    summary.changes.map_or_else(|| "SELECT".to_owned(), |changes| write_tag(sql, changes));
                let Some((names, spools)) = table else {
                    return Ok(Ran { tag: Some(tag), ..Ran::default() });
                };
                (prepared.named(names), spools, tag, Some(listed))
            }
        };
        let width = columns.len();
        let examine = move |deadline: &Deadline| {
            Ok::<_, Failure>((columns::examine(width, &spools, deadline)?, spools))
        };
        let (found, spools) = self.service.work(MAX_TIMEOUT, examine).await?;
        if found.iter().any(|found| found.is_damaged) {
            self.warn("some text is not UTF-8 or has a NUL, and is shown with U+FFFD; CAST it AS BLOB for its bytes").await?;
        }
        self.warn_of_null_order(&prepared.differences, &found).await?;
        if let Some(promised) = promised {
            check_promise(&promised, &columns, &found, prepared.only_reads())?;
            columns = promised.columns;
        } else {
            for (at, (column, found)) in columns.iter_mut().zip(&found).enumerate() {
                if prepared.is_named && prepared.only_reads() {
                    column.kind = self.lasting_kind(prepared, at, column.kind, found).await?;
                } else if found.kind != Kind::Null {
                    column.kind = found.kind;
                }
            }
        }
        Ok(Ran { columns: Some(columns), batches: Batches::new(spools), tag: Some(tag), listed })
    }

    pub(super) fn statement(&self, sql: &str, values: Vec<Value>) -> Statement {
        Statement {
            sql: sql.to_owned(),
            params: Params::Positional(values),
            fresh: self.session.settings.is_on("trawl.fresh"),
            timeout: self.session.settings.timeouts().0,
        }
    }

    /// Dropping the query stops it on every owner.
    pub(super) async fn read(&self, statement: Statement) -> Result<(Reply, Listed), Failure> {
        let run = async {
            let _admission = self.service.admit().await?;
            self.service.execute(&self.caller, statement, None).await
        };
        tokio::select! {
            reply = run => Ok(reply?),
            () = self.cancelled.notified() => Err(Failure::cancelled()),
            () = tokio::time::sleep(self.session.settings.timeouts().1) => Err(Failure::new("57014", "canceling statement due to statement timeout")),
        }
    }

    /// It is not cancelled, since it could have committed while the client is told otherwise.
    async fn write(&mut self, statement: Statement) -> Result<(Reply, Listed), Failure> {
        let _admission = self.service.admit().await?;
        let (mut reply, listed) = self.service.execute(&self.caller, statement, None).await?;
        self.session.writes += 1;
        if reply.summary.changes == Some(0) {
            // It may have changed a table's definition.
            self.samples.clear();
        }
        let is_first = self.session.is_in_block && self.session.writes == 1;
        reply.summary.warnings.extend(
            is_first.then(|| "this write is committed already; trawl cannot roll it back".to_owned()),
        );
        Ok((reply, listed))
    }

    async fn report(&mut self, summary: &DetailedSummary) -> Result<(), Failure> {
        let notices = summary.completeness.iter().flat_map(describe_gaps).collect::<Vec<_>>();
        if self.session.get("trawl.partial") == Some("error")
            && summary.completeness.as_ref().is_some_and(|answer| answer.status == Status::Partial)
        {
            return Err(Failure::new("HV000", notices.join("; ")));
        }
        for notice in summary.warnings.iter().chain(&notices) {
            self.warn(notice).await?;
        }
        Ok(())
    }

    /// Without `values` it only describes the columns.
    pub(super) async fn ask_catalog(
        &mut self,
        sql: Option<String>,
        values: Option<Vec<Value>>,
    ) -> Result<(Vec<Column>, Spool), Failure> {
        let Some(sql) = sql else { return Ok(Default::default()) };
        self.session.has_queried |= values.is_some();
        let assignments = Arc::default();
        let facts = Facts {
            schema: self.service.schema(),
            views: self.service.view_shapes(),
            settings: self.session.all(),
            assignments: Arc::clone(&assignments),
        };
        let asked = self
            .service
            .work(PLANNING, move |deadline| pg_catalog::ask(&facts, &sql, values, deadline))
            .await;
        let answer = asked.map_err(|error| {
            Failure::from(error).with_detail("trawl imitates only a part of PostgreSQL's catalog.")
        })?;
        for (layer, name, value) in lock(&assignments).iter() {
            self.session.set(*layer, name, value.as_deref())?;
        }
        Ok(answer)
    }

    async fn control(&mut self, sql: &str) -> Result<Ran, Failure> {
        let words = words::split(sql);
        let tag = match self.session.run(&words[words.iter().take_while(|word| word.is(";")).count()..])? {
            Done::Tag(tag) => tag,
            Done::Warned(tag, warning) => self.warn(warning).await.map(|()| tag)?,
            Done::Deallocate(tag, name) => {
                (self.statements.retain(|known, _| name.as_ref().is_some_and(|name| name != known)), tag).1
            }
            Done::Shown(name, value) => {
                let mut rows = Rows::default();
                rows.push([ValueRef::Text(value.as_bytes())]);
                let columns = Some(vec![Column { name, kind: Kind::Text }]);
                let batches = Batches::new([spool_of(vec![Batch { part: 0, rows }]).await?]);
                return Ok(Ran { columns, batches, tag: Some("SHOW".to_owned()), listed: None });
            }
        };
        Ok(Ran { tag: Some(tag.to_owned()), ..Ran::default() })
    }
}

/// Fails unless the rows are what the client expects. A write has committed by now, and must not be repeated.
fn check_promise(
    promised: &Description,
    columns: &[Column],
    found: &[Found],
    is_read: bool,
) -> Result<(), Failure> {
    let has =
        |columns: &[Column], name: &str| columns.iter().any(|column| column.name.eq_ignore_ascii_case(name));
    // A write's columns were named by a guess, so only names that have changed places count.
    let is_changed = |(was, is): (&Column, &Column)| {
        !was.name.eq_ignore_ascii_case(&is.name)
            && (is_read || (has(columns, &was.name) && has(&promised.columns, &is.name)))
    };
    if promised.columns.len() != columns.len() || promised.columns.iter().zip(columns).any(is_changed) {
        return Err(if is_read {
            Failure::changed_result("The columns of a table have changed")
        } else {
            Failure::new(
                "42804",
                "the write has committed, but returns other columns than were described; name them",
            )
        });
    }
    let Some((column, _)) = promised.columns.iter().zip(found).find(|(column, found)| !found.fits(column))
    else {
        return Ok(());
    };
    let problem = format!(
        "column {} was described as {}, but has values of another type; CAST it AS REAL or AS TEXT",
        column.name,
        columns::type_of(column.kind)
    );
    Err(if is_read && promised.is_from_rows {
        Failure::changed_result(&format!("The {problem}"))
    } else {
        Failure::new("42804", format!("the {problem}"))
    })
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
            (!stale.is_empty()).then(|| format!("stale answer: used copies for {}", list(copied.collect()))),
        )
        .collect()
}
