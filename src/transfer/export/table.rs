//! A view's table in PostgreSQL. Each owner's rows change in one transaction with the record of how far they have come.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures::SinkExt;
use tokio::task::AbortHandle;
use tokio::time::timeout;
use tokio_postgres::{Client, Transaction};
use trawl_model::{PeerId, Row, ValueRef};
use trawl_sql::{Export, Exported, PEER_COLUMN, Projection, Spool, quote_name};

use super::connect::connect;
use super::types::{write_field, write_row};
use crate::disk::{Target, Type};
use crate::driver::Batches;
use crate::transfer::import::Error;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// A wait for a lock ends in an error, so that it can be reported.
const LOCK_TIMEOUT: &str = "SET lock_timeout = '3s'";
/// The table's readers queue behind a change to it that waits.
const ALTER_LOCK_TIMEOUT: &str = "SET LOCAL lock_timeout = '200ms'";
/// The last six are PostgreSQL's.
const OWN_COLUMNS: [&str; 10] =
    ["_owner", "_key", PEER_COLUMN, "_misfits", "tableoid", "ctid", "xmin", "xmax", "cmin", "cmax"];
const PROGRESS: &str = "CREATE TABLE IF NOT EXISTS trawl_copies(
    view text, owner bigint, _peer text NOT NULL, whole boolean NOT NULL, as_of timestamptz NOT NULL, rows bigint NOT NULL,
    lacks bigint NOT NULL, mark bigint NOT NULL, digest bigint NOT NULL, PRIMARY KEY (view, owner))";

/// Dropping it closes the connection.
pub(super) struct Session<'a> {
    target: &'a Target,
    client: Client,
    connection: AbortHandle,
}

/// What the table has of one owner, and under which name.
pub(super) type Held = BTreeMap<PeerId, (Exported, String)>;

impl Target {
    /// `found` is the result of the view's [typing](Projection::typing).
    pub(crate) fn new(url: String, view: &Projection, found: &[Spool]) -> Result<Self, Error> {
        let mut seen = vec![[false; 4]; view.table.columns.len()];
        for batch in found.iter().flat_map(Spool::batches) {
            for row in batch?.rows.iter() {
                for (seen, kinds) in seen.iter_mut().zip(row) {
                    let ValueRef::Text(kinds) = kinds else { continue };
                    let has = |kind: &str| String::from_utf8_lossy(kinds).contains(kind);
                    seen.iter_mut()
                        .zip(["integer", "real", "text", "blob"])
                        .for_each(|(seen, kind)| *seen |= has(kind));
                }
            }
        }
        // PostgreSQL reads a name without quotes as lower case.
        let columns = view.table.columns.iter().zip(seen);
        let columns: Vec<_> = columns
            .map(|(column, seen)| (column.name.to_ascii_lowercase(), Type::choose(column.affinity, seen)))
            .collect();
        if let Some((name, _)) = columns.iter().find(|(name, _)| OWN_COLUMNS.contains(&name.as_str())) {
            return Err(Error::Input(format!(
                "the table in PostgreSQL needs the name {name} for itself; leave that column out"
            )));
        }
        Ok(Self { view: view.id, name: view.name.to_ascii_lowercase(), url, columns })
    }

    /// Fails if there is such a table, which may be somebody else's.
    pub(crate) async fn create(&self) -> Result<()> {
        let session = self.connect().await?;
        let created =
            timeout(CONNECT_TIMEOUT, session.create()).await.context("PostgreSQL did not answer in time")?;
        created.context(
            "cannot make the view's table in PostgreSQL, which needs a free name and the right to create it",
        )
    }

    pub(super) async fn connect(&self) -> Result<Session<'_>> {
        let (client, connection) = timeout(CONNECT_TIMEOUT, connect(&self.url))
            .await
            .context("PostgreSQL did not answer in time")??;
        let session = Session { target: self, client, connection };
        timeout(CONNECT_TIMEOUT, session.client.batch_execute(LOCK_TIMEOUT))
            .await
            .context("PostgreSQL did not answer in time")??;
        Ok(session)
    }

    /// Marks the table as this view's.
    fn comment(&self) -> String {
        format!("trawl view {:016x}", self.view.0)
    }
}

