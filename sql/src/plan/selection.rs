//! Reduces a filter to a [`Selection`]. What cannot be expressed is left out, which only widens it.

use trawl_model::{Affinity, Value};

use super::expr::{Expr, Operator};
use super::source::Source;
use crate::base::Number;
use crate::base::limits::VIEW_SQL_BYTES;
use crate::exec::ScratchDb;
use crate::predicate::{Accepts, Comparison, Condition, Selection};
use crate::syntax::{literal, parameter_size};

/// Comparisons in one condition, and constants evaluated for one table.
const MAX_COMPARISONS: usize = 512;
/// A longer constant is not worth sending to every owner twice.
const MAX_VALUE_BYTES: usize = 1024;

struct Reducer<'a> {
    source: &'a Source,
    scratch: &'a ScratchDb,
    params: &'a [Value],
    constants: usize,
    is_whole: bool,
}

pub(super) fn of(source: &Source, filter: Option<&Expr>, scratch: &ScratchDb, params: &[Value]) -> Selection {
    let mut selection =
        with_terms(Reducer { source, scratch, params, constants: 0, is_whole: true }, filter, VIEW_SQL_BYTES);
    if let Some(view) = source.view.as_ref().map(|view| view.selection().clone()) {
        selection.conditions.extend(view.conditions);
        selection.terms.extend(view.terms);
        (selection.table, selection.is_whole_filter) =
            (view.table, selection.is_whole_filter && view.is_whole_filter);
    }
    selection
}

/// The conditions and the terms together are exactly the filter.
pub(super) fn of_view(source: &Source, filter: Option<&Expr>, scratch: &ScratchDb) -> Selection {
    with_terms(Reducer { source, scratch, params: &[], constants: 0, is_whole: true }, filter, usize::MAX)
}

/// `room` is for the SQL of the terms that cannot be reduced.
fn with_terms(mut reducer: Reducer<'_>, filter: Option<&Expr>, mut room: usize) -> Selection {
    let (table, mut pending) = (&reducer.source.table, Vec::from_iter(filter));
    let mut selection = Selection {
        table: table.name.clone(),
        conditions: Vec::new(),
        terms: Vec::new(),
        is_whole_filter: true,
    };
    while let Some(term) = pending.pop() {
        if let Expr::Apply(Operator::Infix("AND"), operands) = term {
            pending.extend(operands.iter().rev());
            continue;
        }
        selection.conditions.extend(reducer.conditions(term, true));
        if !std::mem::replace(&mut reducer.is_whole, true) {
            selection.is_whole_filter = false;
            let sql = with_values(term, reducer.params).map(|term| term.sql(table));
            selection.terms.extend(sql.filter(|sql| sql.len() <= room).inspect(|sql| room -= sql.len()));
        }
    }
    selection
}

/// `None` if a parameter's value is too long to spell out, or cannot be.
fn with_values(expr: &Expr, params: &[Value]) -> Option<Expr> {
    Some(match expr {
        Expr::Constant(text) if let Some(number) = text.strip_prefix('?') => {
            let value = params.get(number.parse::<usize>().ok()?.checked_sub(1)?)?;
            Expr::Constant(literal(Some(value).filter(|value| parameter_size(value) <= MAX_VALUE_BYTES)?)?)
        }
        Expr::Apply(operator, operands) => Expr::Apply(
            operator.clone(),
            operands.iter().map(|operand| with_values(operand, params)).collect::<Option<_>>()?,
        ),
        other => other.clone(),
    })
}

