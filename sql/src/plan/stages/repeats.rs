//! Warns of a join on ids that each owner has numbered by itself.

use std::collections::BTreeMap;

use trawl_model::{Collation, Value};

use crate::plan::expr::{Columns, Expr, Operator};
use crate::plan::tree::{Item, Names, Node, Relation, Select};
use crate::syntax::{PEER_COLUMN, ROW_ID_NAMES, quote_name};

/// How far an estimate of the rows may be off.
const MARGIN: f64 = 1.3;

/// How a column's values are spread over the owners, as far as samples show.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Spread {
    /// One owner has some value twice.
    Plural,
    Unique,
    /// Each owner has a value once, but several have it.
    Repeated,
}

impl Spread {
    /// From each owner's least and greatest value, and the rows of all.
    pub(super) fn of(is_unique_on_each: bool, least: &[Value], greatest: &[Value], rows: f64) -> Self {
        let has_twice = |values: &[Value]| {
            let mut known: Vec<_> = values
                .iter()
                .map(Value::as_ref)
                .filter(|value| *value != Value::text("NULL").as_ref())
                .collect();
            known.sort_by(|a, b| Collation::Binary.compare(*a, *b));
            known.windows(2).any(|pair| pair[0] == pair[1])
        };
        let integers = |values: &[Value]| -> Option<Vec<f64>> {
            values
                .iter()
                .map(|value| if let Value::Integer(integer) = value { Some(*integer as f64) } else { None })
                .collect()
        };
        // More rows than there are integers in their range, though each owner's fit into its own.
        let is_crowded = integers(least).zip(integers(greatest)).is_some_and(|(least, greatest)| {
            let apart: f64 =
                least.iter().zip(&greatest).map(|(least, greatest)| greatest - least + 1.0).sum();
            let together = greatest.into_iter().fold(f64::MIN, f64::max)
                - least.into_iter().fold(f64::MAX, f64::min)
                + 1.0;
            rows > MARGIN * together && (apart / MARGIN..apart * MARGIN).contains(&rows)
        });
        match is_unique_on_each {
            false => Self::Plural,
            true if has_twice(least) || has_twice(greatest) || is_crowded => Self::Repeated,
            true => Self::Unique,
        }
    }
}

/// The pairs of network tables' columns that are joined without a word about their owners.
pub(super) fn joins(names: &Names, select: &Select) -> Vec<(usize, usize)> {
    let items: BTreeMap<usize, &Item> = select.all_items().map(|item| (item.id, item)).collect();
    let item = |column: usize| items.get(&names.columns[column].item).copied();
    // The table's column that a derived table passes on.
    let origin = |mut column: usize| loop {
        let item = item(column)?;
        let Some(select) = item.derived() else {
            return names.peer_of(item).filter(|peer| *peer != column).map(|_| column);
        };
        column = select.blocks[0].outputs[item.columns.iter().position(|own| *own == column)?].as_column()?;
    };
    let mut joins = Vec::new();
    for block in select.all_blocks() {
        let is_restricted = |column: usize| {
            let homes = item(column).map(|item| names.homes_of_item(item)).unwrap_or_default();
            block.conditions().flat_map(Expr::columns).any(|own| homes.contains_key(&own))
        };
        let memberships = block.own_exprs().flat_map(Expr::parts).filter_map(|part| {
            let Expr::Apply(Operator::Subquery(_, select), operand) = part else { return None };
            operand.first()?.as_column().zip(select.only_block()?.outputs[0].as_column())
        });
        let equalities = block.conditions().filter_map(|condition| {
            let (a, b) = condition.as_infix("=").or(condition.as_infix("IS"))?;
            a.as_column().zip(b.as_column())
        });
        let is_across = |(a, b): &(usize, usize)| {
            names.columns[*a].item != names.columns[*b].item && !(is_restricted(*a) && is_restricted(*b))
        };
        joins.extend(
            equalities.chain(memberships).filter(is_across).filter_map(|(a, b)| origin(a).zip(origin(b))),
        );
    }
    joins
}

pub(super) fn warnings(
    names: &Names,
    select: &Select,
    joins: &[(usize, usize)],
    spreads: &BTreeMap<usize, Spread>,
) -> Vec<String> {
    let table = |column: usize| {
        select.all_items().find_map(|item| match item.relation {
            Relation::Network(source) if item.columns.contains(&column) => {
                Some(names.sources[source].table_name())
            }
            _ => None,
        })
    };
    let mut warnings = Vec::new();
    for (a, b) in joins {
        // Against a column that is unique everywhere, repeated values are just a foreign key's.
        let (id, other) = match [a, b].map(|column| spreads.get(column).copied()) {
            [Some(Spread::Repeated), Some(Spread::Repeated | Spread::Plural)] => (*a, *b),
            [Some(Spread::Plural), Some(Spread::Repeated)] => (*b, *a),
            _ => continue,
        };
        let [own, others] = [id, other].map(|column| plain(table(column).unwrap_or_default()));
        let is_row_id = [id, other].iter().any(|column| ROW_ID_NAMES.contains(&&*names.at(*column).name));
        let [id, other] = [(&own, id), (&others, other)]
            .map(|(table, column)| format!("{table}.{}", plain(&names.at(column).name)));
        let columns = if id == other { id.clone() } else { format!("{id} {other}") };
        let columns = if is_row_id {
            "TABLE.COLUMN...` and join on those columns rather than on `rowid".to_owned()
        } else {
            columns
        };
        let warning = format!(
            "{id} is unique on each owner but repeats across them, so joining it to {other} pairs different owners' rows; if \
             each owner's ids are its own, add AND {own}.{PEER_COLUMN} = {others}.{PEER_COLUMN}, or declare that once with \
             `trawl key add {columns}`"
        );
        warnings.extend((!warnings.contains(&warning)).then_some(warning));
    }
    warnings
}

fn plain(name: &str) -> String {
    if name.chars().all(|c| c == '_' || c.is_alphanumeric()) { name.to_owned() } else { quote_name(name) }
}