impl Session<'_> {
    async fn create(&self) -> Result<()> {
        let encoding: String = self.client.query_one("SHOW server_encoding", &[]).await?.try_get(0)?;
        ensure!(
            ["UTF8", "SQL_ASCII"].contains(&&*encoding),
            "the database's encoding is {encoding}, which cannot hold all text; use one in UTF8"
        );
        let (Target { name, columns, .. }, comment) = (self.target, self.target.comment());
        let columns: String =
            columns.iter().map(|(name, kind)| format!("{} {}, ", quote_name(name), kind.name())).collect();
        let (table, text) = (quote_name(name), name.replace('\'', "''"));
        let script = format!(
            "{PROGRESS}; CREATE TABLE {table}({columns}_misfits jsonb, _peer text NOT NULL, _owner bigint NOT NULL, _key bigint NOT NULL,
             PRIMARY KEY (_owner, _key)); COMMENT ON TABLE {table} IS '{comment}'; DELETE FROM trawl_copies WHERE view = '{text}'"
        );
        Ok(self.client.batch_execute(&script).await?)
    }

    async fn is_there(&self) -> Result<bool> {
        let sql = "SELECT obj_description(to_regclass($1), 'pg_class')";
        let comment: Option<String> =
            self.client.query_one(sql, &[&quote_name(&self.target.name)]).await?.try_get(0)?;
        Ok(comment == Some(self.target.comment()))
    }

    /// Makes the table again if it has gone.
    pub(super) async fn restore(&self) -> Result<()> {
        if self.is_there().await? { Ok(()) } else { self.create().await }
    }

    /// PostgreSQL refuses to delete from a published table that has none. Release 0.1.0 made its tables with a plain
    /// index instead, which the primary key replaces. An identity that the user has chosen stays.
    pub(super) async fn add_replica_identity(&mut self) -> Result<()> {
        let table = quote_name(&self.target.name);
        let lacks_one = "SELECT relreplident = 'd' AND NOT EXISTS (SELECT FROM pg_index WHERE indrelid = oid AND indisprimary)
                         FROM pg_class WHERE oid = to_regclass($1)";
        if !self.client.query_one(lacks_one, &[&table]).await?.try_get::<_, bool>(0)? {
            return Ok(());
        }
        let transaction = self.client.transaction().await?;
        // Only others can have repeated a key. Without those rows the owner's do not add up, and are loaded again.
        let script = format!(
            "{ALTER_LOCK_TIMEOUT}; ALTER TABLE {table} REPLICA IDENTITY FULL;
             DELETE FROM {table} WHERE (_owner, _key) IN (SELECT _owner, _key FROM {table} GROUP BY 1, 2 HAVING count(*) > 1);
             ALTER TABLE {table} ADD PRIMARY KEY (_owner, _key), REPLICA IDENTITY DEFAULT"
        );
        transaction.batch_execute(&script).await?;
        let replaced = "SELECT indexrelid::regclass::text FROM pg_index WHERE indrelid = to_regclass($1) AND NOT indisunique
                        AND pg_get_indexdef(indexrelid) LIKE '%_idx% USING btree (_owner, _key)'";
        for index in transaction.query(replaced, &[&table]).await? {
            transaction.batch_execute(&format!("DROP INDEX {}", index.try_get::<_, &str>(0)?)).await?;
        }
        Ok(transaction.commit().await?)
    }

    /// An owner whose rows do not add up is given as having none.
    pub(super) async fn count(&self) -> Result<Held> {
        let sql = format!(
            "SELECT coalesce(owner, _owner), lacks, mark, digest, _peer FROM (SELECT * FROM trawl_copies WHERE view = $1) AS said
             FULL JOIN (SELECT _owner, count(*) FROM {} GROUP BY 1) AS found ON owner = _owner AND rows = count
             WHERE owner IS NULL OR rows = coalesce(count, 0)",
            quote_name(&self.target.name)
        );
        let mut held = Held::new();
        for row in self.client.query(&sql, &[&self.target.name]).await? {
            let number =
                |at: usize| row.try_get::<_, Option<i64>>(at).map(|number| number.unwrap_or(0) as u64);
            let exported = Exported { low_watermark: number(1)?, checkpoint: number(2)?, digest: number(3)? };
            let entry = held
                .entry(PeerId(number(0)?))
                .or_insert((exported, row.try_get::<_, Option<String>>(4)?.unwrap_or_default()));
            if exported.checkpoint == 0 {
                *entry = Default::default();
            }
        }
        Ok(held)
    }

    pub(super) fn is_closed(&self) -> bool {
        self.client.is_closed()
    }

    /// Says whether the table had the rows that were to go. If not, nothing has changed.
    pub(super) async fn apply(&mut self, owner: PeerId, name: &str, export: Export) -> Result<bool> {
        let (target, transaction, id) = (self.target, self.client.transaction().await?, owner.0 as i64);
        let table = quote_name(&target.name);
        if export.is_fresh {
            transaction.execute(&format!("DELETE FROM {table} WHERE _owner = $1"), &[&id]).await?;
        }
        let mut deleted = Batches::new([export.deleted]);
        while let Some(batch) = deleted.next().await? {
            let keys: Vec<i64> = batch.rows.iter().map(|mut row| key(&mut row)).collect();
            let sql = format!("DELETE FROM {table} WHERE _owner = $1 AND _key = ANY($2)");
            if transaction.execute(&sql, &[&id, &keys]).await? != keys.len() as u64 {
                return Ok(false);
            }
        }
        copy_in(&transaction, target, (id, name), export.inserted).await?;
        let (progress, Exported { low_watermark: lacks, checkpoint: mark, digest }) =
            (export.progress, export.progress.into());
        let [as_of, rows, lacks, mark, digest] =
            [progress.checkpoint.as_of.0, progress.rows, lacks, mark, digest].map(|number| number as i64);
        transaction
            .execute("DELETE FROM trawl_copies WHERE view = $1 AND owner = $2", &[&target.name, &id])
            .await?;
        let record =
            "INSERT INTO trawl_copies VALUES ($1, $2, $3, $4, to_timestamp($5::bigint), $6, $7, $8, $9)";
        transaction
            .execute(
                record,
                &[&target.name, &id, &name, &progress.is_whole(), &as_of, &rows, &lacks, &mark, &digest],
            )
            .await?;
        Ok(transaction.commit().await.map(|()| true)?)
    }

    pub(super) async fn remove(&mut self, owner: PeerId) -> Result<()> {
        let (name, transaction, id) = (&self.target.name, self.client.transaction().await?, owner.0 as i64);
        transaction.execute(&format!("DELETE FROM {} WHERE _owner = $1", quote_name(name)), &[&id]).await?;
        transaction.execute("DELETE FROM trawl_copies WHERE view = $1 AND owner = $2", &[name, &id]).await?;
        Ok(transaction.commit().await?)
    }

    /// Leaves alone a table of that name that is not this view's.
    pub(super) async fn drop_table(&mut self) -> Result<()> {
        if self.is_there().await? {
            let (name, transaction) = (&self.target.name, self.client.transaction().await?);
            transaction.execute(&format!("DROP TABLE {}", quote_name(name)), &[]).await?;
            transaction.execute("DELETE FROM trawl_copies WHERE view = $1", &[name]).await?;
            transaction.commit().await?;
        }
        Ok(())
    }
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        self.connection.abort();
    }
}

async fn copy_in(
    transaction: &Transaction<'_>,
    target: &Target,
    (owner, name): (i64, &str),
    rows: Spool,
) -> Result<()> {
    let columns: String = target.columns.iter().map(|(name, _)| quote_name(name) + ", ").collect();
    let sql = format!("COPY {}(_owner, _key, _peer, {columns}_misfits) FROM STDIN", quote_name(&target.name));
    let mut sink = std::pin::pin!(transaction.copy_in::<_, axum::body::Bytes>(&sql).await?);
    let mut batches = Batches::new([rows]);
    while let Some(batch) = batches.next().await? {
        let mut lines = String::new();
        for mut row in batch.rows.iter() {
            lines += &format!("{owner}\t{}\t", key(&mut row));
            write_field(&mut lines, Some(name), '\t');
            write_row(&mut lines, &target.columns, row);
        }
        sink.send(lines.into()).await?;
    }
    Ok(sink.finish().await.map(drop)?)
}

fn key(row: &mut Row<'_>) -> i64 {
    if let Some(ValueRef::Integer(key)) = row.next() { key } else { 0 }
}
