//! Binds expressions: names, subqueries, aggregates and windows.

use sqlite3_parser::ast::{self, FrameBound, FrameExclude, FrameMode, FunctionCallOrder, Over};

use super::scope::Scope;
use super::{Binder, Bound, UNKNOWN_OWNER};
use crate::plan::expr::{Aggregate, Expr, Function, Operator, SubqueryKind};
use crate::plan::lower::{infix, lower_operation, splittable_aggregate, without_parentheses};
use crate::plan::select::OrderTerm;
use crate::plan::tree::keys::Keyed;
use crate::plan::tree::{Block, Node};
use crate::sqlite::is_aggregate_function;
use crate::syntax::{quote_text, unquote};

/// Windows that are defined by one another.
const MAX_BASE_WINDOWS: usize = 16;

/// A call, as the parser gives it.
struct Call<'a, 'b> {
    name: String,
    distinct: bool,
    arguments: &'a [ast::Expr<'b>],
    order_by: &'a [ast::SortedColumn<'b>],
    tail: Option<&'a ast::FunctionTail<'b>>,
}

/// Text with operands in between.
struct Template {
    pieces: Vec<String>,
    operands: Vec<Expr>,
}

impl Template {
    fn text(&mut self, text: &str) {
        self.pieces.last_mut().into_iter().for_each(|piece| piece.push_str(text));
    }

    /// `before`, and then each operand with the words that follow it. Nothing if there is none.
    fn list(&mut self, before: &str, operands: impl IntoIterator<Item = (Expr, &'static str)>) {
        for ((operand, after), at) in operands.into_iter().zip(0..) {
            self.text(if at == 0 { before } else { ", " });
            self.operands.push(operand);
            self.pieces.push(after.to_owned());
        }
    }
}

impl<'a, 'b> Binder<'a, 'b> {
    pub(super) fn exprs(&mut self, exprs: &'a [ast::Expr<'b>]) -> Option<Vec<Expr>> {
        exprs.iter().map(|expr| self.expr(expr)).collect()
    }

    pub(super) fn expr(&mut self, expr: &'a ast::Expr<'b>) -> Option<Expr> {
        use ast::Expr as Ast;
        self.count_parts(1)?;
        match without_parentheses(expr) {
            _ if let Some(is) = truth(expr) => Some(Expr::Constant(u8::from(is).to_string())),
            Ast::Id(name) => self.name(None, name.0).or_else(|| self.quoted_text(name.0)),
            Ast::Qualified(table, name) | Ast::DoublyQualified(_, table, name) => {
                self.name(Some(&unquote(table.0)), name.0)
            }
            Ast::Binary(left, word @ (ast::Operator::Is | ast::Operator::IsNot), right)
                if let Some(is) = truth(right) =>
            {
                let words = [["IS FALSE", "IS TRUE"], ["IS NOT FALSE", "IS NOT TRUE"]];
                let words = words[usize::from(*word == ast::Operator::IsNot)][usize::from(is)];
                Some(Expr::Apply(Operator::Postfix(words), vec![self.expr(left)?]))
            }
            Ast::Binary(left, word, right)
                if let Some((word, select)) = equality(*word).zip(as_subquery(right)) =>
            {
                self.compared(left, select).map(|[left, right]| Expr::infix(left, word, right))
            }
            Ast::Binary(left, word, right)
                if let Some((word, select)) = equality(*word).zip(as_subquery(left)) =>
            {
                self.compared(right, select).map(|[right, left]| Expr::infix(left, word, right))
            }
            Ast::Subquery(select) => self.scalar(select),
            Ast::Exists(select) => {
                let bound = self.select(select)?;
                Some(Expr::subquery(SubqueryKind::Exists, None, self.with_owners_of(bound, &[])?))
            }
            Ast::InSelect { lhs, not, rhs } => {
                let (operand, bound) = (self.expr(lhs)?, self.select(rhs)?);
                self.membership(operand, *not, bound)
            }
            // SQLite takes these for the subquery itself, or for rows that it reads.
            Ast::InList { rhs: Some([only]), .. }
                if matches!(without_parentheses(only), Ast::Subquery(_)) =>
            {
                None
            }
            Ast::InTable { lhs, not, rhs, args: None } => {
                let (operand, (item, fields)) = (self.expr(lhs)?, self.named_table(rhs)?);
                let outputs: Vec<Expr> = fields
                    .iter()
                    .filter(|field| !field.is_hidden)
                    .map(|field| Expr::Column(field.column))
                    .collect();
                let names = vec![None; outputs.len()];
                let bound = self.with_owners(Block::of(outputs, [item]).into(), names);
                self.membership(operand, *not, bound)
            }
            Ast::FunctionCall { name, distinctness, args, order_by, filter_over } => self.call(Call {
                name: unquote(name.0).to_ascii_lowercase(),
                distinct: *distinctness == Some(ast::Distinctness::Distinct),
                arguments: args.unwrap_or_default(),
                order_by: match order_by {
                    Some(FunctionCallOrder::SortList(terms)) => terms,
                    None => &[],
                },
                tail: filter_over.as_ref(),
            }),
            Ast::FunctionCallStar { name, filter_over } => {
                let name = unquote(name.0).to_ascii_lowercase();
                self.call(Call {
                    name,
                    distinct: false,
                    arguments: &[],
                    order_by: &[],
                    tail: filter_over.as_ref(),
                })
            }
            other => {
                let operation = lower_operation(other, &mut |operand| self.expr(operand))?;
                Some(self.keys.paired(operation))
            }
        }
    }

