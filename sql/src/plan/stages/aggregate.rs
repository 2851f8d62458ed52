//! Has owners aggregate their rows before those travel, also below a join or a correlated condition.
//!
//! Owners group by whatever the coordinator still has to compare, so each partial group joins just as its rows would
//! have. This is eager aggregation, from Yan and Larson, "Eager Aggregation and Lazy Aggregation".

use std::collections::BTreeMap;

use trawl_model::Collation;

use super::colocation::{Site, home};
use super::gather::Halves;
use super::planner::{Planner, Role};
use crate::exec::{Combine, Method, Slot};
use crate::plan::expr::{Aggregate, Expr, Function, Operator};
use crate::plan::groups::MAX_HASHED_COLUMNS;
use crate::plan::select::{needed_rows, ranked_by};
use crate::plan::tree::{Block, ColumnSet, Item, Join, Names, Node, as_pair};
use crate::sqlite::SumKind;
use crate::syntax::{GROUP_FUNCTION, PARTIAL_SUM};

/// The columns of a partial group, collected while the upper half is rewritten.
struct Partials<'a> {
    names: &'a mut Names,
    result: Item,
    columns: Vec<Partial>,
}

struct Partial {
    /// A value of a row, or an aggregate.
    source: Expr,
    slot: Slot,
    /// What reads it in the upper half.
    stored: Expr,
}

/// Where an aggregate is computed.
#[derive(Clone, Copy, PartialEq)]
enum Share {
    /// Owners compute partial results.
    Split,
    /// It counts values of an owner key, which no two owners have in common.
    WithinOwners,
    /// The coordinator computes it, and it does not matter that rows have been merged.
    Kept,
}

impl Planner {
    /// Whether the block's result stays the same if equal rows of its tables are merged, given these aggregates.
    pub(super) fn allows_merging(block: &Block, role: Role) -> bool {
        let ignores_duplicates =
            (block.distinct || (role == Role::Set && block.limit.is_none())) && !block.has_window();
        (block.is_aggregate() || ignores_duplicates) && !block.has_right_join() && !block.is_volatile()
    }

