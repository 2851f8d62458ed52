//! Computes derived and common tables on the coordinator, and has their readers read the stored result.

use super::give_up;
use super::planner::{Planner, Role};
use super::semijoin::Outside;
use crate::base::Error;
use crate::plan::expr::Expr;
use crate::plan::tree::{Block, Derivation, Item, Node, Relation, Select, Typing};

impl Planner {
    /// Computes those that are joined with others, so that their sizes are known and they can be indexed or sent.
    pub(super) fn store_derived_tables(&mut self, block: &mut Block) -> Result<(), Error> {
        for at in (0..block.from.len()).filter(|_| block.from.len() > 1).collect::<Vec<_>>() {
            let item = &block.from[at];
            let Relation::Derived(select, _) = &item.relation else { continue };
            let may_be_endless = item.with_nested().any(|nested| {
                matches!(
                    nested.relation,
                    Relation::Derived(_, Derivation::Recursive(_)) | Relation::Recursion(_)
                )
            });
            // A join may be far larger than what a limit takes of it.
            let may_be_cut_short = block.limit.is_some()
                && select.all_blocks().iter().any(|inner| inner.from.len() > 1 && inner.is_projection());
            if self.is_storable(item)
                && !may_be_endless
                && !may_be_cut_short
                && !select.reads_network()
                && !select.is_correlated()
            {
                let select = select.clone();
                self.replace_by_stored(block, at, Relation::Stored(0));
                self.evaluate(&select, &mut block.from[at])?;
            }
        }
        Ok(())
    }

    /// Computes each that must be computed just once, the innermost first.
    pub(super) async fn store_common_tables(&mut self, select: &mut Select) -> Result<(), Error> {
        let number = |item: &Item| match &item.relation {
            Relation::Derived(own, Derivation::Materialized(number)) if !own.is_correlated() => Some(*number),
            _ => None,
        };
        let is_innermost = |item: &&Item| {
            number(item).is_some() && item.with_nested().skip(1).all(|nested| number(nested).is_none())
        };
        loop {
            let Some(first) = select.all_items().find(is_innermost).cloned() else { return Ok(()) };
            let mut own = first
                .derived()
                .filter(|_| self.is_storable(&first))
                .ok_or_else(|| give_up("a common table cannot be stored"))?
                .clone();
            self.localize(&mut own, Role::Rows, &Outside::default()).await?;
            let mut stored = Block::of(Vec::new(), [first.clone()]);
            self.replace_by_stored(&mut stored, 0, Relation::Stored(0));
            self.evaluate(&own, &mut stored.from[0])?;
            let is_use = |item: &Item| number(item) == number(&first);
            select.blocks.iter_mut().for_each(|block| self.replace_uses(block, &is_use, &stored.from[0]));
        }
    }

    fn replace_uses(&mut self, block: &mut Block, is_use: &dyn Fn(&Item) -> bool, stored: &Item) {
        while let Some(at) = block.from.iter().position(is_use) {
            self.replace_by_stored(block, at, stored.relation.clone());
            self.estimate_columns(
                &block.from[at],
                &Vec::from_iter(stored.columns.iter().copied().map(Expr::Column)),
            );
        }
        block.for_each_nested(&mut |nested| self.replace_uses(nested, is_use, stored));
    }

    pub(super) fn is_storable(&self, item: &Item) -> bool {
        item.columns.iter().all(|column| self.names.columns[*column].typing != Typing::Unknown)
    }

    /// Has the block read a table of the same columns in the place of a derived one.
    fn replace_by_stored(&mut self, block: &mut Block, at: usize, relation: Relation) {
        let (item, mut stored) = (&mut block.from[at], self.names.item(relation));
        let store =
            |column: &usize| (*column, self.names.store_as_column(&Expr::Column(*column), &mut stored));
        let values = item.columns.iter().map(store).collect();
        *item = Item { join: item.join, on: std::mem::take(&mut item.on), ..stored };
        self.names.redirect(block, &values);
    }
}
