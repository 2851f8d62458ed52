//! Expressions over one table, in a form that can be compared, taken apart and printed.
//!
//! Literals keep their original spelling, and printing parenthesises every operation, so that a
//! reprint cannot change what an expression means.

use std::collections::BTreeSet;

use trawl_model::{Affinity, Collation, Table};

use crate::sqlite::SumKind;
use crate::syntax::quote_name;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Expr {
    /// An index into the table's columns.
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

impl Aggregate {
    /// What it takes from one row: NULL if the filter leaves that out. `None` for a plain `count(*)`.
    pub(super) fn input(&self) -> Option<Expr> {
        let Some(filter) = &self.filter else { return self.argument.clone() };
        let value = self.argument.clone().unwrap_or_else(|| Expr::Constant("1".to_owned()));
        Some(Expr::Apply(Operator::Case { has_base: false }, vec![filter.clone(), value]))
    }
}

impl Expr {
    /// This expression and everything inside it, aggregates' arguments included.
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
        self.parts().filter_map(|part| if let Self::Column(at) = part { Some(*at) } else { None })
    }

    pub(super) fn has_aggregate(&self) -> bool {
        self.parts().any(|part| matches!(part, Self::Aggregate(_)))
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
    pub(super) fn collation(&self, table: &Table) -> Option<Collation> {
        match self {
            Self::Column(at) => Some(table.columns[*at].collation),
            Self::Apply(Operator::Collate(collation), _) => Some(*collation),
            Self::Apply(Operator::Cast(_) | Operator::Prefix("+"), operands) => operands[0].collation(table),
            _ => {
                let named = self.explicit_collations();
                (named.len() <= 1).then(|| named.first().copied().unwrap_or_default())
            }
        }
    }

    /// The type of a column that compares as this does, and stores its values unchanged.
    pub(super) fn affinity(&self, table: &Table) -> Affinity {
        match self {
            Self::Column(at) => table.columns[*at].affinity,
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

    /// The SQL for this expression over `table`. Aggregates must have been split off before.
    pub(super) fn sql(&self, table: &Table) -> String {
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
        }
    }

    fn operand_sql(&self, table: &Table) -> String {
        match self {
            Self::Column(at) => quote_name(&table.columns[*at].name),
            Self::Constant(text) => text.clone(),
            Self::Apply(Operator::Call(_) | Operator::Cast(_) | Operator::Row, _) => self.sql(table),
            Self::Apply(..) => format!("({})", self.sql(table)),
            // No valid statement gets here. SQLite rejects this text, and the plan with it.
            Self::Aggregate(_) => "<misplaced aggregate>".to_owned(),
        }
    }
}

fn case_sql(has_base: bool, operands: &[Expr], table: &Table) -> String {
    let (base, arms) = operands.split_at(usize::from(has_base));
    let mut words = vec!["CASE".to_owned()];
    words.extend(base.iter().map(|base| base.operand_sql(table)));
    words.extend(arms.chunks(2).map(|arm| match arm {
        [when, then] => format!("WHEN {} THEN {}", when.operand_sql(table), then.operand_sql(table)),
        _ => format!("ELSE {}", arm[0].operand_sql(table)),
    }));
    words.join(" ") + " END"
}