    pub(super) fn push_aggregates(&mut self, mut halves: Halves, site: &Site, role: Role) -> Option<Halves> {
        Self::allows_merging(&halves.upper, role).then_some(())?;
        let own: ColumnSet = halves.lower.from.iter().flat_map(|item| &item.columns).copied().collect();
        let (is_padded, has_all_rows) = (halves.result().join != Join::Inner, halves.has_all_rows());
        // A padded row is made after the owners' work, so only a bare column is sure to be NULL in it.
        let is_own = |expr: &Expr| {
            (!is_padded || expr.as_column().is_some())
                && expr.free_columns().is_subset(&own)
                && self.names.is_storable(expr)
                && self.can_evaluate(expr, site, false)
        };
        let upper = &halves.upper;
        let joined: ColumnSet = upper.lower_exprs().flat_map(Node::all_columns).collect();
        let mut aggregates: Vec<(Expr, Share)> = Vec::new();
        for call in upper.upper_exprs().flat_map(Expr::parts).filter(|part| part.is_aggregate()) {
            let Expr::Aggregate(aggregate) = call else { return None };
            let is_split = aggregate
                .input()
                .is_none_or(|input| is_own(&input) && aggregate.argument.iter().all(&is_own));
            let is_within_owners =
                as_pair(aggregate).is_some_and(|(owner, _)| home(owner, &site.homes).is_some());
            // On the key itself, SQLite finds a minimum or a maximum by its index.
            let is_of_key =
                aggregate.input().and_then(|input| input.as_column()).is_some_and(|at| joined.contains(&at));
            let share = match is_split {
                _ if is_of_key && aggregate.ignores_duplicates() => Share::Kept,
                true if is_within_owners && has_all_rows => Share::WithinOwners,
                true => Share::Split,
                false => aggregate.ignores_duplicates().then_some(Share::Kept)?,
            };
            aggregates.push((call.clone(), share));
        }
        // Any other key than the statement's would spread a value's rows over several groups.
        let adds_keys = |(call, share): &(Expr, Share)| {
            *share == Share::Kept
                || (*share == Share::Split && matches!(call, Expr::Aggregate(own) if own.distinct))
        };
        let (keys, other_terms): (Vec<Expr>, Vec<Expr>) =
            upper.group_by.iter().cloned().partition(|term| is_own(term));
        if aggregates.iter().any(adds_keys) || !other_terms.is_empty() {
            aggregates
                .iter_mut()
                .filter(|(_, share)| *share == Share::WithinOwners)
                .for_each(|(_, share)| *share = Share::Split);
        }
        let kept = aggregates.iter().filter(|(_, share)| *share == Share::Kept).map(|(call, _)| call);
        let ungrouped = upper.upper_exprs().filter(|_| !upper.is_aggregate());
        let mut compared: ColumnSet = other_terms
            .iter()
            .chain(kept)
            .chain(ungrouped)
            .flat_map(Node::all_columns)
            .chain(joined)
            .collect();
        compared.extend(upper.from.iter().filter_map(Item::derived).flat_map(Node::all_columns));

        let first = upper
            .order_by
            .first()
            .filter(|_| has_all_rows && other_terms.is_empty() && !upper.distinct && upper.having.is_none());
        let key = first.map(|term| term.output.map_or(&term.expr, |at| &upper.outputs[at]));
        let ranked = ranked_by(first, key, upper.upper_exprs())
            .filter(|_| !aggregates.iter().any(adds_keys))
            .and(key.cloned());
        let needed = needed_rows(upper.limit.as_ref(), &self.scratch, &self.setting.scan.params);

        let mut partials =
            Partials { result: halves.result().clone(), names: &mut self.names, columns: Vec::new() };
        let mut replaced: Vec<(Expr, Expr)> = Vec::new();
        for key in keys {
            let stored = partials.key(&key)?;
            replaced.push((key, stored));
        }
        let exact: BTreeMap<usize, Expr> =
            compared.intersection(&own).map(|column| (*column, partials.exact(*column))).collect();
        for (call, share) in aggregates {
            let merged = partials.merged(&call, share, is_padded)?;
            replaced.push((call, merged));
        }
        let Block { outputs, group_by, having, order_by, .. } = &mut halves.upper;
        for expr in outputs
            .iter_mut()
            .chain(group_by)
            .chain(having)
            .chain(order_by.iter_mut().map(|term| &mut term.expr))
        {
            expr.rewrite(&mut |part| {
                replaced.iter().find(|(old, _)| old == part).map(|(_, new)| *part = new.clone()).is_some()
            });
        }
        let bare = &(&halves.upper.all_columns() & &own) - &compared;
        let values = bare.into_iter().map(|column| (column, partials.carried(column))).chain(exact).collect();
        halves.top =
            partials.columns.iter().position(|column| Some(&column.source) == ranked.as_ref()).zip(needed);
        partials.finish(&mut halves, has_all_rows);
        self.names.redirect(&mut halves.upper, &values);
        Some(halves)
    }
}

