//! Turns some tables of a block into one stage, and has the block read that stage's result.

use std::collections::BTreeMap;

use trawl_model::Collation;

use super::colocation::{Site, groups_within_owners};
use super::planner::{Planner, Role};
use super::semijoin::Outside;
use crate::base::Error;
use crate::exec::{Combine, Method, SortKey};
use crate::plan::expr::Expr;
use crate::plan::select::{OrderTerm, needed_rows};
use crate::plan::tree::{Block, Item, Join, Node, Relation};

/// A block in two halves.
pub(super) struct Halves {
    /// What owners run. At first it has only tables and conditions.
    pub(super) lower: Block,
    /// What is left, with the lower half's result at `place` among its tables.
    pub(super) upper: Block,
    pub(super) place: usize,
    pub(super) method: Method,
    pub(super) combine: Combine,
    /// The column by which its groups are ranked, and how many of the greatest are wanted.
    pub(super) top: Option<(usize, u64)>,
}

impl Halves {
    pub(super) fn result(&mut self) -> &mut Item {
        &mut self.upper.from[self.place]
    }

    /// Whether the upper half has no table or condition of its own.
    pub(super) fn has_all_rows(&self) -> bool {
        self.upper.from.len() == 1 && self.upper.filter.is_empty()
    }

    fn copy(&self) -> Self {
        let (lower, upper) = (self.lower.clone(), self.upper.clone());
        Self {
            lower,
            upper,
            place: self.place,
            method: Method::Plain,
            combine: Combine::CONCATENATE,
            top: None,
        }
    }
}

impl Planner {
    pub(super) async fn gather(
        &mut self,
        block: &mut Block,
        items: &[usize],
        role: Role,
        outside: &Outside,
    ) -> Result<(), Error> {
        let site = self.site(block, items);
        let (semijoins, rows) = self.semijoins(block, items, &site, outside)?;
        let mut halves = self.cut(block, items, &site);
        self.mark_wide_ranges(&mut halves.lower);
        halves.lower.filter.extend(semijoins);
        let mut halves = match self.push_outputs(halves.copy(), &site, role) {
            Some(whole) => whole,
            None => {
                self.push_aggregates(halves.copy(), &site, role).unwrap_or_else(|| self.push_columns(halves))
            }
        };
        let (upper, is_ordinary) =
            (&halves.upper, halves.method == Method::Plain && halves.combine == Combine::CONCATENATE);
        let is_answer = (role == Role::Answer && is_ordinary && halves.has_all_rows())
            && (upper.is_projection() && !upper.distinct && upper.outputs.is_empty());
        self.run_stage(&mut halves, &site, rows, is_answer).await?;
        *block = halves.upper;
        Ok(())
    }

    fn cut(&mut self, block: &Block, items: &[usize], site: &Site) -> Halves {
        let (mut upper, columns) = (block.clone(), block.columns_of(items));
        let is_pushed = |condition: &mut Expr| {
            condition.free_columns().is_subset(&columns)
                && self.can_evaluate(condition, site, true)
                && self.is_worth_sending(condition, block, items)
        };
        let filter = upper
            .conditions_for_mut(items)
            .into_iter()
            .flat_map(|all| all.extract_if(.., is_pushed))
            .collect();
        let mut from: Vec<Item> = items.iter().rev().map(|at| upper.from.remove(*at)).collect();
        from.reverse();
        let (join, on) = (std::mem::replace(&mut from[0].join, Join::Inner), std::mem::take(&mut from[0].on));
        upper.from.insert(items[0], Item { join, on, ..self.names.item(Relation::Stored(0)) });
        let lower = Block { from, filter, ..Block::default() };
        Halves {
            lower,
            upper,
            place: items[0],
            method: Method::Plain,
            combine: Combine::CONCATENATE,
            top: None,
        }
    }

