//! Three ways to use a PostgreSQL server: one table, postgres_fdw over the shards,
//! and a scatter of partial aggregates to them. A shard is a schema, reached by a connection of its own.

use std::collections::HashMap;
use std::path::PathBuf;
use std::pin::pin;
use std::sync::atomic::AtomicBool;

use anyhow::Result;
use futures::future::try_join_all;
use tokio::runtime::{Builder, Runtime};
use tokio::time::timeout;
use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, NoTls, Row, Statement};

use super::cases::{Answer, Bound, Case, Field, sort};
use super::{COLUMNS, INDEXES, STOP_INTERVAL, Side, go_on, quoted_path};
use crate::launch::Postgres;

pub(super) const SETTINGS: &str =
    "shared_buffers=2GB work_mem=64MB autovacuum=off max_wal_size=8GB max_locks_per_transaction=1024";

/// Connections that each get every query, and whose answers are added up.
pub(super) struct Connections {
    runtime: Runtime,
    clients: Vec<Client>,
    prepared: HashMap<String, Vec<Statement>>,
}

impl Postgres {
    pub(super) fn connect(&self, schemas: impl IntoIterator<Item = String>) -> Result<Connections> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let connect = |schema: String| {
            let settings = format!("{}?options=--search_path%3D{schema}", self.url());
            let (client, connection) = runtime.block_on(tokio_postgres::connect(&settings, NoTls))?;
            runtime.spawn(connection);
            Ok(client)
        };
        let clients = schemas.into_iter().map(connect).collect::<Result<_>>()?;
        Ok(Connections { runtime, clients, prepared: HashMap::new() })
    }

    /// The schema `public` gets all of the `files`. With `is_sharded`, `shardN` gets one each, and `federated` is a
    /// view of those through postgres_fdw.
    pub(super) fn load(&self, files: &[PathBuf], is_sharded: bool, stop: &AtomicBool) -> Result<()> {
        let connection = self.connect(["public".to_owned()])?;
        let run = |sql: String| connection.execute(&sql, stop);
        let fill = |files: &[PathBuf]| {
            let copy = |file: &PathBuf| format!("COPY orders FROM {} CSV", quoted_path(file));
            run(format!(
                "CREATE TABLE orders({COLUMNS}); {}; {INDEXES}",
                files.iter().map(copy).collect::<Vec<_>>().join(";")
            ))
        };
        fill(files)?;
        run(format!(
            "CREATE EXTENSION postgres_fdw; CREATE SCHEMA federated;
             CREATE TABLE federated.orders({COLUMNS}, shard int) PARTITION BY LIST (shard)"
        ))?;
        for (shard, file) in files.iter().enumerate().filter(|_| is_sharded) {
            let Self { port, password, .. } = self;
            run(format!("CREATE SCHEMA shard{shard}; SET search_path = shard{shard}, public"))?;
            fill(std::slice::from_ref(file))?;
            run(format!(
                "ALTER TABLE orders ADD shard int DEFAULT {shard};
                 CREATE SERVER shard{shard} FOREIGN DATA WRAPPER postgres_fdw
                     OPTIONS (host '127.0.0.1', port '{port}', dbname 'postgres', async_capable 'true', fetch_size '10000');
                 CREATE USER MAPPING FOR bench SERVER shard{shard} OPTIONS (user 'bench', password '{password}');
                 CREATE FOREIGN TABLE federated.part{shard} PARTITION OF federated.orders FOR VALUES IN ({shard})
                     SERVER shard{shard} OPTIONS (schema_name 'shard{shard}', table_name 'orders')"
            ))?;
            run("VACUUM ANALYZE orders".to_owned())?;
        }
        run("VACUUM ANALYZE public.orders".to_owned())?;
        run("CHECKPOINT".to_owned())
    }
}

impl Connections {
    /// On the first.
    pub(super) fn execute(&self, sql: &str, stop: &AtomicBool) -> Result<()> {
        let mut work = pin!(self.clients[0].batch_execute(sql));
        loop {
            go_on(stop)?;
            if let Ok(result) = self.runtime.block_on(async { timeout(STOP_INTERVAL, &mut work).await }) {
                return Ok(result?);
            }
        }
    }
}

impl Side for Connections {
    fn can_run(&self, case: &Case<'_>) -> bool {
        self.clients.len() == 1 || case.keys.is_some()
    }

    fn ask(&mut self, case: &Case<'_>, bounds: &[Bound]) -> Result<Answer> {
        let Self { runtime, clients, prepared } = self;
        if !prepared.contains_key(case.sql) {
            prepared.insert(
                case.sql.to_owned(),
                runtime.block_on(try_join_all(clients.iter().map(|client| client.prepare(case.sql))))?,
            );
        }
        let params: Vec<&(dyn ToSql + Sync)> = (bounds.iter())
            .map(|bound| match bound {
                Bound::Integer(integer) => integer as &(dyn ToSql + Sync),
                Bound::Real(real) => real,
            })
            .collect();
        let queries = clients
            .iter()
            .zip(&prepared[case.sql])
            .map(|(client, statement)| client.query(statement, &params));
        let mut answer: Answer =
            runtime.block_on(try_join_all(queries))?.iter().flatten().map(fields).collect();
        if let Some(keys) = case.keys.filter(|_| clients.len() > 1) {
            sort(&mut answer);
            answer.dedup_by(|row, total| {
                row[..keys] == total[..keys] && (add(&mut total[keys..], &row[keys..]), true).1
            });
        }
        Ok(answer)
    }
}

fn add(totals: &mut [Field], more: &[Field]) {
    for (total, more) in totals.iter_mut().zip(more) {
        match (&mut *total, more) {
            (Field::Number(total), Field::Number(more)) => *total += more,
            (Field::Null, more) => *total = more.clone(),
            _ => {}
        }
    }
}

fn fields(row: &Row) -> Vec<Field> {
    let field = |at: usize| match row.columns()[at].type_().name() {
        "int8" => row.try_get(at).map_or(Field::Null, |integer: i64| Field::Number(integer as f64)),
        "int4" => row.try_get(at).map_or(Field::Null, |integer: i32| Field::Number(integer.into())),
        "float8" => row.try_get(at).map_or(Field::Null, Field::Number),
        _ => row.try_get(at).map_or(Field::Null, Field::parse),
    };
    (0..row.len()).map(field).collect()
}
