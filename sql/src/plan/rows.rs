//! Splits a `SELECT` without aggregates: owners filter, project, drop duplicates and keep their best rows.

use trawl_model::{Affinity, Collation, Column};

use super::expr::Expr;
use super::select::Select;
use super::{Merge, PARTIALS, Split, clause, partial_column};
use crate::exec::{Combine, SortKey};

/// `needed` is how many rows the answer can use, offset included.
pub(super) fn split(select: &Select<'_>, needed: Option<u64>) -> Option<Split> {
    let table = &select.source.table;
    let mut shipped: Vec<&Expr> = select.outputs.iter().collect();
    let mut order = Vec::new();
    for term in &select.order_by {
        let column = term.output.unwrap_or_else(|| {
            shipped.push(&term.expr);
            shipped.len() - 1
        });
        let (descending, nulls_first) = (term.descending, term.nulls_first);
        order.push(SortKey { column, collation: term.expr.collation(table)?, descending, nulls_first });
    }
    let collations: Vec<Collation> =
        shipped.iter().map(|expr| expr.collation(table)).collect::<Option<_>>()?;
    // Rows that differ only in a sort key count once in the answer, so an owner cannot tell how many to keep.
    let limit = needed.filter(|_| !select.distinct || shipped.len() == select.outputs.len());

    let distinct = if select.distinct { "DISTINCT " } else { "" };
    let order_by = |name: &dyn Fn(usize) -> String| {
        let terms = select.order_by.iter().zip(&order);
        clause("ORDER BY", terms.map(|(term, key)| name(key.column) + term.direction()))
    };
    let head =
        distinct.to_owned() + &shipped.iter().map(|expr| expr.sql(table)).collect::<Vec<_>>().join(", ");
    let tail = limit
        .map_or_else(String::new, |limit| format!("{} LIMIT {limit}", order_by(&|at| (at + 1).to_string())));

    let is_finished = !select.distinct && order.is_empty() && select.limit.is_none();
    let outputs = (0..select.outputs.len()).map(partial_column).collect::<Vec<_>>().join(", ");
    let merge = (!is_finished).then(|| Merge {
        columns: (collations.iter().enumerate())
            .map(|(at, &collation)| Column { name: partial_column(at), affinity: Affinity::Blob, collation })
            .collect(),
        sql: format!(
            "SELECT {distinct}{outputs} FROM {PARTIALS}{}{}",
            order_by(&partial_column),
            select.limit_clause()
        ),
        counted: None,
    });

    let used = shipped.iter().flat_map(|expr| expr.columns()).collect();
    let combine = Combine::Rows { distinct: select.distinct.then_some(collations), order, limit };
    Some(Split {
        fragment: select.source.fragment(&head, select.filter.as_ref(), &tail, used, combine),
        merge,
        ranked: None,
    })
}
