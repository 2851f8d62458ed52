//! Splits a `SELECT` with aggregates: owners compute partial groups, and the coordinator merges them.
//!
//! Outside the aggregates nothing is rewritten. Owners send the columns of one row of each group, with their
//! types and collations, and the coordinator evaluates the original expressions on those.

use trawl_model::{Affinity, Collation, Column, Table};

use super::expr::{Aggregate, Expr, Function, Operator};
use super::select::{Select, ranked_by};
use super::source::Source;
use super::{Merge, PARTIALS, Split, clause, partial_column};
use crate::exec::{Combine, Fragment, Method, Slot};
use crate::syntax::GROUP_FUNCTION;

/// SQLite's limit on a function's arguments.
pub(super) const MAX_HASHED_COLUMNS: usize = 127;

/// The columns of a partial group, collected while the coordinator's half is written.
struct Partials<'a> {
    source: &'a Table,
    /// What an owner computes for each column.
    sql: Vec<String>,
    /// What goes into each column from one row. `None` for `count(*)`.
    inputs: Vec<Option<Expr>>,
    slots: Vec<Slot>,
    table: Table,
    /// Whether there is just one `DISTINCT` aggregate, and that is a count.
    counts_distinct: bool,
    /// The column whose values it counts, which is done before SQLite sees them.
    counted: Option<usize>,
    /// The expression being merged is inside a call that treats JSON differently from text.
    builds_json: bool,
}

pub(super) fn split(select: &Select<'_>) -> Option<Split> {
    let mut partials = Partials::new(&select.source.table);
    let mut distinct = select.upper_exprs().flat_map(Expr::parts).filter_map(|part| match part {
        Expr::Aggregate(aggregate) if aggregate.distinct => Some(aggregate),
        _ => None,
    });
    let first_distinct = distinct.next();
    partials.counts_distinct = first_distinct
        .is_some_and(|first| first.function == Function::Count && distinct.all(|other| other == first));
    let keys: Vec<usize> = select.group_by.iter().map(|key| partials.key(key)).collect::<Option<_>>()?;
    let outputs: Vec<String> =
        select.outputs.iter().map(|output| partials.merged_sql(output)).collect::<Option<_>>()?;
    let mut order_by = Vec::new();
    for term in &select.order_by {
        let sql = match term.output {
            Some(at) => (at + 1).to_string(),
            // A constant orders nothing, and a constant integer would be taken for an ordinal.
            None if term.expr.columns().next().is_none()
                && !term.expr.has_aggregate()
                && !term.expr.is_random() =>
            {
                continue;
            }
            None => partials.merged_sql(&term.expr)?,
        };
        order_by.push(sql + term.direction());
    }
    let having: Vec<String> =
        select.having.iter().map(|having| partials.merged_sql(having)).collect::<Option<_>>()?;
    let mut keys: Vec<String> = keys.into_iter().map(partial_column).collect();
    // Each group arrives as one row, so SQLite need not sort them twice.
    if !keys.is_empty() && !order_by.is_empty() && (first_distinct.is_none() || partials.counted.is_some()) {
        order_by.extend(std::mem::replace(&mut keys, vec!["rowid".to_owned()]));
    }
    let sql = format!(
        "SELECT {}{} FROM {PARTIALS}{}{}{}{}",
        if select.distinct { "DISTINCT " } else { "" },
        outputs.join(", "),
        clause("GROUP BY", keys),
        clause("HAVING", having),
        clause("ORDER BY", order_by),
        select.limit_clause(),
    );

    let fragment = partials.fragment(select);
    let first = select.order_by.first().filter(|_| !select.distinct && select.having.is_none());
    let ranked = ranked_by(first, first.map(|term| &term.expr), select.upper_exprs()).and_then(|aggregate| {
        let wanted = (&aggregate.input(), &aggregate.function.partial(Collation::Binary).1);
        partials.inputs.iter().zip(&partials.slots).position(|column| column == wanted)
    });
    let merge = Merge { columns: partials.table.columns, sql, counted: partials.counted };
    Some(Split { fragment, merge: Some(merge), ranked })
}

