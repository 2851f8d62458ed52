//! Fills the peers' databases before they start.

use std::collections::BTreeMap;

use anyhow::Result;
use rusqlite::{Connection, OpenFlags};
use trawl_model::{Table, ValueRef};
use trawl_sql::{Database, Deadline, Error, Load, quote_name};

use super::{Member, Testnet};

/// One table, being written to every peer's database.
pub struct Dataset(Vec<Load>);

impl Dataset {
    pub fn create(testnet: &Testnet, table: &Table) -> Result<Self, Error> {
        let loads = testnet.members().iter().map(|member| {
            Database::create(&member.database())?;
            Database::open(&member.database(), member.name(), &[])?
                .load(table, &Deadline::new(std::time::Duration::ZERO))
        });
        loads.collect::<Result<_, _>>().map(Self)
    }

    /// Gives a row to the peer numbered `owner`, wrapping around.
    pub fn insert(&mut self, owner: usize, row: &[ValueRef<'_>]) -> Result<(), Error> {
        let count = self.0.len();
        self.0[owner % count].insert(row.iter().copied())
    }

    pub fn commit(self) -> Result<(), Error> {
        self.0.into_iter().try_for_each(Load::commit)
    }
}

impl Testnet {
    /// Each peer's number of rows, read from its file rather than through trawl.
    pub fn count_rows(&self, table: &str) -> Result<BTreeMap<String, u64>> {
        let count = |member: &Member| {
            let file = Connection::open_with_flags(member.database(), OpenFlags::SQLITE_OPEN_READ_ONLY)?;
            let rows: i64 =
                file.query_row(&format!("SELECT count(*) FROM {}", quote_name(table)), [], |row| row.get(0))?;
            Ok((member.name().to_owned(), rows as u64))
        };
        self.members().iter().map(count).collect()
    }
}

impl Member {
    /// Those in its file.
    pub(crate) fn tables(&self) -> Result<Vec<String>, Error> {
        Database::open(&self.database(), self.name(), &[])?
            .table_names(&Deadline::new(std::time::Duration::MAX))
    }
}
