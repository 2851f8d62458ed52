//! The kind of one expression, and what it says of the parameters in it.

use sqlite3_parser::ast::{Expr, Literal, Operator, UnaryOperator};
use trawl_model::Affinity;

use super::{Inference, Kind, MAX_DEPTH};
use crate::text::unquote;

const GIVE_INTEGERS: &str = "count length octet_length instr unicode sign random grouping row_number rank dense_rank \
    ntile json_array_length json_valid like glob";
const GIVE_REALS: &str = "avg total round julianday percent_rank cume_dist sqrt exp ln log log2 log10 pow power pi mod \
    sin cos tan asin acos atan atan2 degrees radians";
const GIVE_TEXT: &str = "substr substring lower upper trim ltrim rtrim replace printf format date time datetime strftime \
    timediff group_concat string_agg concat concat_ws hex quote typeof char json json_array json_object \
    json_group_array json_group_object";
const GIVE_BLOBS: &str = "zeroblob randomblob unhex";
const GIVE_AN_ARGUMENT: &str = "min max coalesce ifnull nullif";
const GIVE_THE_FIRST: &str = "lag lead first_value last_value nth_value likely unlikely";
const GIVE_A_NUMBER: &str = "sum abs ceil ceiling floor trunc";

/// What arithmetic makes of it.
fn numeric(kind: Kind) -> Kind {
    if matches!(kind, Kind::Null | Kind::Integer) { kind } else { Kind::Real }
}