/// Has owners put each row that passes `filter` into a hash table.
pub(super) fn hashed(
    source: &Source,
    filter: Option<&Expr>,
    inputs: &[Option<Expr>],
    slots: Vec<Slot>,
) -> Fragment {
    let arguments: Vec<String> = inputs
        .iter()
        .map(|input| input.as_ref().map_or_else(|| "1".to_owned(), |input| input.sql(&source.table)))
        .collect();
    let (head, used) = (
        format!("{GROUP_FUNCTION}({})", arguments.join(", ")),
        inputs.iter().flatten().flat_map(Expr::columns),
    );
    Fragment {
        method: Method::Hashed,
        ..source.fragment(&head, filter, "", used.collect(), Combine::Groups(slots))
    }
}

pub(super) fn may_be_json(expr: &Expr) -> bool {
    let is_arrow = |part: &Expr| matches!(part, Expr::Apply(Operator::Infix("->"), _));
    expr.parts().any(is_arrow) || expr.calls().any(|name| name.starts_with("json"))
}

impl<'a> Partials<'a> {
    fn new(source: &'a Table) -> Self {
        let table = Table { name: PARTIALS.to_owned(), columns: Vec::new() };
        let (sql, inputs, slots) = Default::default();
        Self { source, sql, inputs, slots, table, counts_distinct: false, counted: None, builds_json: false }
    }

    /// Without keys SQLite sorts nothing, and has short cuts for `count(*)`, `min` and `max`.
    fn fragment(&self, select: &Select<'_>) -> Fragment {
        let (source, filter, slots) = (select.source, select.filter.as_ref(), self.slots.clone());
        if slots.iter().any(|slot| matches!(slot, Slot::Key(_))) && slots.len() <= MAX_HASHED_COLUMNS {
            return hashed(source, filter, &self.inputs, slots);
        }
        let column = |(input, slot): (&Option<Expr>, &Slot)| match (input, slot) {
            (_, Slot::Key(_) | Slot::Carried) => None,
            (None, _) => Some(None),
            (Some(Expr::Column(at)), _) => Some(Some(self.source.columns[*at].name.clone())),
            (Some(_), _) => None,
        };
        let method = self
            .inputs
            .iter()
            .zip(&slots)
            .map(column)
            .collect::<Option<_>>()
            .map_or(Method::Plain, Method::Totals);
        let used = self.inputs.iter().flatten().flat_map(Expr::columns).collect();
        Fragment {
            method,
            ..source.fragment(
                &self.sql.join(", "),
                filter,
                &self.owner_clauses(),
                used,
                Combine::Groups(slots),
            )
        }
    }

    fn owner_clauses(&self) -> String {
        let keys = self.slots.iter().zip(1..).filter(|(slot, _)| matches!(slot, Slot::Key(_)));
        match clause("GROUP BY", keys.map(|(_, ordinal): (_, usize)| ordinal.to_string())) {
            // An owner with no matching row must not offer its NULLs as the group's values.
            none if none.is_empty() && self.slots.contains(&Slot::Carried) => {
                " HAVING count(*) > 0".to_owned()
            }
            group_by => group_by,
        }
    }

    /// The position of the column that `sql` computes, which is added unless it is there.
    fn column(
        &mut self,
        (sql, input): (String, Option<Expr>),
        slot: Slot,
        affinity: Affinity,
        collation: Collation,
    ) -> usize {
        if let Some(at) = self.sql.iter().position(|known| *known == sql) {
            if slot != Slot::Carried {
                self.slots[at] = slot;
            }
            return at;
        }
        self.table.columns.push(Column { name: partial_column(self.sql.len()), affinity, collation });
        self.sql.push(sql);
        self.inputs.push(input);
        self.slots.push(slot);
        self.sql.len() - 1
    }

