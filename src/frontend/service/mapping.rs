//! The network's tables as users see them, and sharing a table under their names.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use trawl_model::{Collation, Column, Table, Value};
use trawl_sql::{
    Deadline, Mapping, PEER_COLUMN, Params, Sampled, Schema, name_likeness, nearest, quote_name,
};

use super::views::virtual_columns;
use super::{Service, Statement, table_owners};
use crate::driver::Batches;
use crate::frontend::api::{
    ColumnStatus, Difference, NetworkSchema, NetworkTable, NetworkView, OwnMapping, SchemaReport,
    ShareRequest, Suggestion,
};
use crate::frontend::error::Error;
use crate::transfer::suggestion::{SAMPLE_BYTES, SAMPLE_ROWS, suggest};

const TIMEOUT: Duration = Duration::from_secs(10);
/// Below this, no table of the network is pointed out unasked.
const LEAST_LIKENESS: f64 = 0.5;

impl Service {
    pub(crate) fn schema_report(&self) -> SchemaReport {
        let schema = self.schema();
        let owners = schema.table_owners().map(|declared| table_owners::describe(&declared.table, &schema));
        SchemaReport { schema: self.network_schema(), keys: self.keys().keys, table_owners: owners.collect() }
    }

    fn network_schema(&self) -> NetworkSchema {
        let (schema, mappings) = (self.schema(), self.driver.database.mappings());
        let everyone: BTreeSet<String> =
            self.driver.inspect(|node| node.catalog().members().map(|entry| entry.name.clone()).collect());
        let tables = schema.tables().map(|(table, owners)| {
            let variants = schema.variants(&table.name);
            let sharing: BTreeSet<String> = variants.iter().flat_map(|(_, names)| names.clone()).collect();
            let own = mappings.iter().find(|mapping| table.is_named(&mapping.table));
            NetworkTable {
                name: table.name.clone(),
                columns: table.columns.iter().map(declared).collect(),
                owners,
                differences: variants
                    .iter()
                    .filter_map(|(shape, names)| difference(table, shape, names))
                    .collect(),
                not_on: everyone
                    .difference(&sharing)
                    .filter(|owner| schema.may_share(owner, &table.name))
                    .cloned()
                    .collect(),
                mapping: own.map(|mapping| OwnMapping {
                    source: mapping.source.clone(),
                    columns: mapping
                        .columns
                        .iter()
                        .map(|(column, sql)| (column.name.clone(), sql.clone()))
                        .collect(),
                }),
            }
        });
        let view = |(Table { name, columns }, sql)| NetworkView {
            name,
            columns: columns.iter().map(declared).collect(),
            sql,
        };
        let named = self.virtual_definitions().into_iter().map(|view| NetworkView {
            name: view.table.name.clone(),
            columns: virtual_columns(&view),
            sql: view.sql.clone(),
        });
        let views = self.view_shapes().into_iter().map(view).chain(named).collect();
        NetworkSchema { tables: tables.collect(), views }
    }

    /// The request's own columns stand. The others stay as they are if the table is mapped already, and else are guessed.
    pub(crate) async fn suggest(&self, request: ShareRequest) -> Result<Suggestion, Error> {
        let source = self.own_table(&request.table).await?;
        let target = match &request.target {
            Some(name) => {
                check_name_is_free(&self.driver.database.shared(), &source.name, name)?;
                self.share_check()(name)?;
                self.network_table(name)?
            }
            None => self.likeliest_table(&source, 0.0).ok_or_else(|| {
                Error::NotFound(format!("no other owner shares a table; share {} as it is", source.name))
            })?,
        };
        let given = build_mapping(&source, &target, &request)?;
        let earlier = self.earlier_mapping(&given);
        let (network, database) = (self.sample_network(target).await?, Arc::clone(&self.driver.database));
        let suggest = move |budget: &Deadline| suggest(&database, source, &network, &given, earlier, budget);
        Ok(self.work(TIMEOUT, suggest).await?)
    }

    pub(super) async fn mapping_for(&self, request: &ShareRequest, target: &str) -> Result<Mapping, Error> {
        let mut mapping =
            build_mapping(&self.own_table(&request.table).await?, &self.network_table(target)?, request)?;
        // Left out, so that the other owners are told that it is lacking.
        mapping.columns.retain(|(_, expression)| !expression.eq_ignore_ascii_case("NULL"));
        if mapping.columns.is_empty() {
            return Err(Error::BadRequest(
                "a mapping needs at least one column; give one with --map".to_owned(),
            ));
        }
        Ok(mapping)
    }

    fn earlier_mapping(&self, Mapping { source, table, .. }: &Mapping) -> Option<Mapping> {
        let mappings = self.driver.database.mappings();
        mappings.iter().find(|earlier| earlier.source == *source && earlier.table == *table).cloned()
    }

    /// For a table that has just been shared as it is.
    pub(super) fn mapping_hint(&self, name: &str) -> Option<String> {
        let schema = self.schema();
        let own = self.driver.inspect(|node| {
            node.catalog().get(self.me)?.tables.iter().find(|table| table.is_named(name)).cloned()
        })?;
        let alike = match schema.variants(name) {
            [(_, owners)] if owners.len() == 1 => {
                self.likeliest_table(&Table { name: String::new(), ..own }, LEAST_LIKENESS)?
            }
            _ => schema.table(name).filter(|table| table.columns.len() > own.columns.len())?.clone(),
        };
        Some(format!(
            "{name} differs from the network's {0}; `trawl share {name} --as {0}` suggests how to share it as that",
            alike.name
        ))
    }

