//! A temporary table with the shape of an owner's, so that a scan can run on rows from elsewhere.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use rusqlite::config::DbConfig;
use rusqlite::{Connection, OpenFlags, Statement};
use trawl_model::{Table, Value, ValueRef};

use super::fragment::{check_is_plain_select, guard, run};
use super::grouping::Grouping;
use super::scan::{Fragment, Scan};
use super::spool::Spool;
use crate::base::{Deadline, Error};
use crate::sqlite::{bind, connect, fix_time, insert_sql, table_definition};

pub(crate) struct ScratchTable {
    connection: Connection,
    grouping: Grouping,
}

/// Fills a [`ScratchTable`].
pub(crate) struct Inserter<'a>(Statement<'a>);

impl ScratchTable {
    pub(crate) fn new(
        table: &Table,
        deadline: &Deadline,
        fill: impl FnOnce(&mut Inserter<'_>) -> Result<(), Error>,
    ) -> Result<Self, Error> {
        Self::with_tables([table.name.clone()].into(), deadline, |connection| {
            fill(&mut Inserter::create(connection, table)?)
        })
    }

    /// `fill` creates the tables of these names.
    pub(crate) fn with_tables(
        names: Arc<[String]>,
        deadline: &Deadline,
        fill: impl FnOnce(&Connection) -> Result<(), Error>,
    ) -> Result<Self, Error> {
        let mut connection = connect(Path::new(""), OpenFlags::SQLITE_OPEN_READ_WRITE)?;
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_DQS_DML, false)?;
        deadline.enforce(&mut connection)?;
        connection.execute_batch("BEGIN")?;
        fill(&connection)?;
        guard(&mut connection, Arc::new(AtomicBool::new(true)), names, |_| false)?;
        Ok(Self { grouping: Grouping::register(&connection)?, connection })
    }

    pub(crate) fn scan(&self, scan: &Scan) -> Result<Spool, Error> {
        let (mut spool, _time) = (Spool::default(), fix_time(scan.now));
        for (part, fragment) in (0..).zip(&scan.fragments) {
            self.run(fragment, &scan.params, part, &mut spool)?;
        }
        Ok(spool)
    }

    pub(crate) fn run(
        &self,
        fragment: &Fragment,
        params: &[Value],
        part: u32,
        spool: &mut Spool,
    ) -> Result<(), Error> {
        check_is_plain_select(&fragment.sql)?;
        run((&self.connection, &self.grouping), "", fragment, params, part, spool)
    }
}

impl<'a> Inserter<'a> {
    pub(crate) fn create(connection: &'a Connection, table: &Table) -> Result<Self, Error> {
        connection.execute_batch(&format!("CREATE TABLE {}", table_definition(table)))?;
        Ok(Self(connection.prepare(&insert_sql(&table.name, &table.columns))?))
    }

    /// Values beyond the table's columns are ignored.
    pub(crate) fn insert<'v>(&mut self, values: impl IntoIterator<Item = ValueRef<'v>>) -> Result<(), Error> {
        bind(&mut self.0, values)?;
        Ok(self.0.raw_execute().map(drop)?)
    }
}
