//! The aggregate that groups an owner's rows inside SQLite's scan, in place of SQLite's sort.

use std::sync::{Arc, Mutex};

use rusqlite::Connection;
use rusqlite::functions::{Aggregate, Context, FunctionFlags};
use rusqlite::types::Null;

use super::groups::{Groups, Slot};
use super::spool::Spool;
use crate::base::{Error, lock};
use crate::sqlite::from_sqlite;
use crate::syntax::GROUP_FUNCTION;

/// One connection's way to hand a table to the aggregate, and to get it back.
#[derive(Clone)]
pub(crate) struct Grouping(Arc<Mutex<Option<Work>>>);

struct Work {
    groups: Groups,
    part: u32,
    spool: Spool,
    trouble: Option<Error>,
}

impl Grouping {
    pub(crate) fn register(connection: &Connection) -> Result<Self, Error> {
        let (grouping, flags) =
            (Self(Arc::default()), FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_DIRECTONLY);
        connection.create_aggregate_function(GROUP_FUNCTION, -1, flags, grouping.clone())?;
        Ok(grouping)
    }

    /// Appends the groups that the aggregate forms while `run` runs a statement.
    pub(super) fn collect(
        &self,
        slots: &[Slot],
        part: u32,
        spool: &mut Spool,
        run: impl FnOnce() -> Result<(), Error>,
    ) -> Result<(), Error> {
        *lock(&self.0) =
            Some(Work { groups: Groups::new(slots), part, spool: std::mem::take(spool), trouble: None });
        let result = run();
        let Some(mut work) = lock(&self.0).take() else { return result.and(Err(Error::malformed_rows())) };
        work.trouble.map_or(result, Err)?;
        *spool = work.spool;
        work.groups.spill(part, spool)
    }
}

impl Aggregate<Work, Null> for Grouping {
    fn init(&self, context: &mut Context<'_>) -> rusqlite::Result<Work> {
        let work = lock(&self.0).take_if(|work| work.groups.width() == context.len());
        work.ok_or_else(|| {
            rusqlite::Error::UserFunctionError(format!("{GROUP_FUNCTION} is for trawl's own use").into())
        })
    }

    fn step(&self, context: &mut Context<'_>, work: &mut Work) -> rusqlite::Result<()> {
        work.groups.add(|at| from_sqlite(context.get_raw(at)));
        if work.groups.is_full()
            && let Err(error) = work.groups.spill(work.part, &mut work.spool)
        {
            return Err(rusqlite::Error::UserFunctionError(work.trouble.insert(error).to_string().into()));
        }
        Ok(())
    }

    fn finalize(&self, _: &mut Context<'_>, work: Option<Work>) -> rusqlite::Result<Null> {
        if work.is_some() {
            *lock(&self.0) = work;
        }
        Ok(Null)
    }
}
