//! The kind of one expression, and what it says of the parameters in it.

use sqlite3_parser::ast::{Expr, FunctionCallOrder, Literal, Operator, UnaryOperator};
use trawl_model::Affinity;

use super::differences::{Bound, Difference};
use super::functions::passed_on;
use super::statements::types_of;
use super::{Inference, Inferred, Kind, MAX_DEPTH, MAX_STEPS};

/// What arithmetic makes of it.
pub(super) fn numeric(kind: Kind) -> Kind {
    match kind {
        Kind::Null | Kind::Integer | Kind::Real => kind,
        Kind::Boolean => Kind::Integer,
        _ => Kind::Number,
    }
}

/// The fields of a row value. Any other expression is a row of one.
fn fields<'e, 'b>(expr: &'e Expr<'b>) -> &'e [Expr<'b>] {
    if let Expr::Parenthesized(fields) = expr { fields } else { std::slice::from_ref(expr) }
}

impl Inference<'_> {
    /// Goes one level down, unless that would be past a bound.
    fn nested<T>(&mut self, step: impl FnOnce(&mut Self) -> T) -> Option<T> {
        // A step may search the visible columns.
        (self.depth, self.steps) = (self.depth + 1, self.steps + 1 + self.scope.visible.len() / 64);
        let result = (self.depth <= MAX_DEPTH && self.steps <= MAX_STEPS).then(|| step(self));
        self.depth -= 1;
        self.is_incomplete |= result.is_none();
        result
    }

    pub(super) fn infer(&mut self, expr: &Expr<'_>) -> Inferred {
        self.nested(|inference| inference.descend(expr)).unwrap_or_else(|| Kind::Mixed.into())
    }

    /// Tells the parameters whose values the expression may have where it stands.
    pub(super) fn expect(&mut self, expr: &Expr<'_>, place: &Inferred) {
        if place.kind == Kind::Null || self.parameters.is_empty() {
            return;
        }
        self.nested(|inference| match expr {
            Expr::Variable(_) | Expr::Id(_) | Expr::Qualified(..) => {
                let Some(at) = inference.descend(expr).parameter else { return };
                let known = &mut inference.parameters[at];
                // Text that meets a text column anywhere must stay as it is.
                if matches!(known.kind, Kind::Null | Kind::Mixed)
                    || (place.is_text_column() && known.kind != Kind::Text)
                {
                    *known = Inferred { parameter: None, ..place.clone() };
                }
            }
            Expr::Parenthesized(inner) => inner.iter().for_each(|inner| inference.expect(inner, place)),
            Expr::Collate(inner, _) | Expr::Unary(UnaryOperator::Positive, inner) => {
                inference.expect(inner, place)
            }
            Expr::Case { when_then_pairs, else_expr, .. } => {
                let results = when_then_pairs.iter().map(|(_, result)| result).chain(*else_expr);
                results.for_each(|result| inference.expect(result, place));
            }
            Expr::FunctionCall { name, args, .. } => {
                passed_on(name.0, args.unwrap_or_default())
                    .into_iter()
                    .for_each(|a| inference.expect(a, place));
            }
            Expr::Subquery(select) => inference.expect_results(select, std::slice::from_ref(place)),
            _ => {}
        });
    }

    pub(super) fn expect_row(&mut self, expr: &Expr<'_>, places: &[Inferred]) {
        match expr {
            Expr::Subquery(select) => self.expect_results(select, places),
            _ => fields(expr).iter().zip(places).for_each(|(field, place)| self.expect(field, place)),
        }
    }

    /// For an expression in a place that takes one kind.
    pub(super) fn argument(&mut self, expr: &Expr<'_>, kind: Kind) {
        self.expect(expr, &kind.into());
        self.infer(expr);
    }

    pub(super) fn condition(&mut self, expr: &Expr<'_>) {
        self.argument(expr, Kind::Boolean);
    }

    /// For expressions that stand in for one another.
    pub(super) fn common(&mut self, exprs: &[&Expr<'_>]) -> Inferred {
        let all: Vec<Inferred> = exprs.iter().map(|expr| self.infer(expr)).collect();
        let place =
            all.iter().filter(|one| one.parameter.is_none()).cloned().fold(Inferred::default(), Inferred::or);
        exprs.iter().for_each(|expr| self.expect(expr, &place));
        all.into_iter().fold(Inferred::default(), Inferred::or)
    }

    fn row(&mut self, expr: &Expr<'_>) -> Vec<Inferred> {
        match expr {
            Expr::Subquery(select) => {
                self.nested(|inference| types_of(&inference.select(select))).unwrap_or_default()
            }
            _ => fields(expr).iter().map(|field| self.infer(field)).collect(),
        }
    }

    /// Each of the `others` comes with the bound that it sets on `subject`.
    fn compare<'e, 'b: 'e>(
        &mut self,
        subject: &Expr<'_>,
        others: impl IntoIterator<Item = (&'e Expr<'b>, Bound)>,
    ) {
        let own = self.row(subject);
        for (other, bound) in others {
            let theirs = self.row(other);
            self.expect_row(other, &own);
            self.expect_row(subject, &theirs);
            if let ([own], [theirs]) = (&own[..], &theirs[..]) {
                self.check_literal(other, (subject, own), bound);
                self.check_literal(subject, (other, theirs), bound.reversed());
            }
        }
    }

    fn arithmetic(&mut self, left: &Expr<'_>, operator: Operator, right: &Expr<'_>) -> Kind {
        let (first, second) = (self.infer(left), self.infer(right));
        for (expr, other) in [(left, &second), (right, &first)] {
            let kind = if other.kind == Kind::Null { Kind::Number } else { numeric(other.kind) };
            self.expect(expr, &kind.into());
        }
        self.check_arithmetic((left, &first), operator, (right, &second));
        match (numeric(first.kind), numeric(second.kind)) {
            (Kind::Real, _) | (_, Kind::Real) => Kind::Real,
            (first, second) => first.or(second),
        }
    }

    fn binary(&mut self, left: &Expr<'_>, operator: Operator, right: &Expr<'_>) -> Kind {
        use Operator::*;
        let (operands, result) = match operator {
            Add | Subtract | Multiply | Divide | Modulus => return self.arithmetic(left, operator, right),
            And | Or => (Kind::Boolean, Kind::Boolean),
            BitwiseAnd | BitwiseOr | LeftShift | RightShift => (Kind::Integer, Kind::Integer),
            Concat | ArrowRight => (Kind::Null, Kind::Text),
            ArrowRightShift => (Kind::Null, Kind::Mixed),
            Equals | NotEquals | Is | IsNot | Less | LessEquals | Greater | GreaterEquals => {
                self.compare(left, [(right, Bound::of(operator))]);
                return Kind::Boolean;
            }
        };
        [left, right].into_iter().for_each(|side| self.argument(side, operands));
        result
    }

    fn cast(&mut self, expr: &Expr<'_>, name: &str, has_size: bool) -> Kind {
        let name = name.to_ascii_lowercase();
        let kind = match Affinity::of_declared_type(&name) {
            Affinity::Blob => Kind::Blob,
            Affinity::Numeric => Kind::Number,
            other => Kind::of(other),
        };
        let place = match name.as_str() {
            "bool" | "boolean" => Kind::Boolean,
            "numeric" | "decimal" => kind,
            _ if kind == Kind::Number => Kind::Text,
            _ => kind,
        };
        self.expect(expr, &place.into());
        let operand = self.infer(expr);
        self.check_cast((expr, operand.kind), &name, kind, has_size);
        kind
    }

    fn variable(&self, name: &str) -> Option<Inferred> {
        let at = name.trim_start_matches('?').parse::<usize>().ok()?.checked_sub(1)?;
        let known = match *self.declared.get(at)? {
            Kind::Null => self.parameters[at].clone(),
            declared => declared.into(),
        };
        Some(Inferred { parameter: Some(at), ..known })
    }

    fn literal(&mut self, literal: &Literal<'_>) -> Kind {
        let kind = match literal {
            Literal::Numeric(number) if number.parse::<i64>().is_ok() || number.contains(['x', 'X']) => {
                Kind::Integer
            }
            Literal::Numeric(_) => Kind::Real,
            Literal::Blob(_) => Kind::Blob,
            Literal::Null => Kind::Null,
            Literal::Keyword(_) => Kind::Integer,
            Literal::String(_) => Kind::Text,
            Literal::CurrentDate => Kind::Date,
            Literal::CurrentTime => Kind::Time,
            Literal::CurrentTimestamp => Kind::Timestamp,
        };
        if kind.is_temporal() {
            self.note(Difference::Clock);
        }
        kind
    }

    fn descend(&mut self, expr: &Expr<'_>) -> Inferred {
        match expr {
            Expr::Literal(literal) => return self.literal(literal).into(),
            Expr::Variable(name) => return self.variable(name).unwrap_or_default(),
            Expr::Id(name) => return self.scope.column(None, name.0),
            Expr::Name(name) => return self.scope.column(None, name.0),
            Expr::Qualified(table, name) | Expr::DoublyQualified(_, table, name) => {
                return self.scope.column(Some(table.0), name.0);
            }
            Expr::Binary(left, operator, right) => return self.binary(left, *operator, right).into(),
            Expr::Subquery(_) | Expr::Parenthesized(_) => {
                return self.row(expr).into_iter().next().unwrap_or_else(|| Kind::Mixed.into());
            }
            Expr::Unary(UnaryOperator::Positive, inner) | Expr::Collate(inner, _) => {
                return self.infer(inner);
            }
            Expr::Unary(UnaryOperator::Negative, inner) => {
                self.expect(inner, &Kind::Number.into());
                return numeric(self.infer(inner).kind).into();
            }
            Expr::Unary(UnaryOperator::BitwiseNot, inner) => {
                self.argument(inner, Kind::Integer);
                return Kind::Integer.into();
            }
            Expr::Cast { expr, type_name } => {
                let (name, has_size) =
                    type_name.as_ref().map_or(("numeric", false), |t| (t.name, t.size.is_some()));
                return self.cast(expr, name, has_size).into();
            }
            Expr::Case { base, when_then_pairs, else_expr } => {
                let tests = when_then_pairs.iter().map(|(test, _)| test);
                match base {
                    Some(base) => self.compare(base, tests.map(|test| (test, Bound::Equal))),
                    None => tests.for_each(|test| self.condition(test)),
                }
                let results = when_then_pairs.iter().map(|(_, result)| result).chain(*else_expr);
                return self.common(&results.collect::<Vec<_>>());
            }
            Expr::FunctionCallStar { name, filter_over } => {
                filter_over.iter().for_each(|tail| self.function_tail(tail));
                return self.call(name.0, &[]);
            }
            Expr::FunctionCall { name, args, filter_over, order_by, .. } => {
                if let Some(FunctionCallOrder::SortList(terms)) = order_by {
                    self.sort_terms(terms);
                }
                filter_over.iter().for_each(|tail| self.function_tail(tail));
                return self.call(name.0, args.unwrap_or_default());
            }
            predicate => self.predicate(predicate),
        }
        Kind::Boolean.into()
    }

    fn predicate(&mut self, expr: &Expr<'_>) {
        match expr {
            Expr::Between { lhs, start, end, .. } => {
                self.compare(
                    lhs,
                    [(*start, Bound::of(Operator::GreaterEquals)), (*end, Bound::of(Operator::LessEquals))],
                );
            }
            Expr::InList { lhs, rhs, .. } => {
                self.compare(lhs, rhs.unwrap_or_default().iter().map(|item| (item, Bound::Equal)));
            }
            Expr::InSelect { lhs, rhs, .. } => self.compare(lhs, [(&Expr::Subquery(rhs), Bound::Equal)]),
            Expr::Exists(select) => drop(self.select(select)),
            Expr::Like { lhs, op, rhs, escape, .. } => {
                [lhs, rhs].into_iter().chain(escape).for_each(|side| self.argument(side, Kind::Text));
                self.check_like(*op, rhs, escape.is_some());
            }
            Expr::Unary(_, inner) => self.condition(inner),
            Expr::InTable { lhs, args, .. } => {
                args.unwrap_or_default().iter().chain([*lhs]).for_each(|operand| drop(self.infer(operand)));
            }
            Expr::IsNull(inner) | Expr::NotNull(inner) | Expr::Raise(_, Some(inner)) => {
                drop(self.infer(inner))
            }
            _ => {}
        }
    }
}
