//! Finds what both SQLite and PostgreSQL accept, but with different meanings.

use std::sync::Arc;

use sqlite3_parser::ast::{
    self, As, ColumnDefinition, CompoundOperator, CompoundSelect, Expr, LikeOperator, OneSelect, Operator,
    ResultColumn, Select, UnaryOperator,
};

use super::functions::{call, string};
use super::{Columns, Inference, Inferred, Kind, SourceColumn, unquote};

/// Of one statement.
const MAX_DIFFERENCES: usize = 64;
/// No longer string is a number, a date or a boolean.
const MAX_LITERAL_BYTES: usize = 64;

const DATE_ARITHMETIC: &str = "arithmetic on a date or a time uses only its first number, such as the year; use \
    date(x, '-7 days') or julianday(x) - julianday(y)";

#[derive(Debug, PartialEq)]
pub(in crate::frontend::pg) enum Difference {
    /// With what SQLite does, and the remedy.
    Certain(String),
    /// The same, if the column holds dates or times.
    IfTemporal(Arc<SourceColumn>, &'static str),
    /// A string that PostgreSQL would read as the type of what it is compared with.
    Literal(Literal),
    /// The current time is read, in UTC whatever the session's zone.
    Clock,
    /// The result is sorted by this column of it, with no word on where NULLs go.
    NullOrder(usize),
}

#[derive(Debug, PartialEq)]
pub(in crate::frontend::pg) struct Literal {
    pub(in crate::frontend::pg) text: String,
    pub(in crate::frontend::pg) place: Inferred,
    /// SQLite itself makes a number of it, if it is one.
    pub(in crate::frontend::pg) meets_affinity: bool,
    /// Values equal to it go with those above it, so a prefix of the right text does as well.
    pub(in crate::frontend::pg) is_lower_bound: bool,
}

/// Which other values a comparison treats like those that equal its right side.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Bound {
    Equal,
    Lower,
    Upper,
}

impl Bound {
    pub(super) fn of(operator: Operator) -> Self {
        match operator {
            Operator::GreaterEquals | Operator::Less => Self::Lower,
            Operator::LessEquals | Operator::Greater => Self::Upper,
            _ => Self::Equal,
        }
    }

    pub(super) fn reversed(self) -> Self {
        match self {
            Self::Equal => Self::Equal,
            Self::Lower => Self::Upper,
            Self::Upper => Self::Lower,
        }
    }
}

fn is_number(expr: &Expr<'_>, wanted: f64) -> bool {
    matches!(expr, Expr::Literal(ast::Literal::Numeric(number)) if number.parse() == Ok(wanted))
}

