//! Expressions, in a form that can be compared, taken apart and printed.
//!
//! Literals keep their original spelling, and printing parenthesises every operation, so that a
//! reprint cannot change what an expression means.

use std::collections::BTreeSet;
use std::ops::Range;

use trawl_model::{Affinity, Collation, Column, Table};

use super::tree::Select;
use crate::exec::Slot;
use crate::sqlite::SumKind;
use crate::syntax::{PARTIAL_SUM, quote_name};

/// The columns that expressions refer to by number.
pub(super) trait Columns {
    fn at(&self, at: usize) -> &Column;

    fn name(&self, at: usize) -> String {
        quote_name(&self.at(at).name)
    }

    /// The SQL of an aggregate or a subquery. Over one table there is none, and SQLite rejects this text.
    fn nested(&self, _: &Expr) -> String {
        "<misplaced>".to_owned()
    }
}

impl Columns for Table {
    fn at(&self, at: usize) -> &Column {
        &self.columns[at]
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Expr {
    /// An index into the [`Columns`].
    Column(usize),
    /// A literal or a numbered parameter.
    Constant(String),
    Apply(Operator, Vec<Expr>),
    Aggregate(Box<Aggregate>),
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Operator {
    Prefix(&'static str),
    Postfix(&'static str),
    Infix(&'static str),
    /// Three operands around two words: `BETWEEN` and `AND`, or `LIKE` and `ESCAPE`.
    Ternary(&'static str, &'static str),
    /// `IN` or `NOT IN`: the first operand against the others.
    In(&'static str),
    Case {
        has_base: bool,
    },
    Cast(String),
    Collate(Collation),
    /// A scalar function, by its lower-case name.
    Call(String),
    Row,
    /// The operand of `IN` is its only one.
    Subquery(SubqueryKind, Box<Select>),
    /// An aggregate that cannot be split, as the text around its operands.
    OpaqueAggregate(Vec<String>),
    /// The same for a window function, with the operands of its `PARTITION BY`.
    Window(Vec<String>, Range<usize>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum SubqueryKind {
    Scalar,
    Exists,
    In,
    NotIn,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Aggregate {
    pub(super) function: Function,
    /// `None` for `count(*)`.
    pub(super) argument: Option<Expr>,
    pub(super) distinct: bool,
    pub(super) filter: Option<Expr>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Function {
    Count,
    Summary(SumKind),
    Min,
    Max,
}

impl Function {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Count => "count",
            Self::Summary(summary) => summary.sqlite_name(),
            Self::Min => "min",
            Self::Max => "max",
        }
    }

    /// The aggregate that owners run in its place, and what that gives.
    pub(super) fn partial(self, collation: Collation) -> (&'static str, Slot) {
        match self {
            Self::Count => ("count", Slot::Count),
            Self::Summary(_) => (PARTIAL_SUM, Slot::Sum),
            Self::Min => ("min", Slot::Min(collation)),
            Self::Max => ("max", Slot::Max(collation)),
        }
    }

    pub(super) fn of(self, argument: Expr) -> Expr {
        Expr::Aggregate(Box::new(Aggregate {
            function: self,
            argument: Some(argument),
            distinct: false,
            filter: None,
        }))
    }
}

impl Aggregate {
    /// Whether a row counts the same however often it comes.
    pub(super) fn ignores_duplicates(&self) -> bool {
        self.distinct || matches!(self.function, Function::Min | Function::Max)
    }

    /// What it takes from one row: NULL if the filter leaves that out. `None` for a plain `count(*)`.
    pub(super) fn input(&self) -> Option<Expr> {
        let Some(filter) = &self.filter else { return self.argument.clone() };
        let value = self.argument.clone().unwrap_or_else(|| Expr::Constant("1".to_owned()));
        Some(Expr::Apply(Operator::Case { has_base: false }, vec![filter.clone(), value]))
    }
}

impl Expr {
    pub(super) fn constant(sql: &str) -> Self {
        Self::Constant(sql.to_owned())
    }

    pub(super) fn infix(left: Self, word: &'static str, right: Self) -> Self {
        Self::Apply(Operator::Infix(word), vec![left, right])
    }

    pub(super) fn call(name: &str, arguments: impl Into<Vec<Self>>) -> Self {
        Self::Apply(Operator::Call(name.to_owned()), arguments.into())
    }

    /// `None` if there are no terms.
    pub(super) fn chain(word: &'static str, terms: impl IntoIterator<Item = Self>) -> Option<Self> {
        terms.into_iter().reduce(|left, right| Self::infix(left, word, right))
    }

    pub(super) fn as_column(&self) -> Option<usize> {
        if let Self::Column(at) = self { Some(*at) } else { None }
    }

    pub(super) fn as_infix(&self, word: &str) -> Option<(&Self, &Self)> {
        let Self::Apply(Operator::Infix(own), operands) = self else { return None };
        (*own == word).then(|| (&operands[0], &operands[1]))
    }

    /// Changes its parts from the outside in, but nothing inside those that `change` says it has dealt with.
    pub(super) fn rewrite(&mut self, change: &mut dyn FnMut(&mut Self) -> bool) {
        if change(self) {
            return;
        }
        match self {
            Self::Apply(_, operands) => operands.iter_mut().for_each(|operand| operand.rewrite(change)),
            Self::Aggregate(aggregate) => aggregate
                .argument
                .iter_mut()
                .chain(&mut aggregate.filter)
                .for_each(|part| part.rewrite(change)),
            Self::Column(_) | Self::Constant(_) => {}
        }
    }

    /// This expression and everything inside it, aggregates' arguments included, but nothing of a subquery's `SELECT`.
    pub(super) fn parts(&self) -> impl Iterator<Item = &Self> {
        let mut stack = vec![self];
        std::iter::from_fn(move || {
            let part = stack.pop()?;
            match part {
                Self::Apply(_, operands) => stack.extend(operands.iter().rev()),
                Self::Aggregate(aggregate) => {
                    stack.extend(aggregate.filter.iter().chain(&aggregate.argument))
                }
                Self::Column(_) | Self::Constant(_) => {}
            }
            Some(part)
        })
    }

    pub(super) fn columns(&self) -> impl Iterator<Item = usize> {
        self.parts().filter_map(Self::as_column)
    }

    pub(super) fn has_aggregate(&self) -> bool {
        self.parts().any(Self::is_aggregate)
    }

    pub(super) fn is_aggregate(&self) -> bool {
        matches!(self, Self::Aggregate(_) | Self::Apply(Operator::OpaqueAggregate(_), _))
    }

    pub(super) fn has_window(&self) -> bool {
        self.parts().any(|part| matches!(part, Self::Apply(Operator::Window(..), _)))
    }

    pub(super) fn calls(&self) -> impl Iterator<Item = &str> {
        self.parts().filter_map(|part| match part {
            Self::Apply(Operator::Call(name), _) => Some(name.as_str()),
            _ => None,
        })
    }

    pub(super) fn is_random(&self) -> bool {
        self.calls().any(|name| name.starts_with("random"))
    }

    /// The collations named by `COLLATE` anywhere inside. SQLite lets one rise through any operator.
    pub(super) fn explicit_collations(&self) -> BTreeSet<Collation> {
        let named =
            |part: &Self| if let Self::Apply(Operator::Collate(c), _) = part { Some(*c) } else { None };
        self.parts().filter_map(named).collect()
    }

    /// How SQLite would sort or group by this, or `None` if several `COLLATE`s compete.
    pub(super) fn collation(&self, table: &dyn Columns) -> Option<Collation> {
        match self {
            Self::Column(at) => Some(table.at(*at).collation),
            Self::Apply(Operator::Collate(collation), _) => Some(*collation),
            Self::Apply(Operator::Cast(_) | Operator::Prefix("+"), operands) => operands[0].collation(table),
            _ => {
                let named = self.explicit_collations();
                (named.len() <= 1).then(|| named.first().copied().unwrap_or_default())
            }
        }
    }

    /// The type of a column that compares as this does, and stores its values unchanged.
    pub(super) fn affinity(&self, table: &dyn Columns) -> Affinity {
        match self {
            Self::Column(at) => table.at(*at).affinity,
            Self::Apply(Operator::Collate(_), operands) => operands[0].affinity(table),
            Self::Apply(Operator::Cast(name), _) if Affinity::of_declared_type(name) != Affinity::Numeric => {
                Affinity::of_declared_type(name)
            }
            _ => Affinity::Blob,
        }
    }

    pub(super) fn collated(self, collation: Collation) -> Self {
        Self::Apply(Operator::Collate(collation), vec![self])
    }

    pub(super) fn sql(&self, table: &dyn Columns) -> String {
        let Self::Apply(operator, operands) = self else { return self.operand_sql(table) };
        let operand = |at: usize| operands[at].operand_sql(table);
        let list = |from: usize| operands[from..].iter().map(|e| e.sql(table)).collect::<Vec<_>>().join(", ");
        match operator {
            Operator::Prefix(word) => format!("{word} {}", operand(0)),
            Operator::Postfix(word) => format!("{} {word}", operand(0)),
            // Long chains stay flat: these two associate to the left.
            Operator::Infix(word @ ("AND" | "OR")) if matches!(&operands[0], Self::Apply(o, _) if o == operator) =>
            {
                format!("{} {word} {}", operands[0].sql(table), operand(1))
            }
            Operator::Infix(word) => format!("{} {word} {}", operand(0), operand(1)),
            Operator::Ternary(first, second) => {
                format!("{} {first} {} {second} {}", operand(0), operand(1), operand(2))
            }
            Operator::In(word) => format!("{} {word} ({})", operand(0), list(1)),
            Operator::Case { has_base } => case_sql(*has_base, operands, table),
            Operator::Cast(type_name) => format!("CAST({} AS {type_name})", operand(0)),
            Operator::Collate(collation) => format!("{} COLLATE {}", operand(0), collation.name()),
            Operator::Call(name) => format!("{name}({})", list(0)),
            Operator::Row => format!("({})", list(0)),
            Operator::Subquery(..) => table.nested(self),
            Operator::OpaqueAggregate(pieces) | Operator::Window(pieces, _) => {
                let operands = operands.iter().map(|operand| operand.sql(table)).chain([String::new()]);
                pieces.iter().zip(operands).map(|(piece, operand)| format!("{piece}{operand}")).collect()
            }
        }
    }

    pub(super) fn operand_sql(&self, table: &dyn Columns) -> String {
        match self {
            Self::Column(at) => table.name(*at),
            Self::Constant(text) => text.clone(),
            Self::Apply(Operator::Call(_) | Operator::Cast(_) | Operator::Row, _) => self.sql(table),
            Self::Apply(..) => format!("({})", self.sql(table)),
            Self::Aggregate(_) => table.nested(self),
        }
    }
}

fn case_sql(has_base: bool, operands: &[Expr], table: &dyn Columns) -> String {
    let (base, arms) = operands.split_at(usize::from(has_base));
    let mut words = vec!["CASE".to_owned()];
    words.extend(base.iter().map(|base| base.operand_sql(table)));
    words.extend(arms.chunks(2).map(|arm| match arm {
        [when, then] => format!("WHEN {} THEN {}", when.operand_sql(table), then.operand_sql(table)),
        _ => format!("ELSE {}", arm[0].operand_sql(table)),
    }));
    words.join(" ") + " END"
}
