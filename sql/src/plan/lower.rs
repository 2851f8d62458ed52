//! From the parser's tree to [`Expr`]. Whatever is not plainly understood yields `None`, and is then left to
//! SQLite on the coordinator.

use std::cell::Cell;

use sqlite3_parser::ast::{self, LikeOperator, Literal, UnaryOperator};
use trawl_model::{Collation, Table};

use super::expr::{Aggregate, Expr, Function, Operator};
use super::normalize::TIME_FUNCTIONS;
use crate::sqlite::{SumKind, is_portable_function};
use crate::syntax::unquote;

/// Aliases are expanded at each use, so a short statement could otherwise grow without bound.
const MAX_NODES: usize = 1_000_000;

/// The names that an expression can see.
pub(super) struct Scope<'a> {
    table: &'a Table,
    /// What the table is called in this `FROM` clause.
    qualifier: String,
    /// Columns whose bare name may mean another table's, through `USING` or `NATURAL`.
    pub(super) contested: Vec<String>,
    /// Result columns by alias. A table's column of the same name comes first.
    pub(super) aliases: Vec<(String, Expr)>,
    /// Whether a name that is not found can only be `TRUE` or `FALSE`, as no other table is in sight.
    pub(super) is_alone: bool,
    nodes: Cell<usize>,
}

pub(super) fn alias_name(alias: &ast::As<'_>) -> String {
    let (ast::As::As(name) | ast::As::Elided(name)) = alias;
    unquote(name.0)
}

pub(super) fn without_parentheses<'e, 'b>(mut expr: &'e ast::Expr<'b>) -> &'e ast::Expr<'b> {
    while let ast::Expr::Parenthesized(inner) = expr
        && let [only] = inner.as_slice()
    {
        expr = only;
    }
    expr
}

impl<'a> Scope<'a> {
    pub(super) fn new(table: &'a Table, alias: Option<&ast::As<'_>>) -> Self {
        let qualifier = alias.map_or_else(|| table.name.clone(), alias_name);
        Self {
            table,
            qualifier,
            contested: Vec::new(),
            aliases: Vec::new(),
            is_alone: false,
            nodes: Cell::new(0),
        }
    }

    pub(super) fn lower(&self, expr: &ast::Expr<'_>) -> Option<Expr> {
        use ast::Expr as Ast;
        self.count_nodes(1)?;
        match without_parentheses(expr) {
            Ast::Id(name) => self.bare_name(name.0),
            Ast::Qualified(table, name) | Ast::DoublyQualified(_, table, name) => self
                .column(&unquote(name.0))
                .filter(|_| unquote(table.0).eq_ignore_ascii_case(&self.qualifier)),
            Ast::FunctionCall { name, distinctness, args, order_by: None, filter_over } => {
                let distinct = *distinctness == Some(ast::Distinctness::Distinct);
                self.call(name.0, args.unwrap_or_default(), distinct, filter_over.as_ref())
            }
            Ast::FunctionCallStar { name, filter_over } => {
                self.call(name.0, &[], false, filter_over.as_ref())
            }
            other => lower_operation(other, &mut |operand| self.lower(operand)),
        }
    }

    pub(super) fn lower_optional(&self, expr: Option<&ast::Expr<'_>>) -> Option<Option<Expr>> {
        expr.map_or(Some(None), |expr| self.lower(expr).map(Some))
    }

    fn count_nodes(&self, more: usize) -> Option<()> {
        self.nodes.set(self.nodes.get() + more);
        (self.nodes.get() <= MAX_NODES).then_some(())
    }

    fn column(&self, name: &str) -> Option<Expr> {
        self.table.columns.iter().position(|column| column.name.eq_ignore_ascii_case(name)).map(Expr::Column)
    }

    fn bare_name(&self, text: &str) -> Option<Expr> {
        let name = unquote(text);
        if self.contested.iter().any(|contested| contested.eq_ignore_ascii_case(&name)) {
            return None;
        }
        if let Some(column) = self.column(&name) {
            return Some(column);
        }
        if let Some((_, aliased)) = self.aliases.iter().find(|(alias, _)| alias.eq_ignore_ascii_case(&name)) {
            return self.count_nodes(aliased.parts().count()).map(|()| aliased.clone());
        }
        let is_truth = text.eq_ignore_ascii_case("true") || text.eq_ignore_ascii_case("false");
        (is_truth && self.is_alone).then(|| Expr::Constant(text.to_owned()))
    }

