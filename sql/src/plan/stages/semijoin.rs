//! Filters a table on its owners by the keys of a stored result that it is to be joined with.

use super::Strategy;
use super::colocation::{Site, is_portable_item};
use super::planner::Planner;
use crate::base::Error;
use crate::plan::expr::{Expr, Operator, SubqueryKind};
use crate::plan::tree::{Block, ColumnSet, Item, Join, Names, Relation, Select};

/// What the enclosing blocks know about the rows that matter.
#[derive(Clone, Default)]
pub(super) struct Outside {
    sources: Vec<KeySource>,
    /// Only rows matter where an output equals a column of one of the sources.
    wanted: Vec<(usize, Expr)>,
    /// The same in terms of the block at hand: its column, and the source's.
    equalities: Vec<(Expr, Expr)>,
}

/// A stored table, and what its rows must meet to matter.
#[derive(Clone)]
struct KeySource {
    item: Item,
    filter: Vec<Expr>,
    /// It may have been padded with NULLs, from which an expression could make any key.
    may_be_null: bool,
}

impl Outside {
    /// For the table at this place.
    pub(super) fn for_derived(&self, names: &Names, block: &Block, at: usize) -> Self {
        let equalities = names.equalities(block.conditions_for(&[at]).map_or(&[], Vec::as_slice));
        let output =
            |own: &Expr| block.from[at].columns.iter().position(|column| own.as_column() == Some(*column));
        let wanted = equalities.into_iter().filter_map(|(own, other)| Some((output(&own)?, other))).collect();
        Self { sources: self.sources_in(block, true), wanted, equalities: Vec::new() }
    }

    pub(super) fn for_subquery(&self, names: &Names, block: &Block, subquery: &Expr) -> Self {
        let mut wanted = Vec::new();
        if let Expr::Apply(Operator::Subquery(SubqueryKind::In, select), operand) = subquery
            && block.filter.contains(subquery)
            && block.own_exprs().flat_map(Expr::parts).filter(|part| *part == subquery).count() == 1
        {
            let values = operand.iter().flat_map(Expr::components).cloned().enumerate();
            let is_alike = |(at, value): &(usize, Expr)| {
                select.blocks.iter().all(|block| {
                    block.outputs.get(*at).is_some_and(|own| names.compare_either_way(value, own))
                })
            };
            wanted = values.filter(is_alike).collect();
        }
        Self { sources: self.sources_in(block, true), wanted, equalities: Vec::new() }
    }

    pub(super) fn for_block(&self, names: &Names, select: &Select, at: usize) -> Self {
        let behind = |(output, other): &(usize, Expr)| {
            Some((Expr::Column(names.columns_behind(select, *output)?[at]), other.clone()))
        };
        Self {
            sources: self.sources.clone(),
            wanted: Vec::new(),
            equalities: self.wanted.iter().filter_map(behind).collect(),
        }
    }

    fn sources_in(&self, block: &Block, may_be_null: bool) -> Vec<KeySource> {
        let own =
            block.from.iter().enumerate().filter(|(_, item)| item.stored().is_some()).map(|(at, item)| {
                KeySource {
                    item: item.unjoined(),
                    filter: block
                        .filters_on(&[at])
                        .filter(|condition| condition.is_harmless())
                        .cloned()
                        .collect(),
                    may_be_null: may_be_null || item.join != Join::Inner || block.has_right_join(),
                }
            });
        own.chain(self.sources.iter().cloned()).collect()
    }
}

impl KeySource {
    fn can_give(&self, key: &Expr) -> bool {
        key.is_over(&self.item.columns.iter().copied().collect())
            && (!self.may_be_null || key.as_column().is_some())
    }
}

impl Planner {
    /// The conditions that are worth adding for these tables, and about how many joined rows they leave.
    pub(super) fn semijoins(
        &mut self,
        block: &Block,
        items: &[usize],
        site: &Site,
        outside: &Outside,
    ) -> Result<(Vec<Expr>, f64), Error> {
        let (mut rows, mut semijoins) = (self.rows_of(block, items), Vec::<Expr>::new());
        let Some(conditions) =
            block.conditions_for(items).filter(|_| self.setting.strategy != Strategy::Separate)
        else {
            return Ok((semijoins, rows));
        };
        let network: Vec<usize> =
            items.iter().copied().filter(|at| block.from[*at].reads_network()).collect();
        let (columns, sources): (ColumnSet, _) =
            (block.columns_of(&network), outside.sources_in(block, false));
        let inherited =
            outside.equalities.iter().filter(|_| std::ptr::eq(conditions, &block.filter)).cloned();
        let is_sent = |source: &KeySource| items.iter().any(|at| block.from[*at].id == source.item.id);
        let mut candidates: Vec<(f64, Expr, Expr, &KeySource)> = Vec::new();
        for (own, key) in self.names.equalities(conditions).into_iter().chain(inherited) {
            if let Some(source) = sources
                .iter()
                .find(|source| source.can_give(&key) && !is_sent(source) && is_portable_item(&source.item))
                && own.is_over(&columns)
            {
                // Its own filters may leave any part of it, so that is worth finding out.
                let keys = self.distinct_values(&key).min(self.rows_of_item(&source.item));
                candidates.push((if source.filter.is_empty() { keys } else { keys / 8.0 }, own, key, source));
            }
        }
        candidates.sort_by(|a, b| {
            (a.0 / self.distinct_values(&a.1)).total_cmp(&(b.0 / self.distinct_values(&b.1)))
        });
        let mut filtered: Vec<Expr> = Vec::new();
        for (expected, own, key, source) in candidates {
            if filtered.contains(&own) || self.semijoin_share(expected, &own, rows, site).is_none() {
                continue;
            }
            let (keys, count) = self.store_keys(&key, source)?;
            let Some(share) = self.semijoin_share(count, &own, rows, site) else { continue };
            rows *= share;
            filtered.extend(
                self.names.equalities(conditions).into_iter().filter(|(a, _)| *a == own).map(|(_, b)| b),
            );
            filtered.push(own.clone());
            // With two lists for one index, SQLite would look up every pair of keys.
            let is_unindexed = !semijoins.is_empty() && self.names.typing(&own) == self.names.typing(&key);
            let own = if is_unindexed { Expr::Apply(Operator::Prefix("+"), vec![own]) } else { own };
            semijoins.push(Expr::subquery(SubqueryKind::In, Some(own), keys));
        }
        Ok((semijoins, rows))
    }

    /// What reads them, and their number.
    fn store_keys(&mut self, key: &Expr, source: &KeySource) -> Result<(Block, f64), Error> {
        let mut outputs = vec![key.clone()];
        // Against text, 1 and 1.0 differ.
        outputs
            .extend((!self.names.has_one_type_of_number(key)).then(|| Expr::call("typeof", [key.clone()])));
        let mut stored = self.names.item(Relation::Stored(0));
        let values: Vec<Expr> = outputs.iter().map(|output| self.names.store(output, &mut stored)).collect();
        let keys = Block {
            distinct: true,
            filter: source.filter.clone(),
            ..Block::of(outputs, [source.item.clone()])
        };
        self.evaluate(&keys.into(), &mut stored)?;
        let count = self.rows_of_item(&stored);
        Ok((Block::of(values[..1].to_vec(), [stored]), count))
    }
}
