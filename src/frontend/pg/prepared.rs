//! Prepared statements. What a client has been told of one holds for as long as it exists.

use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use pgwire::api::Type;
use trawl_model::Value;
use trawl_sql::limits::SQL_BYTES;
use trawl_sql::{Schema, StatementKind, classify};

use super::columns::{self, Column, Found};
use super::connection::Connection;
use super::failure::Failure;
use super::inference::{Difference, Inferred, Kind, signature};
use super::sample::Content;
use super::words::{self, Word};
use super::{control, parameters, pg_catalog};
use crate::util::lock;

pub(super) const PLANNING: Duration = Duration::from_secs(5);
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
    pub(super) action: Action,
    pub(super) parameters: Vec<Parameter>,
    pub(super) differences: Vec<Difference>,
    /// Whether the client has named it, and so means to run it again.
    pub(super) is_named: bool,
    /// As far as they can be known beforehand. A write without `RETURNING` has none.
    columns: Vec<(String, Inferred)>,
    /// The tables that it was prepared for.
    schema: Weak<Schema>,
    description: Mutex<Option<Description>>,
}

pub(super) enum Action {
    Nothing,
    Control,
    /// `None` if the answer is known to be empty.
    Catalog(Option<String>),
    Read(String),
    Write(String),
}

pub(super) struct Parameter {
    /// The client's type for it, or else the one that the client is told.
    pub(super) described: Type,
    pub(super) is_declared: bool,
    pub(super) place: Inferred,
}

/// The columns that the client has been told of.
#[derive(Clone)]
pub(super) struct Description {
    pub(super) columns: Vec<Column>,
    /// Their types were chosen by the rows of one run, so preparing the statement again may give others.
    pub(super) is_from_rows: bool,
}

impl Action {
    fn of(words: &[Word<'_>], sql: String, schema: &Schema) -> Result<Self, Failure> {
        Ok(match words.iter().find(|word| !word.is(";")) {
            None => Self::Nothing,
            Some(first)
                if let Some((command, remedy)) =
                    UNSUPPORTED.iter().find(|(command, _)| first.is(command)) =>
            {
                return Err(Failure::unsupported(format!(
                    "trawl has no {}; {remedy}",
                    command.to_uppercase()
                )));
            }
            Some(first) if control::COMMANDS.iter().any(|command| first.is(command)) => Self::Control,
            _ if pg_catalog::is_meant(words, schema) => Self::Catalog(pg_catalog::translate(words)),
            _ if classify(&sql) == Ok(StatementKind::Write) => Self::Write(sql),
            _ => Self::Read(sql),
        })
    }
}

impl Prepared {
    fn new(
        original: String,
        declared: &[u32],
        is_named: bool,
        schema: &Arc<Schema>,
        own_name: &str,
    ) -> Result<Self, Failure> {
        let words = words::split(&original);
        let (sql, count) = words::rewrite(&original, &words);
        let given = |at: usize| {
            declared.get(at).and_then(|oid| Type::from_oid(*oid)).filter(|known| *known != Type::UNKNOWN)
        };
        let kinds: Vec<Kind> = (0..count.max(declared.len()))
            .map(|at| given(at).as_ref().map_or(Kind::Null, parameters::kind_of))
            .collect();
        let mut found = signature(&sql, &kinds, schema, own_name);
        let action = Action::of(&words, sql, schema)?;
        match (&action, &words[words.iter().take_while(|word| word.is(";")).count()..]) {
            (Action::Control, [first, name @ ..]) if first.is("show") => {
                found.columns = vec![(control::setting_name(name), Kind::Text.into())];
            }
            // The catalog's tables are not the network's, and its dialect is translated.
            (Action::Catalog(_), _) => {
                found.differences.clear();
                found
                    .parameters
                    .iter_mut()
                    .filter(|place| place.kind == Kind::Mixed)
                    .for_each(|place| *place = Inferred::default());
            }
            _ => {}
        }
        let parameter = |(at, place): (usize, Inferred)| {
            let inferred =
                if place.kind == Kind::Boolean { Type::BOOL } else { columns::type_of(place.kind) };
            Parameter { is_declared: given(at).is_some(), described: given(at).unwrap_or(inferred), place }
        };
        Ok(Self {
            parameters: found.parameters.into_iter().enumerate().map(parameter).collect(),
            original,
            action,
            differences: found.differences,
            is_named,
            columns: found.columns,
            schema: Arc::downgrade(schema),
            description: Mutex::default(),
        })
    }

    /// What it counts as, in bytes. A short text can have many parameters or columns.
    pub(super) fn size(&self) -> usize {
        self.original.len().max(4 * (self.parameters.len() + self.columns.len()))
    }

    /// Whether running it sooner than asked does no harm.
    pub(super) fn only_reads(&self) -> bool {
        matches!(self.action, Action::Read(_) | Action::Catalog(_))
    }

    pub(super) fn description(&self) -> Option<Description> {
        lock(&self.description).clone()
    }

