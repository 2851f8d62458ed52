//! Runs a stage that reads several tables on the owner's file.

use rusqlite::Connection;

use super::adapt::{Adaptation, Adapted, adaptation, copy_into};
use super::permit::Scope;
use super::tables::LocalTable;
use crate::base::{Deadline, Error};
use crate::exec::{JoinedTable, ScratchTable, Tables};

/// In place, the inputs are temporary tables afterwards. `find` gives the owner's table of some name, if it has one that counts.
pub(super) fn prepare<'a>(
    file: &Connection,
    (sql, tables): (&str, &Tables),
    find: impl Fn(&str) -> Option<&'a LocalTable>,
    owner: &str,
    deadline: &Deadline,
) -> Result<Adapted, Error> {
    let shared = tables.merged();
    let adapt = |joined: &JoinedTable| match find(&joined.table.name) {
        Some(local) => adaptation(&joined.table, &joined.hidden, local, owner),
        None => Ok(Adaptation::of_no_rows(&joined.table)),
    };
    let adaptations = shared.iter().map(adapt).collect::<Result<Vec<_>, _>>()?;
    let each = || shared.iter().map(|joined| &joined.table).zip(&adaptations);
    if adaptations.iter().any(|adaptation| adaptation.needs_copy) {
        let fill = |scratch: &Connection| {
            each().try_for_each(|(table, adaptation)| {
                copy_into(scratch, file, &adaptation.select, table, true)
            })?;
            tables.inputs.iter().try_for_each(|input| input.load(scratch))
        };
        return ScratchTable::with_tables(tables.names().collect(), deadline, fill).map(Adapted::Copied);
    }
    tables.inputs.iter().try_for_each(|input| input.load(file))?;
    let mut scope = Scope {
        own: tables.inputs.iter().map(|input| input.table.name.clone()).collect(),
        ..Scope::default()
    };
    let names = Vec::from_iter(tables.names());
    let names = Vec::from_iter(names.iter().map(String::as_str));
    let common = each().filter(|(_, adaptation)| !adaptation.is_same).map(|(table, adaptation)| {
        Ok(adaptation.common_table(&table.name, "", adaptation.needs_barrier(sql, &names)?, &mut scope))
    });
    let common: Vec<String> = common.collect::<Result<_, Error>>()?;
    let prefix = if common.is_empty() { String::new() } else { format!("WITH {} ", common.join(", ")) };
    Ok(Adapted::InPlace(prefix, scope))
}
