//! Has owners compute a cube's finest groups, if it is over one table and its aggregates can be merged.

use sqlite3_parser::Bump;
use trawl_model::{Affinity, Collation, Column, Table, Value};

use super::clauses::Clauses;
use super::rewrite::Respelled;
use crate::base::{Deadline, Error};
use crate::exec::{Cube, Dialect, Fragment, Measure, ScratchDb, Slot};
use crate::plan::expr::{Expr, Function};
use crate::plan::groups::{MAX_HASHED_COLUMNS, hashed, may_be_json};
use crate::plan::select::Select;
use crate::plan::source::Source;
use crate::plan::{Finish, Halves, Query, parse};
use crate::schema::Schema;
use crate::syntax::{Params, Tokens};

const GROUPS_TABLE: &str = "trawl_cube";

struct Finest {
    fragment: Fragment,
    filter: Option<Expr>,
    cube: Cube,
    /// The rest of the statement. It reads nothing but the cube's table.
    outer: String,
}

pub(in crate::plan) fn split<'a>(
    sql: &str,
    sources: &'a [Source],
    stage: &ScratchDb,
    params: &[Value],
    budget: &Deadline,
) -> Result<Option<Halves<'a>>, Error> {
    let Some(Finest { fragment, filter, cube, outer }) = finest(sql, sources, stage) else { return Ok(None) };
    let numbers = Tokens::of_statement(&outer)?
        .iter()
        .filter_map(|token| token.text.strip_prefix('?')?.parse().ok())
        .max();
    let params = Params::Positional(params.iter().take(numbers.unwrap_or(0)).cloned().collect());
    let schema = Schema::new([("", std::slice::from_ref(&cube.table))]);
    let outer = Query::new(&outer, &params, &schema, budget, true, Dialect::Strict)
        .map_err(super::explain_bare_column)?;
    let finish = Finish::Cube { cube, outer: Box::new(outer.plan) };
    Ok(Some(Halves { source: &sources[0], filter, fragment, finish, is_reusable: false }))
}

fn finest(sql: &str, sources: &[Source], stage: &ScratchDb) -> Option<Finest> {
    let (respelled, [source]) = (Respelled::last_of(sql, stage).ok()??, sources) else { return None };
    let (outer, finest) = (respelled.over(GROUPS_TABLE), respelled.select_set(u32::MAX));
    // Elsewhere the table's name may be another reading of it, or a CTE that hides it.
    let outer_tokens = Tokens::of_statement(&outer).ok()?;
    let is_read_again = outer_tokens.table_references().iter().any(|name| source.table.is_named(name));
    let is_hidden = outer_tokens.iter().zip(1..).any(|(token, next)| {
        source.table.is_named(&token.name())
            && ["as", "("]
                .iter()
                .any(|text| outer_tokens.get(next).is_some_and(|t| t.text.eq_ignore_ascii_case(text)))
    });
    let is_only_cube = Clauses::of_cubes(&outer_tokens).is_empty();
    (is_only_cube && !is_read_again && !is_hidden && stage.accepts(&finest)).then_some(())?;

    let arena = Bump::new();
    let select = Select::resolve(parse(&arena, &finest)?, sources)?;
    let (keys, aggregates) = select.outputs.split_last()?.1.split_at_checked(respelled.dimensions.len())?;
    let (mut inputs, mut slots, mut measures, mut kinds) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
    for key in keys {
        let collation = key.collation(&source.table).filter(|_| !may_be_json(key))?;
        inputs.push(Some(key.clone()));
        slots.push(Slot::Key(collation));
        kinds.push((key.affinity(&source.table), collation));
    }
    for aggregate in aggregates {
        let Expr::Aggregate(call) = aggregate else { return None };
        let collation = call
            .argument
            .as_ref()
            .map_or(Some(Collation::Binary), |argument| argument.collation(&source.table))?;
        slots.push(match call.function {
            // SQLite marks a value as JSON, and the mark would not survive the journey.
            Function::Min | Function::Max if call.argument.as_ref().is_some_and(may_be_json) => return None,
            Function::Min => Slot::Min(collation),
            Function::Max => Slot::Max(collation),
            _ if call.distinct => Slot::Key(collation),
            Function::Count => Slot::Count,
            Function::Summary(_) => Slot::Sum,
        });
        inputs.push(call.input());
        measures.push(if let Function::Summary(summary) = call.function {
            Measure::Summary(summary)
        } else {
            Measure::Plain
        });
        kinds.push((Affinity::Blob, aggregate.collation(&source.table)?));
    }
    kinds.push((Affinity::Integer, Collation::Binary));
    let columns = respelled.columns().zip(kinds).map(|(name, (affinity, collation))| Column {
        name,
        affinity,
        collation,
    });
    let table = Table { name: GROUPS_TABLE.to_owned(), columns: columns.collect() };
    let fragment = hashed(source, select.filter.as_ref(), &inputs, slots.clone());
    (slots.len() <= MAX_HASHED_COLUMNS && stage.accepts(&fragment.sql)).then_some(())?;
    Some(Finest {
        fragment,
        filter: select.filter,
        cube: Cube { slots, measures, sets: respelled.sets, table },
        outer,
    })
}
