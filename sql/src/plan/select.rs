//! A `SELECT` over one table, with every name, star, alias and ordinal resolved as SQLite would.

use sqlite3_parser::ast::{self, Literal, OneSelect, ResultColumn, SelectTable, UnaryOperator};
use trawl_model::{Collation, Value};

use super::expr::{Aggregate, Expr, Function};
use super::lower::{Scope, alias_name, without_parentheses};
use super::source::Source;
use crate::exec::ScratchDb;
use crate::sqlite::SumKind;
use crate::syntax::unquote;

pub(super) struct Select<'a> {
    pub(super) source: &'a Source,
    pub(super) distinct: bool,
    pub(super) outputs: Vec<Expr>,
    pub(super) filter: Option<Expr>,
    pub(super) group_by: Vec<Expr>,
    pub(super) having: Option<Expr>,
    pub(super) order_by: Vec<OrderTerm>,
    /// The SQL of the limit and of the offset.
    pub(super) limit: Option<(String, String)>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct OrderTerm {
    pub(super) expr: Expr,
    /// The result column that it is the same as.
    pub(super) output: Option<usize>,
    pub(super) descending: bool,
    pub(super) nulls_first: bool,
}

impl<'a> Select<'a> {
    /// `None` if the statement is anything more than that.
    pub(super) fn resolve(select: &ast::Select<'_>, sources: &'a [Source]) -> Option<Self> {
        let OneSelect::Select {
            distinctness,
            columns,
            from: Some(from),
            where_clause,
            group_by,
            having,
            window_clause: None,
        } = &select.body.select
        else {
            return None;
        };
        let SelectTable::Table(name, alias, _) = from.select? else { return None };
        if select.with.is_some() || select.body.compounds.is_some() || from.joins.is_some() {
            return None;
        }
        let source = sources.iter().find(|source| source.table.is_named(&unquote(name.name.0)))?;
        let mut scope = Scope::new(&source.table, alias.as_ref());
        scope.is_alone = true;
        let (aliases, outputs): (Vec<_>, Vec<_>) =
            result_columns(columns, source, &scope)?.into_iter().unzip();
        let named =
            aliases.iter().zip(&outputs).filter_map(|(alias, expr)| Some((alias.clone()?, expr.clone())));
        scope.aliases = named.collect();

        let group_term = |term| resolve_term(term, &mut |term| scope.lower(term), &outputs, &[]);
        let order_term = |term: &ast::SortedColumn<'_>| {
            let (expr, output) = resolve_term(&term.expr, &mut |term| scope.lower(term), &outputs, &aliases)?;
            Some(OrderTerm::new(term, expr, output))
        };
        let constant = |expr: Option<&ast::Expr<'_>>| match scope.lower_optional(expr)? {
            Some(expr) => (!expr.is_random()).then(|| expr.sql(&source.table)),
            None => Some("0".to_owned()),
        };
        Some(Self {
            source,
            distinct: *distinctness == Some(ast::Distinctness::Distinct),
            filter: scope.lower_optional(*where_clause)?,
            group_by: group_by
                .unwrap_or_default()
                .iter()
                .map(|term| Some(group_term(term)?.0))
                .collect::<Option<_>>()?,
            having: scope.lower_optional(*having)?,
            order_by: select.order_by.unwrap_or_default().iter().map(order_term).collect::<Option<_>>()?,
            limit: match select.limit {
                Some(limit) => Some((constant(Some(&limit.expr))?, constant(limit.offset.as_ref())?)),
                None => None,
            },
            outputs,
        })
    }

    pub(super) fn is_aggregate(&self) -> bool {
        !self.group_by.is_empty() || self.outputs.iter().any(Expr::has_aggregate)
    }

    /// Those that are evaluated on its groups.
    pub(super) fn upper_exprs(&self) -> impl Iterator<Item = &Expr> {
        self.outputs.iter().chain(&self.having).chain(self.order_by.iter().map(|term| &term.expr))
    }

    pub(super) fn limit_clause(&self) -> String {
        limit_clause(self.limit.as_ref())
    }
}

pub(super) fn limit_clause(limit: Option<&(String, String)>) -> String {
    limit.map_or_else(String::new, |(limit, offset)| format!(" LIMIT {limit} OFFSET {offset}"))
}