    pub(super) fn set_description(&self, description: Description) {
        *lock(&self.description) = Some(description);
    }

    pub(super) fn named(&self, names: Vec<String>) -> Vec<Column> {
        let is_known = names.len() == self.columns.len();
        let kind = |at: usize| if is_known { self.columns[at].1.kind } else { Kind::Null };
        names.into_iter().enumerate().map(|(at, name)| Column { name, kind: kind(at) }).collect()
    }

    fn has_columns_of(&self, other: &Self) -> bool {
        let shape = |(name, inferred): &(String, Inferred)| {
            (name.to_ascii_lowercase(), columns::type_of(inferred.kind))
        };
        self.columns.iter().map(shape).eq(other.columns.iter().map(shape))
    }
}

impl Connection {
    /// `declared` has zero for a parameter whose type is left to the server.
    pub(super) async fn prepare(
        &self,
        original: &str,
        declared: Vec<u32>,
        is_named: bool,
    ) -> Result<Prepared, Failure> {
        if original.len() > SQL_BYTES {
            return Err(Failure::new(
                "54000",
                format!("a statement may take {} MiB; use parameters or an import", SQL_BYTES >> 20),
            ));
        }
        let (original, schema, own_name) =
            (original.to_owned(), self.service.schema(), self.service.own_name());
        self.service
            .work(PLANNING, move |_| Prepared::new(original, &declared, is_named, &schema, &own_name))
            .await
    }

    /// The statement, prepared again if the tables may have changed. It fails if its description no longer holds.
    pub(super) async fn revalidate(&mut self, name: &str) -> Result<Arc<Prepared>, Failure> {
        let old = self.statements.get(name).cloned();
        let old = old
            .ok_or_else(|| Failure::new("26000", format!("there is no prepared statement \"{name:.64}\"")))?;
        if old.schema.as_ptr() == Arc::as_ptr(&self.service.schema()) {
            return Ok(old);
        }
        self.samples.clear();
        let declared = old.parameters.iter().map(|old| if old.is_declared { old.described.oid() } else { 0 });
        let new = self.prepare(&old.original, declared.collect(), old.is_named).await?;
        if let Some(description) = old.description() {
            if !new.has_columns_of(&old) {
                // If a table or a column has gone, that is the better error.
                self.infer_columns(&new).await?;
                return Err(Failure::changed_result("The columns of a table have changed"));
            }
            let mut parameters = new.parameters.iter().zip(&old.parameters);
            if !description.is_from_rows && parameters.any(|(new, old)| new.described != old.described) {
                return Err(Failure::changed_result("The type of a parameter has changed with a table"));
            }
            new.set_description(description);
        }
        let new = Arc::new(new);
        self.statements.insert(name.to_owned(), Arc::clone(&new));
        Ok(new)
    }

    /// Without running the statement.
    pub(super) async fn describe(&mut self, prepared: &Prepared) -> Result<Description, Failure> {
        if let Some(description) = prepared.description() {
            return Ok(description);
        }
        let description = Description { columns: self.infer_columns(prepared).await?, is_from_rows: false };
        prepared.set_description(description.clone());
        Ok(description)
    }

    /// Has SQLite check the statement and name its columns.
    async fn infer_columns(&mut self, prepared: &Prepared) -> Result<Vec<Column>, Failure> {
        let names = match &prepared.action {
            Action::Catalog(sql) => return Ok(self.ask_catalog(sql.clone(), None).await?.0),
            Action::Read(sql) => {
                self.service
                    .column_names(self.statement(sql, vec![Value::Null; prepared.parameters.len()]))
                    .await?
            }
            _ => prepared.columns.iter().map(|(name, _)| name.clone()).collect(),
        };
        Ok(prepared.named(names))
    }

    /// A kind for a column that holds what this run has `found`, and is likely to hold what later runs will.
    pub(super) async fn lasting_kind(
        &mut self,
        prepared: &Prepared,
        at: usize,
        expected: Kind,
        found: &Found,
    ) -> Result<Kind, Failure> {
        let origin = prepared.columns.get(at).and_then(|(_, inferred)| inferred.origin.as_ref());
        Ok(match (expected, found.kind) {
            (_, Kind::Integer) if found.has_wide_integers => Kind::Integer,
            (Kind::Numeric | Kind::Untyped, Kind::Null | Kind::Integer) if let Some(origin) = origin => {
                match (self.content(origin).await?, expected) {
                    (Content::Booleans, _) | (Content::Integers, Kind::Untyped) => Kind::Integer,
                    // Numeric affinity stores a whole price as an integer.
                    (content, _) if content.is_numeric() || found.kind == Kind::Integer => Kind::Number,
                    (Content::Blobs, _) => Kind::Blob,
                    _ => Kind::Text,
                }
            }
            (Kind::Real | Kind::Number | Kind::Numeric | Kind::Untyped | Kind::Mixed, Kind::Integer) => {
                Kind::Number
            }
            (kind, Kind::Null) | (_, kind) => kind,
        })
    }
}
