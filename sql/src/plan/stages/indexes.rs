//! Gives stored tables the indexes that a statement would look rows up in. Without them, SQLite would read a whole table
//! for each row of a correlated subquery.

use std::collections::{BTreeMap, BTreeSet};

use super::planner::Planner;
use crate::base::Error;
use crate::exec::IndexTerm;
use crate::plan::expr::{Columns, Expr, Function, Operator};
use crate::plan::normalize::TIME_FUNCTIONS;
use crate::plan::tree::{Block, ColumnSet, Item, Join, Node, column_equality};

/// Reading so few rows takes no longer than looking one up.
const UNINDEXED_ROWS: f64 = 8.0;
const MAX_INDEXES: usize = 8;

/// The columns of each index, by the stored table's number.
pub(super) type Indexes = BTreeMap<usize, BTreeSet<Vec<IndexTerm>>>;

impl Planner {
    /// Makes those that a statement on the coordinator needs, and tells SQLite the tables' sizes.
    pub(super) fn index_for(&mut self, statement: &impl Node) -> Result<(), Error> {
        let deadline = self.deadline();
        for (number, wanted) in self.indexes(statement) {
            let stored = &mut self.stored[number];
            let new: Vec<Vec<IndexTerm>> =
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
                    known.extend(self.lookups(block, item).into_iter().take(MAX_INDEXES));
                }
            }
        }
        indexes
    }

    /// The table that is read once through, so that an index on it would cost more than it saves.
    fn outermost(&self, block: &Block) -> Option<usize> {
        let spans_tables =
            |condition: &Expr| (0..block.from.len()).all(|at| !condition.is_over(&block.columns_of(&[at])));
        (!block.is_correlated()
            && !block.has_right_join()
            && block
                .conditions()
                .all(|condition| column_equality(condition).is_some() || !spans_tables(condition))
            && block.from.iter().all(|item| item.stored().is_some()))
        .then_some(())?;
        let inner = block.from.iter().filter(|item| item.join == Join::Inner);
        inner.max_by(|a, b| self.rows_of_item(a).total_cmp(&self.rows_of_item(b))).map(|item| item.id)
    }

    /// One for the equalities with each other table. Failing those, one for each value that is compared with any.
    fn lookups(&self, block: &Block, item: &Item) -> Vec<Vec<IndexTerm>> {
        let own: ColumnSet = item.columns.iter().copied().collect();
        let term = |expr: &Expr| match expr {
            Expr::Column(at) if own.contains(at) => Some(IndexTerm::Column(self.names.at(*at).name.clone())),
            _ => Some(expr.sql(&self.names))
                .filter(|sql| is_indexable(expr, &own) && !sql.contains('?'))
                .map(IndexTerm::Expression),
        };
        // Each value of the item's in a comparison, with the id of a table on its other side.
        let compared = |comparison: &Expr| -> Vec<(IndexTerm, usize)> {
            let Expr::Apply(
                Operator::Infix("=" | "IS" | "<" | "<=" | ">" | ">=")
                | Operator::Ternary("BETWEEN", _)
                | Operator::In("IN"),
                operands,
            ) = comparison
            else {
                return Vec::new();
            };
            let Some(other) =
                operands.iter().flat_map(Node::free_columns).find(|column| !own.contains(column))
            else {
                return Vec::new();
            };
            operands
                .iter()
                .flat_map(Expr::components)
                .filter_map(term)
                .map(|term| (term, self.names.columns[other].item))
                .collect()
        };
        let is_equality =
            |condition: &&Expr| ["=", "IS"].iter().any(|word| condition.as_infix(word).is_some());
        let mut by_other = BTreeMap::<Option<usize>, BTreeSet<IndexTerm>>::new();
        for (term, other) in block.conditions().filter(is_equality).flat_map(compared) {
            // In a correlated subquery, all outer tables' values are there at once.
            by_other
                .entry(block.from.iter().any(|item| item.id == other).then_some(other))
                .or_default()
                .insert(term);
        }
        let others = block.conditions().filter(|condition| !is_equality(condition)).flat_map(Expr::parts);
        let ranges = others.flat_map(compared).map(|(term, _)| term);
        let ranges: Vec<IndexTerm> =
            ranges.chain(first_wanted(block).filter(|_| block.is_correlated()).and_then(term)).collect();
        if by_other.is_empty() {
            return ranges.into_iter().map(|term| vec![term]).collect();
        }
        let with_range = |equal: BTreeSet<IndexTerm>| {
            let range = ranges.iter().find(|range| !equal.contains(range)).cloned();
            equal.into_iter().chain(range).collect()
        };
        by_other.into_values().map(with_range).collect()
    }
}

fn is_indexable(expr: &Expr, own: &ColumnSet) -> bool {
    expr.is_over(own)
        && expr.is_harmless()
        && !expr.calls().any(|name| TIME_FUNCTIONS.contains(&name))
        && expr.parts().all(|part| !matches!(part, Expr::Apply(Operator::Row, _)))
}

/// The value of which the block wants just the least or the greatest.
fn first_wanted(block: &Block) -> Option<&Expr> {
    match (block.order_by.first(), &block.outputs[..]) {
        (Some(term), outputs) => Some(term.output.map_or(&term.expr, |at| &outputs[at])),
        (None, [Expr::Aggregate(only)]) if matches!(only.function, Function::Min | Function::Max) => {
            only.argument.as_ref()
        }
        _ => None,
    }
}
