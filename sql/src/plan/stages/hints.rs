//! Tells an owner's SQLite which ranges are wide. It takes any for narrow, and would look each row up through an index.

use std::collections::BTreeMap;

use trawl_model::Value;

use super::planner::Planner;
use crate::plan::expr::{Expr, Operator};
use crate::plan::tree::{Block, Item, Node};
use crate::syntax::quote_text;

/// From this share of a table on, reading all of it is quicker.
const WIDE_SHARE: f64 = 0.25;

/// The column and the bound, if it is a comparison such as `<` with something that no row changes.
pub(super) fn as_range(condition: &Expr) -> Option<(usize, &Expr)> {
    let Expr::Apply(Operator::Infix("<" | "<=" | ">" | ">="), operands) = condition else { return None };
    match &operands[..] {
        [Expr::Column(column), bound] | [bound, Expr::Column(column)] if !bound.is_correlated() => {
            Some((*column, bound))
        }
        _ => None,
    }
}

impl Planner {
    pub(super) fn mark_wide_ranges(&self, block: &mut Block) {
        // The share would tell each owner about the others' rows.
        if self.is_restricted(block) {
            return;
        }
        let Block { from, filter, .. } = block;
        for condition in filter {
            if let Some(share) = self.share_in_range(condition, from).filter(|share| *share >= WIDE_SHARE) {
                // SQLite gives up an index that lacks some columns only at about two thirds. Where there is no join order
                // to mislead, overstating the share makes it do so, and keep one that has all the columns.
                let share = if from.len() == 1 { 1.0 } else { share.min(1.0) };
                *condition =
                    Expr::call("likelihood", [condition.clone(), Expr::Constant(format!("{share:.2}"))]);
            }
        }
    }

    /// At least this much, as far as the samples show.
    fn share_in_range(&self, condition: &Expr, tables: &[Item]) -> Option<f64> {
        let (column, bound) = as_range(condition)?;
        let mut measured = tables.iter().map(|item| self.statistics.share_of(item));
        if let Some((share, _)) = measured.find(|(_, filters)| filters.contains(condition)) {
            return Some(share);
        }
        let (values, mut test) =
            (self.statistics.values.get(&column).filter(|_| bound.is_harmless())?, condition.clone());
        test.substitute(&BTreeMap::from([(column, Expr::constant("value"))]));
        let sql = format!(
            "(SELECT avg({}) FROM json_each({}))",
            test.sql(&self.names),
            quote_text(&format!("[{values}]"))
        );
        if let Value::Real(share) = self.scratch.evaluate(&sql, &self.setting.scan.params)? {
            Some(share)
        } else {
            None
        }
    }
}