impl Inference<'_> {
    /// If it is a parameter of which nothing is known yet, it is of this kind.
    pub(super) fn expect(&mut self, expr: &Expr<'_>, kind: Kind) {
        self.parameter(expr)
            .filter(|known| **known == Kind::Null)
            .into_iter()
            .for_each(|known| *known = kind);
    }

    fn parameter(&mut self, expr: &Expr<'_>) -> Option<&mut Kind> {
        let Expr::Variable(name) = expr else { return None };
        self.parameters.get_mut(name.trim_start_matches('?').parse::<usize>().ok()?.checked_sub(1)?)
    }

    /// For expressions that are compared, or that stand in for one another.
    fn common<'e, 'b: 'e>(&mut self, exprs: impl IntoIterator<Item = &'e Expr<'b>> + Clone) -> Kind {
        let kind = exprs.clone().into_iter().fold(Kind::Null, |kind, expr| kind.or(self.kind(expr)));
        exprs.into_iter().for_each(|expr| self.expect(expr, kind));
        kind
    }

    pub(super) fn kind(&mut self, expr: &Expr<'_>) -> Kind {
        self.depth += 1;
        let kind = if self.depth > MAX_DEPTH { Kind::Mixed } else { self.descend(expr) };
        self.depth -= 1;
        kind
    }

    fn descend(&mut self, expr: &Expr<'_>) -> Kind {
        use Operator::*;
        match expr {
            Expr::Literal(Literal::Numeric(number))
                if number.parse::<i64>().is_ok() || number.contains(['x', 'X']) =>
            {
                Kind::Integer
            }
            Expr::Literal(Literal::Numeric(_)) => Kind::Real,
            Expr::Literal(Literal::Blob(_)) => Kind::Blob,
            Expr::Literal(Literal::Null) => Kind::Null,
            Expr::Literal(Literal::Keyword(_)) => Kind::Integer,
            Expr::Literal(_) => Kind::Text,
            Expr::Variable(_) => self.parameter(expr).copied().unwrap_or_default(),
            Expr::Id(name) => self.column(None, name.0),
            Expr::Name(name) => self.column(None, name.0),
            Expr::Qualified(table, name) | Expr::DoublyQualified(_, table, name) => {
                self.column(Some(table.0), name.0)
            }
            Expr::Binary(left, Add | Subtract | Multiply | Divide | Modulus, right) => {
                numeric(self.common([*left, *right]))
            }
            Expr::Binary(left, operator @ (Concat | ArrowRight | ArrowRightShift | And | Or), right) => {
                [left, right].into_iter().for_each(|side| _ = self.kind(side));
                match operator {
                    And | Or => Kind::Integer,
                    ArrowRightShift => Kind::Mixed,
                    _ => Kind::Text,
                }
            }
            Expr::Binary(left, _, right) => (self.common([*left, *right]), Kind::Integer).1,
            Expr::Between { lhs, start, end, .. } => (self.common([*lhs, *start, *end]), Kind::Integer).1,
            Expr::InList { lhs, rhs, .. } => {
                (self.common(rhs.unwrap_or_default().iter().chain([*lhs])), Kind::Integer).1
            }
            Expr::InSelect { lhs, rhs, .. } => {
                let kind = self.select(rhs).first().map_or(Kind::Null, |(_, kind)| *kind);
                (self.expect(lhs, kind), self.kind(lhs), Kind::Integer).2
            }
            Expr::Exists(select) => (self.select(select), Kind::Integer).1,
            Expr::Subquery(select) => self.select(select).first().map_or(Kind::Mixed, |(_, kind)| *kind),
            Expr::Like { lhs, rhs, .. } => (self.expect(rhs, Kind::Text), self.kind(lhs), Kind::Integer).2,
            Expr::IsNull(inner)
            | Expr::NotNull(inner)
            | Expr::Unary(UnaryOperator::Not | UnaryOperator::BitwiseNot, inner) => {
                (self.kind(inner), Kind::Integer).1
            }
            Expr::Unary(UnaryOperator::Negative, inner) => numeric(self.kind(inner)),
            Expr::Unary(_, inner) | Expr::Collate(inner, _) => self.kind(inner),
            Expr::Parenthesized(inner) => {
                inner.iter().fold(Kind::Null, |kind, expr| kind.or(self.kind(expr)))
            }
            Expr::Cast { expr, type_name } => {
                let affinity =
                    Affinity::of_declared_type(type_name.as_ref().map_or("NUMERIC", |name| name.name));
                let kind = match affinity {
                    Affinity::Blob => Kind::Blob,
                    Affinity::Numeric => Kind::Real,
                    other => Kind::of(other),
                };
                (self.expect(expr, kind), self.kind(expr), kind).2
            }
            Expr::Case { base, when_then_pairs, else_expr } => {
                let tests = when_then_pairs.iter().map(|(test, _)| test);
                match base {
                    Some(base) => _ = self.common(tests.chain([*base])),
                    None => tests.for_each(|test| _ = self.kind(test)),
                }
                self.common(when_then_pairs.iter().map(|(_, value)| value).chain(*else_expr))
            }
            Expr::FunctionCallStar { name, .. } => self.call(name.0, &[]),
            Expr::FunctionCall { name, args, .. } => self.call(name.0, args.unwrap_or_default()),
            Expr::InTable { .. } | Expr::Raise(..) => Kind::Integer,
        }
    }

    fn call(&mut self, name: &str, arguments: &[Expr<'_>]) -> Kind {
        let name = unquote(name).to_ascii_lowercase();
        let is_in = |names: &str| names.split_whitespace().any(|known| known == name);
        if is_in(GIVE_AN_ARGUMENT) {
            return self.common(arguments);
        }
        if is_in("substr substring round") {
            arguments.iter().skip(1).for_each(|argument| self.expect(argument, Kind::Integer));
        }
        let kinds: Vec<Kind> = arguments.iter().map(|argument| self.kind(argument)).collect();
        let first = kinds.first().copied().unwrap_or_default();
        let given = [
            (GIVE_INTEGERS, Kind::Integer),
            (GIVE_REALS, Kind::Real),
            (GIVE_TEXT, Kind::Text),
            (GIVE_BLOBS, Kind::Blob),
            (GIVE_THE_FIRST, first),
            (GIVE_A_NUMBER, numeric(first)),
            ("iif if", kinds.iter().skip(1).fold(Kind::Null, |all, kind| all.or(*kind))),
        ];
        given.into_iter().find(|(names, _)| is_in(names)).map_or(Kind::Mixed, |(_, kind)| kind)
    }
}
