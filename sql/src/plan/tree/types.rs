//! How an expression compares, and how to keep that once its values are stored in a table.
//!
//! "Datatypes In SQLite" has the rules. A table's column always has an affinity and a collation, and an expression
//! may have neither, so a stored value is read back through an expression that has the same as the original.

use std::collections::BTreeMap;

use trawl_model::{Affinity, Collation, Column};

use super::{Block, Item, Names, Node, Select};
use crate::plan::expr::{Columns, Expr, Operator, SubqueryKind};
use crate::plan::groups::may_be_json;
use crate::plan::partial_column;

const COMPARISONS: [&str; 8] = ["=", "<>", "<", "<=", ">", ">=", "IS", "IS NOT"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::plan) enum Typing {
    /// It has this affinity, and storing it in a column of that changes no value.
    Typed(Affinity),
    /// As `CAST(x AS NUMERIC)`, which may give a whole real that such a column would not keep.
    NumericCast,
    Untyped,
    /// No stored value would behave the same: it may be marked as JSON, or comes from blocks that disagree.
    Unknown,
}

impl Names {
    pub(in crate::plan) fn typing(&self, expr: &Expr) -> Typing {
        match expr {
            Expr::Column(at) => self.columns[*at].typing,
            _ if self.may_be_marked(expr) || expr.collation(self).is_none() => Typing::Unknown,
            Expr::Apply(Operator::Collate(_), operands) => self.typing(&operands[0]),
            Expr::Apply(Operator::Cast(name), _) => match Affinity::of_declared_type(name) {
                Affinity::Numeric => Typing::NumericCast,
                affinity => Typing::Typed(affinity),
            },
            Expr::Apply(Operator::Subquery(SubqueryKind::Scalar, select), _) if select.width() == 1 => {
                self.output_typing(select, 0)
            }
            Expr::Apply(Operator::Subquery(SubqueryKind::Scalar, _) | Operator::Row, _) => Typing::Unknown,
            // SQLite takes a collation from some of their operands only.
            Expr::Apply(Operator::Window(..) | Operator::OpaqueAggregate(_), _)
                if !expr.explicit_collations().is_empty() =>
            {
                Typing::Unknown
            }
            _ => Typing::Untyped,
        }
    }

    /// SQLite marks a value as JSON, and a table does not keep the mark.
    fn may_be_marked(&self, expr: &Expr) -> bool {
        let is_marked = |part: &Expr| match part {
            Expr::Column(at) => self.columns[*at].typing == Typing::Unknown,
            Expr::Apply(Operator::Window(text, _) | Operator::OpaqueAggregate(text), _) => {
                text[0].starts_with("json")
            }
            _ => false,
        };
        let outputs = || expr.subqueries().flat_map(|select| &select.blocks).flat_map(|block| &block.outputs);
        may_be_json(expr) || expr.parts().any(is_marked) || outputs().any(|output| self.may_be_marked(output))
    }

    pub(in crate::plan) fn output_typing(&self, select: &Select, at: usize) -> Typing {
        let kind = |block: &Block| {
            let output = &block.outputs[at];
            (self.typing(output), output.collation(self), output.explicit_collations().is_empty())
        };
        let first = kind(&select.blocks[0]);
        if select.blocks[1..].iter().all(|block| kind(block) == first) { first.0 } else { Typing::Unknown }
    }

    pub(in crate::plan) fn is_storable(&self, expr: &Expr) -> bool {
        self.typing(expr) != Typing::Unknown
    }

    /// Whether only equal values of it compare as equal under `BINARY`. Otherwise 1 and 1.0 do too.
    pub(in crate::plan) fn has_one_type_of_number(&self, expr: &Expr) -> bool {
        matches!(self.typing(expr), Typing::Typed(affinity) if affinity != Affinity::Blob)
    }

    /// Adds a column for the values of `expr` to a stored table, and returns what reads them as a derived table's
    /// column would.
    pub(in crate::plan) fn store_as_column(&mut self, expr: &Expr, item: &mut Item) -> Expr {
        let typing = self.typing(expr);
        let affinity = if let Typing::Typed(affinity) = typing { affinity } else { Affinity::Blob };
        let column = Column {
            name: partial_column(item.columns.len()),
            affinity,
            collation: expr.collation(self).unwrap_or_default(),
        };
        let stored = Expr::Column(self.add_column(item, column, Typing::Typed(affinity)));
        match typing {
            Typing::Typed(_) => stored,
            Typing::NumericCast => Expr::Apply(Operator::Cast("NUMERIC".to_owned()), vec![stored]),
            Typing::Untyped | Typing::Unknown => Expr::Apply(Operator::Prefix("+"), vec![stored]),
        }
    }

    /// The same, but what it returns can stand wherever `expr` does.
    pub(in crate::plan) fn store(&mut self, expr: &Expr, item: &mut Item) -> Expr {
        let stored = self.store_as_column(expr, item);
        let plain = || Expr::call("coalesce", [Expr::Column(self.columns.len() - 1), Expr::constant("NULL")]);
        if !expr.explicit_collations().is_empty() {
            return stored.collated(expr.collation(self).unwrap_or_default());
        }
        match expr {
            _ if has_columns_collation(expr) => stored,
            Expr::Apply(cast @ Operator::Cast(_), _) => Expr::Apply(cast.clone(), vec![plain()]),
            _ if self.typing(expr) == Typing::Untyped => plain(),
            // Only a subquery has an affinity and no collation.
            _ => Expr::subquery(SubqueryKind::Scalar, None, Block::of(vec![stored], [])),
        }
    }

    /// Has the block read stored columns in the place of others.
    pub(in crate::plan) fn redirect(&self, block: &mut Block, stored: &BTreeMap<usize, Expr>) {
        block.substitute(stored);
        // The `+` of an untyped column keeps SQLite from using an index, and matters only against text.
        block.rewrite_all(&mut |part| {
            let Expr::Apply(Operator::Infix(word), operands) = part else { return false };
            for (own, other) in [(0, 1), (1, 0)].into_iter().filter(|_| COMPARISONS.contains(word)) {
                if let Expr::Apply(Operator::Prefix("+"), inner) = &operands[own]
                    && self.typing(&inner[0]) == Typing::Typed(Affinity::Blob)
                    && !matches!(
                        self.typing(&operands[other]),
                        Typing::Typed(Affinity::Text) | Typing::Unknown
                    )
                {
                    operands[own] = inner[0].clone();
                }
            }
            false
        });
    }

    /// Whether these compare alike with anything, so that one can stand for the other where they are equal.
    pub(super) fn are_alike(&self, a: usize, b: usize) -> bool {
        self.has_one_type_of_number(&Expr::Column(a))
            && (self.columns[a].typing, self.at(a).collation)
                == (self.columns[b].typing, self.at(b).collation)
    }

    /// Whether every comparison in the statement is by `BINARY`.
    pub(super) fn is_all_binary(&self, select: &Select) -> bool {
        select.all_parts().all(|part| match part {
            Expr::Column(at) => self.at(*at).collation == Collation::Binary,
            other => !matches!(other, Expr::Apply(Operator::Collate(_), _)),
        })
    }
}

fn has_columns_collation(expr: &Expr) -> bool {
    match expr {
        Expr::Apply(Operator::Cast(_) | Operator::Prefix("+"), operands) => {
            has_columns_collation(&operands[0])
        }
        other => matches!(other, Expr::Column(_)),
    }
}

pub(super) fn is_comparison(expr: &Expr) -> bool {
    matches!(expr, Expr::Apply(Operator::Infix(word), _) if COMPARISONS.contains(word))
}