    fn name(&mut self, table: Option<&str>, text: &str) -> Option<Expr> {
        let name = unquote(text);
        for (scope, depth) in self.scopes.iter().rev().zip(0..) {
            if let Some(column) = scope.column(table, &name) {
                return Some(Expr::Column(column));
            }
            if let Some(aliased) = scope.alias(&name).filter(|_| table.is_none()).cloned() {
                let belongs_outside = depth > 0 && (aliased.has_aggregate() || aliased.has_window());
                self.count_parts(aliased.all_parts().count())?;
                return (!belongs_outside).then_some(aliased);
            }
        }
        None
    }

    /// SQLite reads a name in double quotes as text if no column has it.
    fn quoted_text(&self, text: &str) -> Option<Expr> {
        let name = unquote(text);
        let is_unknown = |scope: &Scope<'_, '_>| {
            scope.alias(&name).is_none() && scope.fields.iter().all(|field| field.name.is_some())
        };
        (text.starts_with('"') && !name.contains(':') && self.scopes.iter().all(is_unknown))
            .then(|| Expr::Constant(quote_text(&name)))
    }

    fn scalar(&mut self, select: &'a ast::Select<'b>) -> Option<Expr> {
        let mut bound = self.select(select)?;
        let [Some(key)] = bound.keys[..] else {
            return bound.keys.iter().all(Option::is_none).then(|| self.subquery(bound, &[])).flatten();
        };
        // The owner takes a subquery of its own, which must choose the same row.
        let is_determinate = |block: &&Block| block.limit.is_none() && !block.has_window();
        let is_determinate =
            !bound.select.is_volatile() && bound.select.all_blocks()[1..].iter().all(is_determinate);
        let owner = match &mut bound.select.blocks[..] {
            [block] if is_determinate && !block.has_window() && bound.select.operators.is_some() => {
                let term = |expr: &Expr| OrderTerm {
                    expr: expr.clone(),
                    output: None,
                    descending: false,
                    nulls_first: true,
                };
                block.order_by.extend(block.outputs.iter().map(term));
                self.count_parts(bound.select.all_parts().count())?;
                Expr::subquery(SubqueryKind::Scalar, None, self.projected(bound.clone(), &[1])?)
            }
            _ => Expr::constant(UNKNOWN_OWNER),
        };
        let value = self.subquery(bound, &[])?;
        self.keys.declare(value.clone(), Keyed { key, owner });
        Some(value)
    }

