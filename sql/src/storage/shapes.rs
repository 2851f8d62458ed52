//! Remembers the shared tables' shapes from one connection to the next, since reading them takes longer than a small scan.

use std::sync::Mutex;

use rusqlite::Connection;

use super::shares::Shares;
use super::tables::{LocalTable, describe_shares};
use crate::base::Error;
use crate::schema::TableWarning;

type Shapes = (Vec<LocalTable>, Vec<TableWarning>);
/// The file's `CREATE` statements, in its own encoding. Its schema version would not do: another file may have the same.
type Definitions = Vec<Option<Vec<u8>>>;

#[derive(Default)]
pub(super) struct ShapeCache(Mutex<Option<(Definitions, Shares, Shapes)>>);

impl ShapeCache {
    /// The connection must be in a transaction.
    pub(super) fn describe(&self, connection: &Connection, shares: &Shares) -> Result<Shapes, Error> {
        let mut statement = connection.prepare("SELECT CAST(sql AS BLOB) FROM sqlite_schema")?;
        let definitions: Definitions =
            statement.query_map([], |row| row.get(0))?.collect::<Result<_, _>>()?;
        // The network's thread may come here, and must not wait for a thread of low priority.
        if let Ok(Some((known, known_shares, shapes))) = self.0.try_lock().as_deref()
            && (known, known_shares) == (&definitions, shares)
        {
            return Ok(shapes.clone());
        }
        let shapes = describe_shares(connection, shares)?;
        if let Ok(mut last) = self.0.try_lock() {
            *last = Some((definitions, shares.clone(), shapes.clone()));
        }
        Ok(shapes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_file_with_the_same_schema_version_is_described_afresh() {
        let (cache, shares) =
            (ShapeCache::default(), Shares { tables: ["t".to_owned()].into(), ..Shares::default() });
        for (encoding, column) in [("UTF-8", "a"), ("UTF-8", "a"), ("UTF-8", "b"), ("UTF-16", "b")] {
            let file = Connection::open_in_memory().unwrap();
            file.execute_batch(&format!("PRAGMA encoding = '{encoding}'; CREATE TABLE t({column})")).unwrap();
            let (tables, _) = cache.describe(&file, &shares).unwrap();
            assert_eq!((&*tables[0].table.columns[0].name, tables[0].is_utf8), (column, encoding == "UTF-8"));
        }
    }
}
