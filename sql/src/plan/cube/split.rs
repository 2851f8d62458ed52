//! Has owners compute a cube's base cuboid, if it is over one table and its aggregates can be merged.

use sqlite3_parser::Bump;
use trawl_model::{Affinity, Collation, Column, Table, Value};

use super::clauses::Clauses;
use super::rewrite::Rewritten;
use crate::base::{Deadline, Error};
use crate::exec::{Cube, Dialect, Fragment, Measure, ScratchDb, Slot};
use crate::plan::expr::{Expr, Function};
use crate::plan::groups::{MAX_HASHED_COLUMNS, hashed, may_be_json};
use crate::plan::select::Select;
use crate::plan::source::Source;
use crate::plan::staged::highest_parameter;
use crate::plan::{Finish, Options, Query, SplitPlan, Strategy, parse};
use crate::schema::Schema;
use crate::syntax::{Params, Tokens};

const GROUPS_TABLE: &str = "trawl_cube";

struct BaseCuboid {
    fragment: Fragment,
    filter: Option<Expr>,
    cube: Cube,
    /// The rest of the statement. It reads nothing but the cube's table.
    outer: String,
}

pub(in crate::plan) fn split<'a>(
    sql: &str,
    sources: &'a [Source],
    scratch: &ScratchDb,
    params: &[Value],
    deadline: &Deadline,
) -> Result<Option<SplitPlan<'a>>, Error> {
    let Some(BaseCuboid { fragment, filter, cube, outer }) = base_cuboid(sql, sources, scratch) else {
        return Ok(None);
    };
    let params = Params::Positional(params.iter().take(highest_parameter(&outer)?).cloned().collect());
    let schema = Schema::new([("", std::slice::from_ref(&cube.table))]);
    let options = Options { strategy: Strategy::OneStage, ..Options::default() };
    let outer = Query::new(&outer, &params, &schema, deadline, options, Dialect::Strict)
        .map_err(super::explain_bare_column)?;
    let finish = Finish::Cube { cube, outer: Box::new(outer.plan) };
    Ok(Some(SplitPlan { source: &sources[0], filter, fragment, finish, is_reusable: false, top: None }))
}

fn base_cuboid(sql: &str, sources: &[Source], scratch: &ScratchDb) -> Option<BaseCuboid> {
    let (rewritten, [source]) = (Rewritten::last_of(sql, scratch).ok()??, sources) else { return None };
    let (outer, base_cuboid) = (rewritten.over(GROUPS_TABLE), rewritten.select_set(u32::MAX));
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
    (is_only_cube && !is_read_again && !is_hidden && scratch.accepts(&base_cuboid)).then_some(())?;

    let arena = Bump::new();
    let select = Select::resolve(parse(&arena, &base_cuboid)?, sources)?;
    let (keys, aggregates) = select.outputs.split_last()?.1.split_at_checked(rewritten.dimensions.len())?;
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
    let columns = rewritten.columns().zip(kinds).map(|(name, (affinity, collation))| Column {
        name,
        affinity,
        collation,
    });
    let table = Table { name: GROUPS_TABLE.to_owned(), columns: columns.collect() };
    let fragment = hashed(source, select.filter.as_ref(), &inputs, slots.clone());
    (slots.len() <= MAX_HASHED_COLUMNS && scratch.accepts(&fragment.sql)).then_some(())?;
    Some(BaseCuboid {
        fragment,
        filter: select.filter,
        cube: Cube { slots, measures, sets: rewritten.sets, table },
        outer,
    })
}