    /// With the owners of these outputs after its own.
    fn subquery(&mut self, bound: Bound, owned: &[usize]) -> Option<Expr> {
        Some(Expr::subquery(SubqueryKind::Scalar, None, self.with_owners_of(bound, owned)?))
    }

    /// Has `operand` and the subquery also compare the owners of the keys that meet. Returns which outputs those are.
    fn meet(&mut self, operand: &mut Expr, bound: &Bound) -> Vec<usize> {
        let mut values = operand.components().to_vec();
        let meets = |at: &usize| {
            self.keys.of(&values[*at]).is_some_and(|own| bound.keys.get(*at) == Some(&Some(own.key)))
        };
        let met: Vec<usize> = (0..values.len()).filter(meets).collect();
        values.extend(self.keys.owners(&met.iter().map(|at| values[*at].clone()).collect::<Vec<_>>()));
        *operand = Expr::row(values);
        met
    }

    /// For `=` and its like. Returns both sides.
    fn compared(&mut self, other: &'a ast::Expr<'b>, select: &'a ast::Select<'b>) -> Option<[Expr; 2]> {
        let (mut operand, bound) = (self.expr(other)?, self.select(select)?);
        let met = self.meet(&mut operand, &bound);
        Some([operand, self.subquery(bound, &met)?])
    }

    fn membership(&mut self, mut operand: Expr, is_negated: bool, bound: Bound) -> Option<Expr> {
        let met = self.meet(&mut operand, &bound);
        let kind = if is_negated { SubqueryKind::NotIn } else { SubqueryKind::In };
        Some(Expr::subquery(kind, Some(operand), self.with_owners_of(bound, &met)?))
    }

    fn call(&mut self, Call { name, distinct, arguments, order_by, tail }: Call<'a, 'b>) -> Option<Expr> {
        let mut arguments = self.exprs(arguments)?;
        let (function, window) =
            (splittable_aggregate(&name, arguments.len()), tail.and_then(|tail| tail.over_clause));
        let is_aggregate =
            function.is_some() || (is_aggregate_function(&name) && !matches!(&*name, "min" | "max"));
        if !is_aggregate {
            return name
                .bytes()
                .all(|byte| byte == b'_' || byte.is_ascii_alphanumeric())
                .then(|| Expr::call(&name, arguments));
        }
        let filter = tail
            .and_then(|tail| tail.filter_clause)
            .map_or(Some(None), |filter| self.expr(filter).map(Some))?;
        if distinct && arguments.iter().any(|argument| self.keys.of(argument).is_some()) {
            match function? {
                Function::Count => arguments = vec![self.keys.pair(arguments.pop()?, &self.names)?],
                Function::Summary(_) => return None,
                Function::Min | Function::Max => {}
            }
        }
        let call = match function.filter(|_| window.is_none() && order_by.is_empty()) {
            Some(function) => {
                Expr::Aggregate(Box::new(Aggregate { function, argument: arguments.pop(), distinct, filter }))
            }
            None => {
                let opening = format!("{name}({}", if distinct { "DISTINCT " } else { "" });
                let mut template = Template { pieces: vec![opening], operands: Vec::new() };
                template.list("", arguments.into_iter().map(|argument| (argument, "")));
                template.list(" ORDER BY ", self.sorted(order_by)?);
                template.text(")");
                template.list(" FILTER (WHERE ", filter.map(|filter| (filter, ")")));
                if let Some(window) = window {
                    return self.window(template, window);
                }
                Expr::Apply(Operator::OpaqueAggregate(template.pieces), template.operands)
            }
        };
        // One that reads only an outer block's columns is an aggregate of that block.
        let (read, scope) = (call.free_columns(), self.scopes.last()?);
        (read.is_empty() || read.iter().any(|column| scope.has(*column))).then_some(call)
    }