impl Partials<'_> {
    fn column(&mut self, source: &Expr, slot: Slot) -> Expr {
        if let Some(known) = self.columns.iter().find(|known| (&known.source, known.slot) == (source, slot)) {
            return known.stored.clone();
        }
        let stored = match (source, slot) {
            (Expr::Aggregate(aggregate), Slot::Min(_) | Slot::Max(_)) => {
                self.names.store(aggregate.argument.as_ref().unwrap_or(source), &mut self.result)
            }
            (Expr::Aggregate(_), _) => self.names.store_as_column(&Expr::constant("NULL"), &mut self.result),
            _ => self.names.store(source, &mut self.result),
        };
        self.columns.push(Partial { source: source.clone(), slot, stored: stored.clone() });
        stored
    }

    fn key(&mut self, expr: &Expr) -> Option<Expr> {
        Some(self.column(expr, Slot::Key(expr.collation(self.names)?)))
    }

    /// Keeps apart any two values that anything could tell apart.
    fn exact(&mut self, column: usize) -> Expr {
        let column = Expr::Column(column);
        if !self.names.has_one_type_of_number(&column) {
            self.column(&Expr::call("typeof", [column.clone()]), Slot::Key(Collation::Binary));
        }
        self.column(&column, Slot::Key(Collation::Binary))
    }

    fn carried(&mut self, column: usize) -> Expr {
        let known = self.columns.iter().find(|known| known.source == Expr::Column(column));
        known
            .map(|known| known.stored.clone())
            .unwrap_or_else(|| self.column(&Expr::Column(column), Slot::Carried))
    }

    /// The aggregate over partial groups.
    fn merged(&mut self, call: &Expr, share: Share, is_padded: bool) -> Option<Expr> {
        let Expr::Aggregate(aggregate) = call else { return None };
        let Aggregate { function, argument, distinct, .. } = &**aggregate;
        let collation =
            argument.as_ref().map_or(Some(Collation::Binary), |argument| argument.collation(self.names))?;
        let count = |counts: Expr| {
            Expr::call("coalesce", [Function::Summary(SumKind::Sum).of(counts), Expr::constant("0")])
        };
        let merged = match (share, function) {
            (Share::Kept, _) => return Some(call.clone()),
            (Share::WithinOwners, _) => {
                let own = Aggregate {
                    argument: Some(as_pair(aggregate)?.1.clone()),
                    ..Aggregate::clone(aggregate)
                };
                count(self.column(&Expr::Aggregate(Box::new(own)), Slot::Count))
            }
            (_, Function::Min | Function::Max) => {
                return Some(function.of(self.column(call, function.partial(collation).1)));
            }
            // Distinct values cannot be counted apart, so owners group by them too.
            _ if *distinct => {
                let value = aggregate.input().map(|input| {
                    if aggregate.filter.is_some() { input.collated(collation) } else { input }
                })?;
                let stored = Some(self.key(&value)?);
                Expr::Aggregate(Box::new(Aggregate {
                    function: *function,
                    argument: stored,
                    distinct: true,
                    filter: None,
                }))
            }
            (_, Function::Count) => match self.column(call, Slot::Count) {
                counts if is_padded && argument.is_none() => {
                    count(Expr::call("coalesce", [counts, Expr::constant("1")]))
                }
                counts => count(counts),
            },
            (_, Function::Summary(summary)) => {
                let text = vec![format!("{}(", summary.merge_function()), ")".to_owned()];
                Expr::Apply(Operator::OpaqueAggregate(text), vec![self.column(call, Slot::Sum)])
            }
        };
        // A COLLATE in the argument also applies to comparisons with the result.
        let is_collated =
            argument.as_ref().is_some_and(|argument| !argument.explicit_collations().is_empty());
        Some(if is_collated { merged.collated(collation) } else { merged })
    }

    /// Writes the lower half.
    fn finish(mut self, halves: &mut Halves, has_all_rows: bool) {
        let lower = &mut halves.lower;
        if self.columns.is_empty() {
            self.column(&Expr::constant("NULL"), Slot::Carried);
            (lower.outputs, lower.limit) =
                (vec![Expr::constant("NULL")], Some(("1".to_owned(), "0".to_owned())));
            *halves.result() = self.result;
            return;
        }
        let slots: Vec<Slot> = self.columns.iter().map(|column| column.slot).collect();
        let is_key = |column: &&Partial| matches!(column.slot, Slot::Key(_));
        let counts_distinct = |column: &Partial| {
            column.slot == Slot::Count && matches!(&column.source, Expr::Aggregate(own) if own.distinct)
        };
        let has_keys = self.columns.iter().any(|column| is_key(&column));
        if has_keys && slots.len() <= MAX_HASHED_COLUMNS && !self.columns.iter().any(counts_distinct) {
            let input = |column: &Partial| match &column.source {
                Expr::Aggregate(aggregate) => aggregate.input().unwrap_or_else(|| Expr::constant("1")),
                value => value.clone(),
            };
            lower.outputs =
                vec![Expr::call(GROUP_FUNCTION, self.columns.iter().map(input).collect::<Vec<_>>())];
            halves.method = Method::Hashed;
        } else {
            lower.outputs = self.columns.iter().map(Partial::on_owner).collect();
            let key = |column: &Partial| match column.slot {
                Slot::Key(collation) => Some(column.source.clone().collated(collation)),
                _ => None,
            };
            lower.group_by = self.columns.iter().filter_map(key).collect();
            if !has_keys && !lower.is_aggregate() {
                lower.limit = Some(("1".to_owned(), "0".to_owned()));
            } else if !has_keys && (!has_all_rows || slots.contains(&Slot::Carried)) {
                // An owner without a matching row must not offer a group.
                let rows =
                    Aggregate { function: Function::Count, argument: None, distinct: false, filter: None };
                lower.having = Some(Expr::Aggregate(Box::new(rows)));
            }
        }
        halves.combine = Combine::Groups(slots);
        *halves.result() = self.result;
    }
}

impl Partial {
    fn on_owner(&self) -> Expr {
        match (&self.source, self.slot) {
            (Expr::Aggregate(aggregate), Slot::Sum) => {
                let text = vec![format!("{PARTIAL_SUM}("), ")".to_owned()];
                Expr::Apply(Operator::OpaqueAggregate(text), aggregate.input().into_iter().collect())
            }
            (other, _) => other.clone(),
        }
    }
}