    fn call(
        &self,
        name: &str,
        arguments: &[ast::Expr<'_>],
        distinct: bool,
        tail: Option<&ast::FunctionTail<'_>>,
    ) -> Option<Expr> {
        if tail.is_some_and(|tail| tail.over_clause.is_some()) {
            return None;
        }
        let name = unquote(name).to_ascii_lowercase();
        let Some(function) = splittable_aggregate(&name, arguments.len()) else {
            let call = apply(&mut |argument| self.lower(argument), Operator::Call(name), arguments)?;
            return is_portable_call(&call).then_some(call);
        };
        let argument = self.lower_optional(arguments.first())?;
        let filter = self.lower_optional(tail.and_then(|tail| tail.filter_clause))?;
        Some(Expr::Aggregate(Box::new(Aggregate { function, argument, distinct, filter })))
    }
}

/// Lowers a literal or an operator, with `lower` for its operands.
pub(super) fn lower_operation<'e, 'b>(
    expr: &'e ast::Expr<'b>,
    lower: &mut dyn FnMut(&'e ast::Expr<'b>) -> Option<Expr>,
) -> Option<Expr> {
    use ast::Expr as Ast;
    let negatable = |not: &bool, yes, no| if *not { no } else { yes };
    match expr {
        Ast::Literal(Literal::Numeric(text) | Literal::String(text)) => {
            Some(Expr::Constant(text.to_string()))
        }
        Ast::Literal(Literal::Blob(hex)) => Some(Expr::Constant(format!("X'{hex}'"))),
        Ast::Literal(Literal::Null) => Some(Expr::Constant("NULL".to_owned())),
        Ast::Variable(number) => Some(Expr::Constant(format!("?{}", number.parse::<u32>().ok()?))),
        Ast::Unary(operator, operand) => apply(lower, Operator::Prefix(prefix(*operator)), [*operand]),
        Ast::Binary(left, operator, right) => {
            apply(lower, Operator::Infix(infix(*operator)), [*left, *right])
        }
        Ast::IsNull(operand) => apply(lower, Operator::Postfix("ISNULL"), [*operand]),
        Ast::NotNull(operand) => apply(lower, Operator::Postfix("NOTNULL"), [*operand]),
        Ast::Between { lhs, not, start, end } => apply(
            lower,
            Operator::Ternary(negatable(not, "BETWEEN", "NOT BETWEEN"), "AND"),
            [*lhs, *start, *end],
        ),
        Ast::Like { lhs, not, op, rhs, escape } => {
            let word = match op {
                LikeOperator::Like => negatable(not, "LIKE", "NOT LIKE"),
                LikeOperator::Glob => negatable(not, "GLOB", "NOT GLOB"),
                LikeOperator::Match | LikeOperator::Regexp => return None,
            };
            let operator =
                if escape.is_some() { Operator::Ternary(word, "ESCAPE") } else { Operator::Infix(word) };
            apply(lower, operator, [*lhs, *rhs].into_iter().chain(*escape))
        }
        Ast::InList { lhs, not, rhs } => {
            let operands = [*lhs].into_iter().chain(rhs.unwrap_or_default());
            apply(lower, Operator::In(negatable(not, "IN", "NOT IN")), operands)
        }
        Ast::Case { base, when_then_pairs, else_expr } => {
            let arms = when_then_pairs.iter().flat_map(|(when, then)| [when, then]);
            apply(
                lower,
                Operator::Case { has_base: base.is_some() },
                base.iter().copied().chain(arms).chain(*else_expr),
            )
        }
        Ast::Cast { expr, type_name } => {
            apply(lower, Operator::Cast(type_name.as_ref()?.name.to_owned()), [*expr])
        }
        Ast::Collate(operand, name) => Some(lower(operand)?.collated(Collation::from_name(&unquote(name))?)),
        Ast::Parenthesized(items) => apply(lower, Operator::Row, items.iter()),
        _ => None,
    }
}

fn apply<'e, 'b: 'e>(
    lower: &mut dyn FnMut(&'e ast::Expr<'b>) -> Option<Expr>,
    operator: Operator,
    operands: impl IntoIterator<Item = &'e ast::Expr<'b>>,
) -> Option<Expr> {
    Some(Expr::Apply(operator, operands.into_iter().map(lower).collect::<Option<_>>()?))
}

pub(super) fn splittable_aggregate(name: &str, arguments: usize) -> Option<Function> {
    Some(match (name, arguments) {
        ("count", _) => Function::Count,
        ("sum", _) => Function::Summary(SumKind::Sum),
        ("total", _) => Function::Summary(SumKind::Total),
        ("avg", _) => Function::Summary(SumKind::Average),
        ("min", 1) => Function::Min,
        ("max", 1) => Function::Max,
        _ => return None,
    })
}

/// False for a call of a function that does not mean the same on every peer.
pub(super) fn is_portable_call(call: &Expr) -> bool {
    let Expr::Apply(Operator::Call(name), _) = call else { return true };
    is_portable_function(name) && !(TIME_FUNCTIONS.contains(&name.as_str()) && names_time_zone(call))
}

/// Owners may be in other time zones than the coordinator, whose zone is the one that counts.
fn names_time_zone(call: &Expr) -> bool {
    let is_zone = |text: &String| ["'localtime'", "'utc'"].iter().any(|zone| zone.eq_ignore_ascii_case(text));
    call.parts().any(|part| matches!(part, Expr::Constant(text) if is_zone(text)))
}

fn prefix(operator: UnaryOperator) -> &'static str {
    match operator {
        UnaryOperator::BitwiseNot => "~",
        UnaryOperator::Negative => "-",
        UnaryOperator::Not => "NOT",
        UnaryOperator::Positive => "+",
    }
}

pub(super) fn infix(operator: ast::Operator) -> &'static str {
    use ast::Operator::*;
    match operator {
        Add => "+",
        And => "AND",
        ArrowRight => "->",
        ArrowRightShift => "->>",
        BitwiseAnd => "&",
        BitwiseOr => "|",
        Concat => "||",
        Divide => "/",
        Equals => "=",
        Greater => ">",
        GreaterEquals => ">=",
        Is => "IS",
        IsNot => "IS NOT",
        LeftShift => "<<",
        Less => "<",
        LessEquals => "<=",
        Modulus => "%",
        Multiply => "*",
        NotEquals => "<>",
        Or => "OR",
        RightShift => ">>",
        Subtract => "-",
    }
}