/// How many rows a limit and an offset can use together, if there is a bound.
pub(super) fn needed_rows(
    limit: Option<&(String, String)>,
    scratch: &ScratchDb,
    params: &[Value],
) -> Option<u64> {
    let (limit, offset) = limit?;
    match (scratch.evaluate(limit, params)?, scratch.evaluate(offset, params)?) {
        (Value::Integer(limit @ 0..), Value::Integer(offset)) => {
            Some(limit.saturating_add(offset.max(0)) as u64)
        }
        _ => None,
    }
}

impl OrderTerm {
    pub(super) fn new(term: &ast::SortedColumn<'_>, expr: Expr, output: Option<usize>) -> Self {
        let descending = term.order == Some(ast::SortOrder::Desc);
        let nulls_first = term.nulls.map_or(!descending, |nulls| nulls == ast::NullsOrder::First);
        Self { expr, output, descending, nulls_first }
    }

    /// The words that follow the term in an `ORDER BY`.
    pub(super) fn direction(&self) -> &'static str {
        match (self.descending, self.nulls_first) {
            (false, true) => "",
            (false, false) => " NULLS LAST",
            (true, false) => " DESC",
            (true, true) => " DESC NULLS FIRST",
        }
    }
}

fn result_columns(
    columns: &[ResultColumn<'_>],
    source: &Source,
    scope: &Scope<'_>,
) -> Option<Vec<(Option<String>, Expr)>> {
    let mut resolved = Vec::new();
    for column in columns {
        match column {
            ResultColumn::Expr(expr, alias) => {
                resolved.push((alias.as_ref().map(alias_name), scope.lower(expr)?))
            }
            ResultColumn::Star | ResultColumn::TableStar(_) => {
                let visible = source.visible_columns().iter().enumerate();
                resolved.extend(visible.map(|(at, column)| (Some(column.name.clone()), Expr::Column(at))));
            }
        }
    }
    Some(resolved)
}

/// A term of `GROUP BY` or `ORDER BY`: one of `aliases`, an ordinal, or else an expression. The first
/// two may carry a `COLLATE`.
pub(super) fn resolve_term<'e, 'b>(
    term: &'e ast::Expr<'b>,
    lower: &mut dyn FnMut(&'e ast::Expr<'b>) -> Option<Expr>,
    outputs: &[Expr],
    aliases: &[Option<String>],
) -> Option<(Expr, Option<usize>)> {
    let (mut core, mut collation) = (without_parentheses(term), None);
    while let ast::Expr::Collate(inner, name) = core {
        collation = collation.or(Some(Collation::from_name(&unquote(name))?));
        core = without_parentheses(inner);
    }
    let referred = match core {
        ast::Expr::Id(name) => {
            let name = unquote(name.0);
            aliases
                .iter()
                .position(|alias| alias.as_ref().is_some_and(|alias| alias.eq_ignore_ascii_case(&name)))
        }
        // Only plain ordinals are resolved here; SQLite also reads `0x2` or `- -2` as one.
        ast::Expr::Literal(Literal::Numeric(digits)) => Some(digits.parse::<usize>().ok()?.checked_sub(1)?),
        _ if is_signed_number(core) => return None,
        _ => None,
    };
    match (referred, collation) {
        (Some(at), None) => Some((outputs.get(at)?.clone(), Some(at))),
        (Some(at), Some(collation)) => Some((outputs.get(at)?.clone().collated(collation), None)),
        (None, _) => {
            let expr = lower(term)?;
            let output = outputs.iter().position(|output| *output == expr);
            Some((expr, output))
        }
    }
}

fn is_signed_number(expr: &ast::Expr<'_>) -> bool {
    match without_parentheses(expr) {
        ast::Expr::Unary(UnaryOperator::Positive | UnaryOperator::Negative, operand) => {
            is_signed_number(operand)
        }
        other => matches!(other, ast::Expr::Literal(Literal::Numeric(_))),
    }
}

/// The sum or count by which groups are sorted, if only the greatest are wanted and nothing else depends on the others.
pub(super) fn ranked_by<'e>(
    first: Option<&OrderTerm>,
    key: Option<&'e Expr>,
    mut all: impl Iterator<Item = &'e Expr>,
) -> Option<&'e Aggregate> {
    let (true, Some(Expr::Aggregate(aggregate))) =
        (first.is_some_and(|term| term.descending && !term.nulls_first), key)
    else {
        return None;
    };
    let adds_keys = |part: &Expr| matches!(part, Expr::Aggregate(own) if own.distinct);
    let adds_up =
        matches!(aggregate.function, Function::Count | Function::Summary(SumKind::Sum | SumKind::Total));
    (adds_up && !all.any(|expr| expr.has_window() || expr.parts().any(adds_keys))).then_some(aggregate)
}