    fn sorted(&mut self, terms: &'a [ast::SortedColumn<'b>]) -> Option<Vec<(Expr, &'static str)>> {
        let sorted = terms.iter().map(|term| {
            let term = OrderTerm::new(term, self.expr(&term.expr)?, None);
            let direction = term.direction();
            Some((term.expr, direction))
        });
        sorted.collect()
    }

    fn window(&mut self, mut template: Template, over: &'a Over<'b>) -> Option<Expr> {
        let definitions = self.scopes.last()?.windows;
        let named = |name: &ast::Name<'_>| {
            let is_it = |known: &&ast::WindowDef<'_>| known.name.0.eq_ignore_ascii_case(name.0);
            definitions.iter().rfind(is_it).map(|definition| &definition.window)
        };
        let mut windows = vec![match over {
            Over::Window(window) => *window,
            Over::Name(name) => named(name)?,
        }];
        while let Some(base) = &windows.last()?.base {
            windows.push(named(base).filter(|_| windows.len() < MAX_BASE_WINDOWS)?);
        }
        let mut partition =
            self.exprs(windows.iter().find_map(|window| window.partition_by).unwrap_or_default())?;
        partition.extend(self.keys.owners(&partition));
        let places = template.operands.len()..template.operands.len() + partition.len();
        template.text(" OVER (");
        template.list("PARTITION BY ", partition.into_iter().map(|term| (term, "")));
        template.list(
            " ORDER BY ",
            self.sorted(windows.iter().find_map(|window| window.order_by).unwrap_or_default())?,
        );
        if let Some(frame) = &windows[0].frame_clause {
            self.frame(&mut template, frame)?;
        }
        template.text(")");
        Some(Expr::Apply(Operator::Window(template.pieces, places), template.operands))
    }

    fn frame(&mut self, template: &mut Template, frame: &'a ast::FrameClause<'b>) -> Option<()> {
        template.text(match frame.mode {
            FrameMode::Groups => " GROUPS",
            FrameMode::Range => " RANGE",
            FrameMode::Rows => " ROWS",
        });
        for (word, bound) in [(" BETWEEN ", Some(&frame.start)), (" AND ", frame.end.as_ref())] {
            template.text(word);
            match bound {
                None | Some(FrameBound::CurrentRow) => template.text("CURRENT ROW"),
                Some(FrameBound::UnboundedPreceding) => template.text("UNBOUNDED PRECEDING"),
                Some(FrameBound::UnboundedFollowing) => template.text("UNBOUNDED FOLLOWING"),
                Some(FrameBound::Preceding(offset)) => {
                    template.list("", [(self.expr(offset)?, " PRECEDING")])
                }
                Some(FrameBound::Following(offset)) => {
                    template.list("", [(self.expr(offset)?, " FOLLOWING")])
                }
            }
        }
        template.text(match frame.exclude {
            None | Some(FrameExclude::NoOthers) => "",
            Some(FrameExclude::CurrentRow) => " EXCLUDE CURRENT ROW",
            Some(FrameExclude::Group) => " EXCLUDE GROUP",
            Some(FrameExclude::Ties) => " EXCLUDE TIES",
        });
        Some(())
    }
}

/// No column or alias has these names, as the binder gives up on one that does.
fn truth(expr: &ast::Expr<'_>) -> Option<bool> {
    if let ast::Expr::Id(name) = without_parentheses(expr) {
        name.0.to_ascii_lowercase().parse().ok()
    } else {
        None
    }
}

fn equality(operator: ast::Operator) -> Option<&'static str> {
    Some(infix(operator)).filter(|word| matches!(*word, "=" | "<>" | "IS" | "IS NOT"))
}

fn as_subquery<'a, 'b>(expr: &'a ast::Expr<'b>) -> Option<&'a ast::Select<'b>> {
    if let ast::Expr::Subquery(select) = without_parentheses(expr) { Some(select) } else { None }
}