impl Reducer<'_> {
    /// What holds for every row on which `expr` is `wanted`, rather than the opposite or NULL.
    fn conditions(&mut self, expr: &Expr, wanted: bool) -> Vec<Condition> {
        self.reduce(expr, wanted).unwrap_or_else(|| {
            self.is_whole = false;
            Vec::new()
        })
    }

    fn reduce(&mut self, expr: &Expr, wanted: bool) -> Option<Vec<Condition>> {
        let Expr::Apply(operator, operands) = expr else { return None };
        let null = Expr::Constant("NULL".to_owned());
        let (parts, is_conjunction) = match (operator, operands.as_slice()) {
            (Operator::Prefix("NOT"), [inner]) => return self.reduce(inner, !wanted),
            (Operator::Infix(word @ ("AND" | "OR")), [left, right]) => (
                vec![self.conditions(left, wanted), self.conditions(right, wanted)],
                (*word == "AND") == wanted,
            ),
            (Operator::Infix(word), [left, right]) => return self.compare(left, word, right, wanted),
            (Operator::Postfix(word), [column]) => {
                return self.compare(column, "IS", &null, wanted == (*word == "ISNULL"));
            }
            (Operator::Ternary(word, "AND"), [column, low, high]) => {
                let inside = wanted == (*word == "BETWEEN");
                (
                    vec![self.compare(column, ">=", low, inside)?, self.compare(column, "<=", high, inside)?],
                    inside,
                )
            }
            (Operator::In(word), [column @ Expr::Column(_), items @ ..]) => {
                let inside = wanted == (*word == "IN");
                (
                    items
                        .iter()
                        .map(|item| self.compare(column, "=", item, inside))
                        .collect::<Option<_>>()?,
                    !inside,
                )
            }
            _ => return None,
        };
        if is_conjunction {
            return Some(parts.concat());
        }
        let alternatives: Condition =
            parts.into_iter().map(multiply_out).collect::<Option<Vec<_>>>()?.concat();
        (size(&alternatives) <= MAX_COMPARISONS).then(|| vec![alternatives])
    }

    fn compare(&mut self, left: &Expr, word: &str, right: &Expr, wanted: bool) -> Option<Vec<Condition>> {
        let (at, constant, is_mirrored) = match (left, right) {
            (Expr::Column(at), constant) => (*at, constant, false),
            (constant, Expr::Column(at)) => (*at, constant, true),
            _ => return None,
        };
        let (less, equal, greater) = match word {
            "<" => (true, false, false),
            "<=" => (true, true, false),
            "=" | "IS" => (false, true, false),
            ">=" => (false, true, true),
            ">" => (false, false, true),
            "<>" | "IS NOT" => (true, false, true),
            _ => return None,
        };
        // `IS TRUE` is no comparison.
        if word.starts_with("IS")
            && matches!(constant, Expr::Constant(text) if ["true", "false"].contains(&&*text.to_lowercase()))
        {
            return None;
        }
        let column = &self.source.table.columns[at];
        let value = self.constant(constant, column.affinity)?;
        let (less, greater) = if is_mirrored { (greater, less) } else { (less, greater) };
        let [less, equal, greater] = [less, equal, greater].map(|accepted| accepted == wanted);
        let null = match (word.starts_with("IS"), &value) {
            (true, Value::Null) => equal,
            (true, _) => less,
            // Comparing with NULL is neither true nor false, so no row passes.
            (false, Value::Null) => return Some(vec![Condition::new()]),
            (false, _) => false,
        };
        let accepts = Accepts { less, equal, greater, null };
        Some(vec![vec![vec![Comparison {
            column: column.name.clone(),
            collation: column.collation,
            value,
            accepts,
        }]]])
    }

    /// The value that SQLite compares a column of this type with.
    fn constant(&mut self, expr: &Expr, affinity: Affinity) -> Option<Value> {
        // A CAST or a COLLATE changes how the column's side is compared, too.
        let has_own_rules =
            matches!(expr, Expr::Apply(Operator::Cast(_), _)) || !expr.explicit_collations().is_empty();
        self.constants += 1;
        if has_own_rules
            || expr.columns().next().is_some()
            || expr.is_random()
            || self.constants > MAX_COMPARISONS
        {
            return None;
        }
        let sql = expr.sql(&self.source.table);
        let value = self.scratch.evaluate(&sql, self.params)?;
        match (&value, Number::exactly(value.as_ref())) {
            (Value::Text(bytes) | Value::Blob(bytes), _) if bytes.len() > MAX_VALUE_BYTES => None,
            // SQLite does the converting, since an index must agree with it to the last bit.
            (Value::Text(_), Some(_)) if affinity.is_numeric() => {
                self.scratch.evaluate(&format!("({sql}) + 0"), self.params)
            }
            (_, Some(_)) if affinity == Affinity::Text => {
                self.scratch.evaluate(&format!("CAST(({sql}) AS TEXT)"), self.params)
            }
            _ => Some(value),
        }
    }
}

/// Several conditions as one, unless that would be too long.
fn multiply_out(conditions: Vec<Condition>) -> Option<Condition> {
    conditions.into_iter().try_fold(vec![Vec::new()], |product: Condition, condition| {
        let grown = size(&product) * condition.len() + size(&condition) * product.len();
        let pairs =
            product.iter().flat_map(|left| condition.iter().map(move |right| [&left[..], right].concat()));
        (grown <= MAX_COMPARISONS).then(|| pairs.collect())
    })
}

fn size(condition: &Condition) -> usize {
    condition.iter().map(|alternative| alternative.len().max(1)).sum()
}
