//! The meaning of owner keys, spelled out in plain SQL: where two values of a key meet, their owners are compared too.

use std::collections::BTreeMap;

use super::{Names, Select};
use crate::plan::expr::{Aggregate, Expr, Function, Operator};
use crate::syntax::{PAIR_FUNCTION, quote_text};

/// Which expressions are values of a key.
#[derive(Default)]
pub(super) struct Keys {
    columns: BTreeMap<usize, Keyed>,
    subqueries: Vec<(Expr, Keyed)>,
    /// Whether two values of a key have met, so that the statement no longer means what its text does.
    pub(super) have_met: bool,
}

#[derive(Clone)]
pub(super) struct Keyed {
    pub(super) key: usize,
    /// The name of the value's owner. It is NULL just where the value is, since NULL belongs to nobody.
    pub(super) owner: Expr,
}

/// The value and the `_peer` of an expression that gives the owner of a table's value.
pub(in crate::plan) fn as_owner_of(expr: &Expr) -> Option<(usize, usize)> {
    let Expr::Apply(Operator::Case { has_base: false }, operands) = expr else { return None };
    let [Expr::Apply(Operator::Postfix("NOTNULL"), value), Expr::Column(peer)] = &operands[..] else {
        return None;
    };
    Some((value[0].as_column()?, *peer))
}

/// The owner and the value of a `count(DISTINCT key)`.
pub(in crate::plan) fn as_pair(aggregate: &Aggregate) -> Option<(&Expr, &Expr)> {
    let Some(Expr::Apply(Operator::Call(name), operands)) = &aggregate.argument else { return None };
    (name == PAIR_FUNCTION && aggregate.distinct && aggregate.function == Function::Count)
        .then(|| (&operands[0], &operands[1]))
}

impl Keyed {
    pub(super) fn of_table(key: usize, column: usize, peer: usize) -> Self {
        let is_there = Expr::Apply(Operator::Postfix("NOTNULL"), vec![Expr::Column(column)]);
        Self {
            key,
            owner: Expr::Apply(Operator::Case { has_base: false }, vec![is_there, Expr::Column(peer)]),
        }
    }

    /// The owner's name, where it does not matter whether that is NULL with the value.
    fn peer(&self) -> Expr {
        as_owner_of(&self.owner).map_or_else(|| self.owner.clone(), |(_, peer)| Expr::Column(peer))
    }
}

impl Keys {
    pub(super) fn declare(&mut self, expr: Expr, keyed: Keyed) {
        match expr {
            Expr::Column(column) => drop(self.columns.insert(column, keyed)),
            subquery => self.subqueries.push((subquery, keyed)),
        }
    }

    pub(super) fn of(&self, expr: &Expr) -> Option<&Keyed> {
        match expr {
            Expr::Column(column) => self.columns.get(column),
            _ => self.subqueries.iter().find(|(subquery, _)| subquery == expr).map(|(_, keyed)| keyed),
        }
    }

    fn meeting(&mut self, a: &Expr, b: &Expr) -> Option<[Keyed; 2]> {
        let both =
            self.of(a).zip(self.of(b)).filter(|(a, b)| a.key == b.key).map(|(a, b)| [a.clone(), b.clone()]);
        both.inspect(|_| self.have_met = true)
    }

    /// One operation, whose operands have been dealt with.
    pub(super) fn paired(&mut self, expr: Expr) -> Expr {
        match expr {
            Expr::Apply(Operator::Infix(word @ ("=" | "<>" | "IS" | "IS NOT")), operands) => {
                self.compared(&operands[0], word, &operands[1])
            }
            Expr::Apply(Operator::In(word), operands)
                if operands[0].components().iter().any(|a| self.of(a).is_some()) =>
            {
                let (mut plain, mut paired) = (vec![operands[0].clone()], Vec::new());
                for item in &operands[1..] {
                    match self.compared(&operands[0], "=", item) {
                        equality if equality.as_infix("=") == Some((&operands[0], item)) => {
                            plain.push(item.clone())
                        }
                        equality => paired.push(equality),
                    }
                }
                let Some(paired) = Expr::chain("OR", paired) else {
                    return Expr::Apply(Operator::In(word), operands);
                };
                negated_if(word != "IN", Expr::infix(paired, "OR", Expr::Apply(Operator::In("IN"), plain)))
            }
            other => other,
        }
    }

    fn compared(&mut self, left: &Expr, word: &'static str, right: &Expr) -> Expr {
        let pairs = left.components().iter().zip(right.components());
        let met: Vec<[Keyed; 2]> = pairs.filter_map(|(a, b)| self.meeting(a, b)).collect();
        match &met[..] {
            [] => Expr::infix(left.clone(), word, right.clone()),
            // Unlike AND, this is NULL if either is. A filter splits it again.
            [[a, b]] if left.components().len() == 1 && matches!(word, "=" | "<>") => {
                let values = Expr::infix(left.clone(), "=", right.clone());
                negated_if(word == "<>", Expr::infix(values, "&", Expr::infix(a.peer(), "=", b.peer())))
            }
            _ => {
                let row = |values: &Expr, side: usize| {
                    let owners = met.iter().map(|pair| pair[side].owner.clone());
                    Expr::row(values.components().iter().cloned().chain(owners).collect())
                };
                Expr::infix(row(left, 0), word, row(right, 1))
            }
        }
    }

    /// What must also be equal for rows to agree on these terms.
    pub(super) fn owners(&mut self, terms: &[Expr]) -> Vec<Expr> {
        let owners: Vec<Expr> = terms.iter().filter_map(|term| Some(self.of(term)?.owner.clone())).collect();
        self.have_met |= !owners.is_empty();
        owners
    }

    /// What `count(DISTINCT value)` is to count.
    pub(super) fn pair(&mut self, value: Expr, names: &Names) -> Option<Expr> {
        let Some(peer) = self.of(&value).map(Keyed::peer) else { return Some(value) };
        let collation = Expr::Constant(quote_text(value.collation(names)?.name()));
        self.have_met = true;
        Some(Expr::call(PAIR_FUNCTION, [peer, value, collation]))
    }

    /// For each output: its key, if it has the same in every block. NULL goes with any.
    pub(super) fn of_outputs(&self, select: &Select) -> Vec<Option<usize>> {
        let key = |at: usize| {
            let outputs = select.blocks.iter().map(|block| &block.outputs[at]);
            let mut keys = outputs
                .filter(|output| **output != Expr::constant("NULL"))
                .map(|output| Some(self.of(output)?.key));
            keys.next().flatten().filter(|first| keys.all(|key| key == Some(*first)))
        };
        (0..select.width()).map(key).collect()
    }

    /// Gives each block one more output for the owner of each of these.
    pub(super) fn append_owners(&mut self, select: &mut Select, outputs: impl Iterator<Item = usize>) {
        for at in outputs {
            self.have_met |= select.removes_duplicates();
            for block in &mut select.blocks {
                let owner = self.of(&block.outputs[at]).map(|keyed| keyed.owner.clone());
                block.outputs.push(owner.unwrap_or_else(|| Expr::constant("NULL")));
            }
        }
    }
}

fn negated_if(is_negated: bool, expr: Expr) -> Expr {
    if is_negated { Expr::Apply(Operator::Prefix("NOT"), vec![expr]) } else { expr }
}
