//! `CUBE`, `ROLLUP`, `GROUPING SETS` and `GROUPING()`, which SQLite lacks.
//!
//! A `SELECT` that has them is rewritten as a plain one over a table of its groups: a column for each
//! expression that is grouped by, one for each aggregate, and one for the grouping set. That table is
//! computed as a [`Cube`](crate::exec::Cube) if owners can do the grouping, and otherwise by one `SELECT` for
//! each set, on gathered rows.

mod clauses;
mod lift;
mod rewrite;
mod sets;
mod split;

use sqlite3_parser::dialect::TokenType::TK_STRING;

use clauses::Clauses;
use rewrite::Rewritten;
pub(super) use split::split;

use crate::base::Error;
use crate::base::limits::{GATHERED_GROUPING_SETS, MIB, SQL_BYTES};
use crate::exec::ScratchDb;
use crate::syntax::Tokens;

/// Cubes in one statement.
const MAX_CUBES: usize = 32;

/// One statement in SQLite's own grammar, with the same columns and parameters. It fails if the text is past a limit.
pub fn without_grouping_sets(sql: &str) -> Result<String, Error> {
    Ok(flattened(&Tokens::of_statement(sql)?)?.unwrap_or_else(|| sql.to_owned()))
}

/// The same statement with an ordinary `GROUP BY` in the place of each cube, or `None` if it has none.
/// It reads the same rows, and its columns have the same names.
pub(super) fn flattened(tokens: &Tokens<'_>) -> Result<Option<String>, Error> {
    let cubes = Clauses::of_cubes(tokens);
    if cubes.len() > MAX_CUBES {
        return Err(Error::Limit(format!(
            "a statement may have {MAX_CUBES} GROUP BY clauses with grouping sets"
        )));
    }
    let mut edits = Vec::new();
    for cube in &cubes {
        edits.extend(sets::parse(tokens, cube)?.flattening);
    }
    Ok((!cubes.is_empty()).then(|| tokens.rewrite(edits)))
}

/// The statement in SQLite's own dialect, to be run on gathered rows. It must be valid once [`flattened`].
pub(super) fn expanded(sql: &str, scratch: &ScratchDb) -> Result<String, Error> {
    let mut sql = sql.to_owned();
    for _ in 0..MAX_CUBES {
        // The last has none inside it.
        let Some(cube) = Rewritten::last_of(&sql, scratch)? else { break };
        if cube.sets.len() > GATHERED_GROUPING_SETS {
            return Err(Error::Limit(format!(
                "a GROUP BY may have {GATHERED_GROUPING_SETS} grouping sets if its rows must be gathered, as for a join \
                 or group_concat, and this one has {}; list those you need in GROUPING SETS",
                cube.sets.len()
            )));
        }
        sql = cube.over_each_set().ok_or_else(|| {
            Error::Limit(format!(
                "spelled out for each grouping set, the statement takes over {} MiB; use fewer sets",
                SQL_BYTES / MIB
            ))
        })?;
    }
    scratch.check_rewritten(&sql).map_err(explain_bare_column)?;
    Ok(sql)
}

/// The rewritten statement has names of its own, which the user's must not hide.
pub(super) fn check_names(tokens: &Tokens<'_>) -> Result<(), Error> {
    let own = tokens.iter().find(|token| {
        token.kind != TK_STRING && lift::OWN_NAMES.iter().any(|own| token.name().starts_with(own))
    });
    own.map_or(Ok(()), |token| {
        Err(Error::Sql(format!("with grouping sets, the name {} is trawl's own; choose another", token.text)))
    })
}

fn explain_bare_column(error: Error) -> Error {
    match &error {
        Error::Sql(message) => message.strip_prefix("no such column: ").map_or(error.clone(), bare_column),
        _ => error,
    }
}

fn bare_column(name: &str) -> Error {
    Error::Sql(format!(
        "{} cannot stand here: with grouping sets, a column must be grouped by or be inside an aggregate, and no \
         subquery or ON can read it or its alias",
        name.split(" - ").next().unwrap_or(name)
    ))
}