    /// Owners compute the block's rows, and keep the best. The coordinator only puts those together.
    fn push_outputs(&mut self, mut halves: Halves, site: &Site, role: Role) -> Option<Halves> {
        let (upper, columns) =
            (&halves.upper, halves.lower.columns_of(&Vec::from_iter(0..halves.lower.from.len())));
        let is_pushable =
            |expr: &Expr| expr.free_columns().is_subset(&columns) && self.can_evaluate(expr, site, false);
        let sorted = upper.order_by.iter().filter(|term| term.output.is_none()).map(|term| &term.expr);
        let shipped: Vec<Expr> = upper.outputs.iter().chain(sorted).cloned().collect();
        (halves.has_all_rows() && upper.upper_exprs().all(is_pushable)).then_some(())?;
        (site.is_one_owner() || groups_within_owners(upper, &site.homes)).then_some(())?;
        let is_finished =
            role == Role::Answer && !upper.distinct && upper.order_by.is_empty() && upper.limit.is_none();
        (is_finished || shipped.iter().all(|expr| self.names.is_storable(expr))).then_some(())?;

        let Block { distinct, outputs, group_by, having, order_by, limit, from, .. } = halves.upper;
        let (mut result, mut extra) = (from.into_iter().next()?, outputs.len()..);
        let values: Vec<Expr> = shipped.iter().map(|expr| self.names.store(expr, &mut result)).collect();
        let collations: Vec<Collation> =
            shipped.iter().map(|expr| expr.collation(&self.names).unwrap_or_default()).collect();
        let places: Vec<usize> =
            order_by.iter().filter_map(|term| term.output.or_else(|| extra.next())).collect();
        let wanted = match (&limit, role) {
            (None, Role::First) => Some(1),
            _ => needed_rows(limit.as_ref(), &self.scratch, &self.setting.scan.params),
        };
        // Rows that differ only in a sort key count once in the answer, so an owner cannot tell how many to keep.
        let wanted = wanted.filter(|_| !distinct || shipped.len() == outputs.len());
        let is_exact = || {
            shipped.iter().all(|expr| {
                self.names.has_one_type_of_number(expr)
                    && expr.collation(&self.names) == Some(Collation::Binary)
            })
        };
        let drops_duplicates = distinct || (role == Role::Set && limit.is_none() && is_exact());
        let keys = order_by.iter().zip(&places).map(|(term, &column)| SortKey {
            column,
            collation: collations[column],
            descending: term.descending,
            nulls_first: term.nulls_first,
        });
        halves.combine = Combine::Rows {
            order: keys.collect(),
            distinct: drops_duplicates.then_some(collations),
            limit: wanted,
        };
        if is_finished {
            halves.combine = Combine::CONCATENATE;
        }
        let terms = || order_by.iter().zip(&places);
        let lower_order =
            terms().map(|(term, at)| OrderTerm { expr: Expr::constant("NULL"), output: Some(*at), ..*term });
        halves.lower = Block {
            distinct: drops_duplicates,
            outputs: shipped,
            group_by,
            having,
            order_by: lower_order.filter(|_| wanted.is_some()).collect(),
            limit: wanted.map(|rows| (rows.to_string(), "0".to_owned())),
            ..halves.lower
        };
        let upper_order = terms().map(|(term, at)| match term.output {
            Some(_) => term.clone(),
            None => OrderTerm { expr: values[*at].clone(), ..*term },
        });
        let (order_by, outputs) =
            (upper_order.collect(), values[..if is_finished { 0 } else { outputs.len() }].to_vec());
        halves.upper = Block { distinct, order_by, limit, ..Block::of(outputs, [result]) };
        Some(halves)
    }

    /// Owners send the columns that the upper half reads.
    fn push_columns(&mut self, mut halves: Halves) -> Halves {
        let (read, mut values) = (halves.upper.all_columns(), BTreeMap::new());
        let own: Vec<usize> = halves.lower.from.iter().flat_map(|item| item.columns.clone()).collect();
        for column in own.into_iter().filter(|column| read.contains(column)) {
            values.insert(column, self.names.store_as_column(&Expr::Column(column), halves.result()));
            halves.lower.outputs.push(Expr::Column(column));
        }
        if values.is_empty() {
            self.names.store_as_column(&Expr::constant("NULL"), halves.result());
            halves.lower.outputs.push(Expr::constant("NULL"));
        }
        self.names.redirect(&mut halves.upper, &values);
        halves
    }
}
