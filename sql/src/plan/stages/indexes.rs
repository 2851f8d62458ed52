//! Gives stored tables the indexes that a statement would look rows up in. Without them, SQLite would read a whole table
//! for each row of a correlated subquery.

use std::collections::{BTreeMap, BTreeSet};

use super::planner::Planner;
use crate::base::Error;
use crate::plan::expr::{Columns, Expr, Operator};
use crate::plan::tree::{Block, Item, Join, Node};

/// Reading so few rows takes no longer than looking one up.
const UNINDEXED_ROWS: f64 = 8.0;
const MAX_INDEXES: usize = 8;

/// The columns of each index, by the stored table's number.
pub(super) type Indexes = BTreeMap<usize, BTreeSet<Vec<String>>>;

impl Planner {
    /// Makes those that a statement on the coordinator needs, and tells SQLite the tables' sizes.
    pub(super) fn index_for(&mut self, statement: &impl Node) -> Result<(), Error> {
        let deadline = self.deadline();
        for (number, wanted) in self.indexes(statement) {
            let stored = &mut self.stored[number];
            let new: Vec<Vec<String>> =
                wanted.into_iter().filter(|index| !stored.indexes.contains(index)).collect();
            self.scratch.index(&stored.table.name, &new, &deadline)?;
            stored.indexes.extend(new);
        }
        Ok(())
    }

    /// Has an entry for each stored table that is joined with anything.
    pub(super) fn indexes(&self, statement: &impl Node) -> Indexes {
        let mut indexes = Indexes::new();
        for block in
            statement.all_blocks().into_iter().filter(|block| block.from.len() > 1 || block.is_correlated())
        {
            let outermost = self.outermost(block);
            for item in &block.from {
                let Some(number) = item.stored() else { continue };
                let known = indexes.entry(number).or_default();
                if outermost != Some(item.id) && self.stored[number].rows > UNINDEXED_ROWS {
                    let named = |index: BTreeSet<usize>| {
                        index.into_iter().map(|column| self.names.at(column).name.clone()).collect()
                    };
                    known.extend(self.lookups(block, item).into_iter().take(MAX_INDEXES).map(named));
                }
            }
        }
        indexes
    }

    /// The table that is read once through, so that an index on it would cost more than it saves.
    fn outermost(&self, block: &Block) -> Option<usize> {
        (!block.is_correlated()
            && !block.has_right_join()
            && block.from.iter().all(|item| item.stored().is_some()))
        .then_some(())?;
        let inner = block.from.iter().filter(|item| item.join == Join::Inner);
        inner.max_by(|a, b| self.rows_of_item(a).total_cmp(&self.rows_of_item(b))).map(|item| item.id)
    }

    /// One for the equalities with each other table. Failing those, one for each column that is compared with any.
    fn lookups(&self, block: &Block, item: &Item) -> Vec<BTreeSet<usize>> {
        let compared = |comparison: &Expr| -> Vec<(usize, usize)> {
            let Expr::Apply(Operator::Infix(_) | Operator::Ternary(..) | Operator::In(_), operands) =
                comparison
            else {
                return Vec::new();
            };
            let other =
                operands.iter().flat_map(Node::free_columns).find(|column| !item.columns.contains(column));
            let own = operands
                .iter()
                .flat_map(Expr::components)
                .filter_map(Expr::as_column)
                .filter(|column| item.columns.contains(column));
            own.filter_map(|own| Some((own, self.names.columns[other?].item))).collect()
        };
        let mut by_other = BTreeMap::<usize, BTreeSet<usize>>::new();
        let is_equality =
            |condition: &&Expr| ["=", "IS"].iter().any(|word| condition.as_infix(word).is_some());
        for (own, other) in block.conditions().filter(is_equality).flat_map(compared) {
            by_other.entry(other).or_default().insert(own);
        }
        if by_other.is_empty() {
            let columns: BTreeSet<usize> =
                block.conditions().flat_map(Expr::parts).flat_map(compared).map(|(own, _)| own).collect();
            return columns.into_iter().map(|column| BTreeSet::from([column])).collect();
        }
        // In a correlated subquery, all outer tables' values are there at once.
        let outer = by_other.extract_if(.., |other, _| block.from.iter().all(|item| item.id != *other));
        let outer: BTreeSet<usize> = outer.flat_map(|(_, columns)| columns).collect();
        by_other.into_values().chain((!outer.is_empty()).then_some(outer)).collect()
    }
}