    async fn own_table(&self, name: &str) -> Result<Table, Error> {
        let (database, name) = (Arc::clone(&self.driver.database), name.to_owned());
        self.work(TIMEOUT, move |budget: &Deadline| match database.source(&name, budget)? {
            Some((table, _)) => Ok(table),
            None => Err(unknown("this peer has no table or view", &name, database.table_names(budget)?)),
        })
        .await
    }

    fn network_table(&self, name: &str) -> Result<Table, Error> {
        let schema = self.schema();
        schema.table(name).cloned().ok_or_else(|| unknown_table(name, &schema))
    }

    /// Among those that some other owner shares.
    fn likeliest_table(&self, own: &Table, least_likeness: f64) -> Option<Table> {
        let (schema, me) = (self.schema(), self.own_name());
        let is_foreign = |table: &&Table| {
            schema.variants(&table.name).iter().flat_map(|(_, names)| names).any(|name| *name != me)
        };
        let scored = schema
            .tables()
            .map(|(table, _)| table)
            .filter(is_foreign)
            .map(|table| (name_likeness(own, table), table));
        scored
            .filter(|(score, _)| *score >= least_likeness)
            .max_by(|a, b| a.0.total_cmp(&b.0))
            .map(|(_, table)| table.clone())
    }

    pub(crate) fn own_name(&self) -> String {
        self.driver.inspect(|node| node.catalog().name_of(self.me))
    }

    /// Of the other owners' columns and rows.
    async fn sample_network(&self, mut table: Table) -> Result<Sampled, Error> {
        let (schema, me) = (self.schema(), self.own_name());
        let others =
            schema.variants(&table.name).iter().filter(|(_, names)| names.iter().any(|name| *name != me));
        if others.clone().next().is_some() {
            table
                .columns
                .retain(|column| others.clone().any(|(shape, _)| shape.column(&column.name).is_some()));
        }
        let names: Vec<String> = table.columns.iter().map(|column| quote_name(&column.name)).collect();
        let sql = format!(
            "SELECT {} FROM {} WHERE {PEER_COLUMN} <> ? LIMIT {SAMPLE_ROWS}",
            names.join(", "),
            quote_name(&table.name)
        );
        let statement = Statement {
            sql,
            params: Params::Positional(vec![Value::text(me)]),
            fresh: false,
            timeout: TIMEOUT / 2,
        };
        let mut rows = Vec::new();
        let mut batches = Batches::new(self.select(statement).await?.table.unwrap_or_default().1);
        while let Some(batch) = batches.next().await? {
            rows.extend(
                batch.rows.iter().map(|row| row.map(|value| value.prefix(SAMPLE_BYTES).into()).collect()),
            );
        }
        Ok(Sampled { table, rows })
    }
}

/// Refuses to share `source` as `public` while another table of this peer's is shared under that name.
pub(super) fn check_name_is_free(shared: &[String], source: &str, public: &str) -> Result<(), Error> {
    if !source.eq_ignore_ascii_case(public) && shared.iter().any(|other| other.eq_ignore_ascii_case(public)) {
        return Err(Error::BadRequest(format!(
            "this peer shares a table {public} of its own; unshare that first"
        )));
    }
    Ok(())
}

fn build_mapping(source: &Table, target: &Table, request: &ShareRequest) -> Result<Mapping, Error> {
    if let Some(name) = request.columns.keys().find(|name| target.column(name).is_none()) {
        let names = target.columns.iter().map(|column| column.name.clone()).collect();
        return Err(unknown(&format!("the network's {} has no column", target.name), name, names));
    }
    let given = |column: &Column| {
        let (_, expression) =
            request.columns.iter().find(|(name, _)| column.name.eq_ignore_ascii_case(name))?;
        Some((column.clone(), expression.trim().to_owned()))
    };
    let mapping = Mapping {
        source: source.name.clone(),
        table: target.name.clone(),
        columns: target.columns.iter().filter_map(given).collect(),
    };
    mapping.check(source)?;
    Ok(mapping)
}

pub(super) fn unknown_table(name: &str, schema: &Schema) -> Error {
    unknown("no owner shares a table", name, schema.tables().map(|(table, _)| table.name.clone()).collect())
}

pub(super) fn unknown(complaint: &str, name: &str, known: Vec<String>) -> Error {
    let list = if known.is_empty() { "none".to_owned() } else { known.join(", ") };
    let remedy = nearest(name, known)
        .map_or_else(|| format!("there are {list}"), |meant| format!("did you mean {meant}?"));
    Error::BadRequest(format!("{complaint} named {name}; {remedy}"))
}

fn declared(column: &Column) -> ColumnStatus {
    let mut status = ColumnStatus::from(column);
    if column.collation != Collation::Binary {
        status.type_name = format!("{} COLLATE {}", status.type_name, column.collation.name());
    }
    status
}

fn difference(table: &Table, shape: &Table, owners: &[String]) -> Option<Difference> {
    let lacks: Vec<String> = table
        .columns
        .iter()
        .filter(|column| shape.column(&column.name).is_none())
        .map(|column| column.name.clone())
        .collect();
    let differs = |own: &&Column| {
        table
            .column(&own.name)
            .is_some_and(|usual| (usual.affinity, usual.collation) != (own.affinity, own.collation))
    };
    let declares: Vec<ColumnStatus> = shape.columns.iter().filter(differs).map(declared).collect();
    (!lacks.is_empty() || !declares.is_empty()).then(|| Difference {
        owners: owners.to_vec(),
        lacks,
        declares,
    })
}
