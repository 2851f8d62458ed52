//! Pairs a value with its owner where SQL has room for only one value, as in `count(DISTINCT)`.

use rusqlite::Connection;
use rusqlite::functions::FunctionFlags;
use trawl_model::{Collation, ValueRef};

use super::from_sqlite;
use crate::syntax::PAIR_FUNCTION;

pub(super) fn register(connection: &Connection) -> rusqlite::Result<()> {
    let flags = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_DETERMINISTIC;
    connection.create_scalar_function(PAIR_FUNCTION, 3, flags, |context| {
        let [owner, value] = [0, 1].map(|at| from_sqlite(context.get_raw(at)));
        let collation = context.get_raw(2).as_str().ok().and_then(Collation::from_name).unwrap_or_default();
        let mut pair = Vec::new();
        Collation::Binary.write_key(owner, &mut pair);
        collation.write_key(value, &mut pair);
        Ok((value != ValueRef::Null).then_some(pair))
    })
}