/// Whether it is a whole number, though not of the kind integer. `strftime` is how SQLite takes a date apart.
fn is_whole(expr: &Expr<'_>) -> bool {
    let is_rounding = |(name, arguments): (String, &[Expr<'_>])| {
        name == "strftime"
            || (arguments.len() == 1 && ["round", "floor", "ceil", "ceiling", "trunc"].contains(&&*name))
    };
    call(expr).is_some_and(is_rounding) || string(expr).is_some_and(|text| text.parse::<i64>().is_ok())
}

impl Inference<'_> {
    pub(super) fn note(&mut self, difference: Difference) {
        // A long list of strings must leave room for the rest.
        let room =
            if matches!(difference, Difference::Literal(_)) { MAX_DIFFERENCES / 2 } else { MAX_DIFFERENCES };
        if self.differences.len() < room && !self.differences.contains(&difference) {
            self.differences.push(difference);
        }
    }

    fn warn(&mut self, text: impl Into<String>) {
        self.note(Difference::Certain(text.into()));
    }

    /// `name` is in lower case, and `kind` is what SQLite makes of it.
    pub(super) fn check_cast(
        &mut self,
        (expr, operand): (&Expr<'_>, Kind),
        name: &str,
        kind: Kind,
        has_size: bool,
    ) {
        let is_whole = matches!(operand, Kind::Null | Kind::Boolean | Kind::Integer) || is_whole(expr);
        let effect = match (name.split(' ').next().unwrap_or_default(), kind) {
            ("date", _) => "keeps only the first number, such as the year; use date(x)",
            ("time" | "timetz", _) => "keeps only the first number, such as the hour; use time(x)",
            ("timestamp" | "timestamptz" | "datetime", _) => {
                "keeps only the first number, such as the year; use datetime(x)"
            }
            ("interval", _) => "keeps only the first number; use a modifier, as in date(x, '-7 days')",
            ("bool" | "boolean", _) if operand == Kind::Boolean => return,
            ("bool" | "boolean", _) => "leaves a number as it is, and makes 0 of 'true'; use a comparison",
            ("numeric" | "decimal" | "dec", _) if has_size => "does not round; use round(x, digits)",
            ("numeric" | "decimal" | "dec", _) => return,
            ("point", _) | (_, Kind::Number) => {
                "gives a number, and 0 for any other text; cast to TEXT or BLOB"
            }
            (_, Kind::Integer) if !is_whole => {
                "cuts a fraction off instead of rounding, and makes 0 of other text; use round(x) first"
            }
            (_, Kind::Text) if has_size => "does not cut the text to that length; use substr(x, 1, length)",
            _ => return,
        };
        self.warn(format!("CAST(x AS {name:.64}) {effect}"));
    }

    pub(super) fn check_arithmetic(
        &mut self,
        (left, first): (&Expr<'_>, &Inferred),
        operator: Operator,
        (right, second): (&Expr<'_>, &Inferred),
    ) {
        for (expr, operand) in [(left, first), (right, second)] {
            match (operand.kind, &operand.origin) {
                (kind, _) if kind.is_temporal() => self.warn(DATE_ARITHMETIC),
                (Kind::Text, None) if operand.parameter.is_some() || is_whole(expr) => {}
                (Kind::Text, _) => self.warn(
                    "arithmetic on text uses only the number that it begins with, and || binds tighter than it; use \
                     CAST, parentheses or a date function",
                ),
                (kind, Some(origin))
                    if kind.is_undeclared() && matches!(operator, Operator::Add | Operator::Subtract) =>
                {
                    self.note(Difference::IfTemporal(Arc::clone(origin), DATE_ARITHMETIC));
                }
                _ => {}
            }
        }
        let kinds = [first.kind, second.kind];
        // PostgreSQL's sum of bigints is a numeric.
        let is_sum = |expr: &Expr<'_>| matches!(expr, Expr::FunctionCall { name, .. } if name.0.eq_ignore_ascii_case("sum"));
        let is_decimal = kinds.iter().any(|kind| *kind == Kind::Number || kind.is_undeclared());
        match operator {
            Operator::Divide | Operator::Modulus if is_number(right, 0.0) => {
                self.warn("division by zero gives NULL, not an error");
            }
            Operator::Divide if !kinds.contains(&Kind::Real) && (is_decimal || is_sum(left) || is_sum(right)) => self
                .warn("/ drops the remainder when both values are whole, even of a sum or a NUMERIC column; multiply one by 1.0"),
            Operator::Modulus if is_decimal || kinds.contains(&Kind::Real) => {
                self.warn("% cuts the fractions off both values first; use mod(x, y)");
            }
            _ => {}
        }
    }

    pub(super) fn check_literal(
        &mut self,
        expr: &Expr<'_>,
        (other, place): (&Expr<'_>, &Inferred),
        bound: Bound,
    ) {
        let Some(text) = string(expr).filter(|text| text.len() <= MAX_LITERAL_BYTES) else { return };
        if matches!(place.kind, Kind::Null | Kind::Text) {
            return;
        }
        let meets_affinity = match other {
            Expr::Id(_) | Expr::Qualified(..) => place.kind != Kind::Untyped && place.origin.is_some(),
            other => matches!(other, Expr::Cast { .. }),
        };
        let is_lower_bound = bound == Bound::Lower;
        self.note(Difference::Literal(Literal {
            text,
            place: place.clone(),
            meets_affinity,
            is_lower_bound,
        }));
    }

    pub(super) fn check_like(&mut self, operator: LikeOperator, pattern: &Expr<'_>, has_escape: bool) {
        if operator != LikeOperator::Like {
            return;
        }
        let pattern = string(pattern);
        if pattern.as_ref().is_none_or(|pattern| pattern.contains(|c: char| c.is_ascii_alphabetic())) {
            self.warn("LIKE ignores the case of ASCII letters; GLOB does not");
        }
        if !has_escape && pattern.is_some_and(|pattern| pattern.contains('\\')) {
            self.warn(r"a backslash in a LIKE pattern is an ordinary character; add ESCAPE '\'");
        }
    }

    pub(super) fn check_call(&mut self, name: &str, arguments: &[Expr<'_>]) {
        match (name, arguments) {
            ("random", []) => self.warn("random() gives a 64-bit integer, not a fraction between 0 and 1"),
            ("substr" | "substring", [_, Expr::Unary(UnaryOperator::Negative, _), ..]) => {
                self.warn(format!("{name}() counts a negative start from the end of the text"));
            }
            ("substring", [_, pattern, ..]) if string(pattern).is_some() => {
                self.warn("substring() takes positions, not a pattern");
            }
            _ => {}
        }
    }

    /// SQLite lets a string or brackets name a column, even without `AS`.
    pub(super) fn check_alias(&mut self, expr: &Expr<'_>, alias: Option<&As<'_>>) {
        let Some(As::Elided(alias)) = alias else { return };
        let is_prefix = |name: &str| {
            ["date", "time", "timestamp", "timestamptz", "interval", "e", "b", "n"]
                .iter()
                .any(|known| known.eq_ignore_ascii_case(name))
        };
        let mut last = expr;
        while let Expr::Binary(_, _, right) = last {
            last = right;
        }
        match last {
            Expr::Id(name) if alias.0.starts_with('\'') && is_prefix(name.0) => self.warn(format!(
                "{} '...' is the column of that name with an alias, not a literal; write only the string",
                name.0
            )),
            _ if alias.0.starts_with('[') && unquote(alias.0).starts_with(|c: char| c.is_ascii_digit()) => {
                self.warn("x[1] is x with an alias, not an element of it; use x ->> 0 on JSON");
            }
            _ => {}
        }
    }

    pub(super) fn check_compounds(&mut self, compounds: &[CompoundSelect<'_>]) {
        let is_intersection =
            |compound: &&CompoundSelect<'_>| compound.operator == CompoundOperator::Intersect;
        if compounds.iter().skip_while(is_intersection).any(|compound| is_intersection(&compound)) {
            self.warn("INTERSECT binds no tighter than UNION and EXCEPT; put it in a subquery");
        }
    }

    pub(super) fn check_definitions(&mut self, columns: &[ColumnDefinition<'_>]) {
        let mut types = columns.iter().filter_map(|column| column.col_type.as_ref());
        if types.any(|declared| declared.name.to_ascii_lowercase().contains("serial")) {
            self.warn("a SERIAL column is not numbered; declare it INTEGER PRIMARY KEY");
        }
    }

    pub(super) fn check_order(&mut self, select: &Select<'_>, columns: &Columns) {
        // Comparing expressions recurses, as deep as they are.
        if self.is_incomplete {
            return;
        }
        let results = match &select.body.select {
            OneSelect::Select { columns: results, .. } if results.len() == columns.len() => *results,
            _ => &[],
        };
        let terms = select.order_by.unwrap_or_default().iter().filter(|term| term.nulls.is_none());
        for term in terms.take(MAX_DIFFERENCES) {
            let named = |name: &str| {
                let name = unquote(name);
                columns.iter().position(|(known, _)| known.eq_ignore_ascii_case(&name))
            };
            let at = match &term.expr {
                Expr::Literal(ast::Literal::Numeric(n)) => {
                    n.parse::<usize>().ok().and_then(|n| n.checked_sub(1))
                }
                Expr::Id(name) => named(name.0),
                Expr::Qualified(_, name) => named(name.0),
                _ => None,
            };
            let is_same = |result: &ResultColumn<'_>| matches!(result, ResultColumn::Expr(expr, _) if *expr == term.expr);
            if let Some(at) = at.or_else(|| results.iter().position(is_same)) {
                self.note(Difference::NullOrder(at));
            }
        }
    }
}