    fn value(&mut self, expr: &Expr, slot: fn(Collation) -> Slot) -> Option<usize> {
        let affinity =
            if let Expr::Column(at) = expr { self.source.columns[*at].affinity } else { Affinity::Blob };
        let collation = expr.collation(self.source)?;
        Some(self.column((expr.sql(self.source), Some(expr.clone())), slot(collation), affinity, collation))
    }

    fn key(&mut self, expr: &Expr) -> Option<usize> {
        if expr.is_random() { None } else { self.value(expr, Slot::Key) }
    }

    fn merged_sql(&mut self, expr: &Expr) -> Option<String> {
        Some(self.merged(expr)?.sql(&self.table))
    }

    /// `expr` over partial groups instead of rows.
    fn merged(&mut self, expr: &Expr) -> Option<Expr> {
        Some(match expr {
            Expr::Constant(_) => expr.clone(),
            Expr::Column(_) => Expr::Column(self.value(expr, |_| Slot::Carried)?),
            Expr::Apply(operator, operands) => {
                let outer = self.builds_json;
                self.builds_json |=
                    matches!(operator, Operator::Call(name) if name.starts_with("json") || name == "subtype");
                let operands = operands.iter().map(|operand| self.merged(operand)).collect::<Option<_>>()?;
                self.builds_json = outer;
                Expr::Apply(operator.clone(), operands)
            }
            Expr::Aggregate(aggregate) => {
                let merged = Expr::Constant(self.merged_aggregate(aggregate)?);
                // A COLLATE in the argument also applies to comparisons with the result.
                match &aggregate.argument {
                    Some(argument) if !argument.explicit_collations().is_empty() => {
                        merged.collated(argument.collation(self.source)?)
                    }
                    _ => merged,
                }
            }
        })
    }

    fn merged_aggregate(&mut self, aggregate: &Aggregate) -> Option<String> {
        let Aggregate { function, argument, distinct, filter } = aggregate;
        let collation =
            argument.as_ref().map_or(Some(Collation::Binary), |argument| argument.collation(self.source))?;
        let on_coordinator = match function {
            Function::Count | Function::Summary(_) if *distinct => {
                return self.merged_distinct(function.name(), aggregate);
            }
            Function::Count => "sum".to_owned(),
            Function::Summary(summary) => summary.merge_function(),
            // SQLite marks a value as JSON, and the mark would not survive the journey.
            _ if self.builds_json && argument.as_ref().is_some_and(may_be_json) => return None,
            Function::Min | Function::Max => function.name().to_owned(),
        };
        let (on_owner, slot) = function.partial(collation);

        let argument = argument.as_ref().map_or_else(|| "*".to_owned(), |argument| argument.sql(self.source));
        let filter =
            filter.as_ref().map_or_else(String::new, |f| format!(" FILTER (WHERE {})", f.sql(self.source)));
        let at = self.column(
            (format!("{on_owner}({argument}){filter}"), aggregate.input()),
            slot,
            Affinity::Blob,
            collation,
        );
        let merged = format!("{on_coordinator}({})", partial_column(at));
        Some(if slot == Slot::Count { format!("coalesce({merged}, 0)") } else { merged })
    }

    /// Distinct values cannot be counted apart, so owners group by them too and the coordinator counts.
    fn merged_distinct(&mut self, function: &str, aggregate: &Aggregate) -> Option<String> {
        let mut value = aggregate.input()?;
        if aggregate.filter.is_some() {
            value = value.collated(aggregate.argument.as_ref()?.collation(self.source)?);
        }
        if self.counts_distinct {
            // The parentheses keep it apart from any other use of the same value.
            let (sql, collation) = (format!("({})", value.sql(self.source)), value.collation(self.source)?);
            (!value.is_random()).then_some(())?;
            self.counted =
                Some(self.column((sql, Some(value)), Slot::Key(collation), Affinity::Blob, collation));
            return self.counted.map(|at| format!("coalesce(sum({}), 0)", partial_column(at)));
        }
        Some(format!("{function}(DISTINCT {})", partial_column(self.key(&value)?)))
    }
}
