//! What owners can compute by themselves, each from its own rows.
//!
//! A relation is **partitioned** if running it on every owner and putting the results together gives just its rows. A
//! **home column** holds the name of the owner that it is computed on. Rows that are joined, grouped or compared on
//! home columns never meet another owner's.

use std::collections::{BTreeMap, BTreeSet};

use super::planner::Planner;
use crate::plan::expr::{Expr, Operator, SubqueryKind};
use crate::plan::lower::is_portable_call;
use crate::plan::tree::{
    Block, Derivation, Item, Join, Names, Node, Relation, Select, as_owner_of, column_equality,
};

/// Each home column, and whether it may be NULL instead.
pub(super) type Homes = BTreeMap<usize, bool>;

/// Where a stage runs.
pub(super) struct Site {
    /// Those that have rows for it. `None` if that is not known.
    pub(super) owners: Option<BTreeSet<String>>,
    pub(super) homes: Homes,
}

/// Sets of things that belong together.
pub(super) struct Components(Vec<usize>);

impl Site {
    pub(super) fn is_one_owner(&self) -> bool {
        self.owners.as_ref().is_some_and(|owners| owners.len() == 1)
    }
}

impl Components {
    pub(super) fn new(count: usize) -> Self {
        Self((0..count).collect())
    }

    pub(super) fn unite(&mut self, a: usize, b: usize) {
        let (kept, merged) = (self.0[a], self.0[b]);
        self.0.iter_mut().filter(|label| **label == merged).for_each(|label| *label = kept);
    }

    pub(super) fn are_united(&self, a: usize, b: usize) -> bool {
        self.0[a] == self.0[b]
    }
}

/// `None` unless it is a home column or the owner of a value. Otherwise, whether it may be NULL.
pub(super) fn home(expr: &Expr, homes: &Homes) -> Option<bool> {
    match as_owner_of(expr) {
        Some((_, peer)) => homes.get(&peer).map(|_| true),
        None => homes.get(&expr.as_column()?).copied(),
    }
}

/// Whether every peer evaluates it alike, and has what it reads or can be sent that.
pub(super) fn is_portable(node: &impl Node) -> bool {
    node.all_parts().all(is_portable_call) && !node.is_volatile() && node.all_items().all(is_portable_table)
}

fn is_portable_table(item: &Item) -> bool {
    matches!(
        item.relation,
        Relation::Network(_) | Relation::Stored(_) | Relation::Derived(_, Derivation::Inline)
    )
}

pub(super) fn is_portable_item(item: &Item) -> bool {
    is_portable_table(item) && item.derived().is_none_or(is_portable)
}

/// Whether its groups and its windows each lie within one owner.
pub(super) fn groups_within_owners(block: &Block, homes: &Homes) -> bool {
    let has_home = |terms: &[Expr]| terms.iter().any(|term| home(term, homes) == Some(false));
    let is_within = |part: &Expr| match part {
        Expr::Apply(Operator::Window(_, partition), operands) => has_home(&operands[partition.clone()]),
        _ => true,
    };
    (!block.is_aggregate() || has_home(&block.group_by))
        && block.upper_exprs().flat_map(Expr::parts).all(is_within)
}

impl Names {
    /// Those of the table itself, before any join pads it.
    pub(super) fn homes_of_item(&self, item: &Item) -> Homes {
        let Some(select) = item.derived() else {
            return self.peer_of(item).map(|peer| (peer, false)).into_iter().collect();
        };
        item.columns
            .iter()
            .zip(self.homes_of_outputs(select))
            .filter_map(|(column, home)| Some((*column, home?)))
            .collect()
    }

    fn homes_of_outputs(&self, select: &Select) -> Vec<Option<bool>> {
        let mut outputs = vec![Some(false); select.width()];
        for block in &select.blocks {
            let (homes, may_lack_row) =
                (self.homes(block, &Homes::new()), block.is_aggregate() && block.group_by.is_empty());
            for (known, output) in outputs.iter_mut().zip(&block.outputs) {
                *known = known.zip(home(output, &homes)).map(|(before, own)| before || own || may_lack_row);
            }
        }
        outputs
    }

    /// Those that the block's expressions can read.
    pub(super) fn homes(&self, block: &Block, outer: &Homes) -> Homes {
        let mut homes = outer.clone();
        for item in &block.from {
            let may_be_padded = item.join != Join::Inner || block.has_right_join();
            homes.extend(
                self.homes_of_item(item).into_iter().map(|(column, own)| (column, own || may_be_padded)),
            );
        }
        homes
    }

    /// Each equality of home columns, as the places of their tables. The place after the last stands for all outer blocks.
    pub(super) fn links(&self, block: &Block, conditions: &[Expr], homes: &Homes) -> Vec<(usize, usize)> {
        let place = |column| block.item_with(column).unwrap_or(block.from.len());
        let equalities = conditions.iter().filter_map(column_equality);
        equalities
            .filter(|(a, b)| homes.contains_key(a) && homes.contains_key(b))
            .map(|(a, b)| (place(a), place(b)))
            .collect()
    }

    /// Whether its joined rows are partitioned. If `outer` has homes, whether instead they all lie with the outer row.
    pub(super) fn joins_within_owners(&self, block: &Block, outer: Option<&Homes>) -> bool {
        let homes = self.homes(block, outer.unwrap_or(&Homes::new()));
        let (outside, mut components) = (block.from.len(), Components::new(block.from.len() + 1));
        let mut placed: Vec<usize> = outer.map(|_| outside).into_iter().collect();
        for (at, item) in block.from.iter().enumerate() {
            let own = self.links(block, &item.on, &homes).into_iter().flat_map(|(a, b)| [(a, b), (b, a)]);
            let earlier =
                own.filter(|(own, other)| *own == at && placed.contains(other)).map(|(_, other)| other);
            let earlier: Vec<usize> =
                earlier.filter(|other| *other != outside || !block.has_right_join()).collect();
            // A row that every owner has would be padded by each of those that lack its match.
            let needs_link = at > 0 && (item.join != Join::Inner || block.has_right_join());
            let is_fit = if item.reads_network() {
                self.is_partitioned_item(item) && (!needs_link || !earlier.is_empty())
            } else {
                is_portable_item(item) && !block.has_right_join()
            };
            if !is_fit || !item.on.iter().all(|condition| self.stays_within_owners(condition, &homes, true)) {
                return false;
            }
            // An outer join's link says where the padded side lies, and nothing about the other.
            earlier.first().into_iter().for_each(|other| components.unite(at, *other));
            placed.extend(item.reads_network().then_some(at));
        }
        self.links(block, &block.filter, &homes).into_iter().for_each(|(a, b)| components.unite(a, b));
        !placed.is_empty() && placed.iter().all(|at| components.are_united(*at, placed[0]))
    }

    pub(super) fn is_partitioned_item(&self, item: &Item) -> bool {
        is_portable_item(item)
            && item.derived().is_none_or(|select| !select.is_correlated() && self.is_partitioned(select))
    }

    fn is_partitioned(&self, select: &Select) -> bool {
        let is_partitioned = |block: &Block| {
            let homes = self.homes(block, &Homes::new());
            (block.limit.is_none() && block.order_by.is_empty() && groups_within_owners(block, &homes))
                && self.joins_within_owners(block, None)
                && self.all_stay_within_owners(block, &homes)
        };
        (select.tail.is_empty() && select.blocks.iter().all(is_partitioned))
            && (!select.removes_duplicates() || self.homes_of_outputs(select).contains(&Some(false)))
    }

    fn all_stay_within_owners(&self, block: &Block, homes: &Homes) -> bool {
        block.filter.iter().all(|condition| self.stays_within_owners(condition, homes, true))
            && block
                .upper_exprs()
                .all(|expr| self.stays_within_owners(expr, &after_grouping(block, homes), false))
    }

    /// Whether its subqueries need no rows of other owners than the one that evaluates it. To a condition, NULL is as false.
    pub(super) fn stays_within_owners(&self, expr: &Expr, homes: &Homes, is_condition: bool) -> bool {
        expr.parts().all(|part| {
            let Expr::Apply(Operator::Subquery(kind, select), operand) = part else { return true };
            let lies_with_row = |block: &Block| {
                !block.reads_network()
                    || (self.joins_within_owners(block, Some(homes))
                        && self.all_stay_within_owners(block, &self.homes(block, homes)))
            };
            // Another owner's rows compare as unequal, unless either name is NULL.
            let ignores_null = is_condition && *kind == SubqueryKind::In && std::ptr::eq(part, expr);
            let compares_homes = || {
                let own = operand.iter().flat_map(Expr::components).map(|value| home(value, homes));
                own.zip(self.homes_of_outputs(select))
                    .any(|(a, b)| a.zip(b).is_some_and(|(a, b)| ignores_null || !(a || b)))
            };
            select.blocks.iter().all(lies_with_row) || (compares_homes() && self.is_partitioned(select))
        })
    }

    /// Drops the comparisons and groupings by owner that are trivial on an owner, and would keep SQLite from using its indexes.
    pub(super) fn drop_home_terms(&self, block: &mut Block, outer: &Homes) {
        let homes = self.homes(block, outer);
        let is_trivial = |homes: &Homes, condition: &Expr| {
            column_equality(condition)
                .is_some_and(|(a, b)| [a, b].iter().all(|side| homes.get(side) == Some(&false)))
        };
        block.filter.retain(|condition| !is_trivial(&homes, condition));
        for item in block.from.iter_mut().filter(|item| item.join == Join::Left) {
            let homes = homes.clone().into_iter().chain(self.homes_of_item(item)).collect();
            item.on.retain(|condition| !is_trivial(&homes, condition));
        }
        if block.group_by.iter().any(|term| home(term, &homes) != Some(false)) {
            block.group_by.retain(|term| home(term, &homes) != Some(false));
        }
        let homes = after_grouping(block, &homes);
        for expr in block.own_exprs_mut() {
            expr.rewrite(&mut |part| {
                self.drop_compared_home(part, &homes);
                false
            });
        }
        block.for_each_nested(&mut |nested| self.drop_home_terms(nested, &homes));
    }

    fn drop_compared_home(&self, part: &mut Expr, homes: &Homes) {
        if let Expr::Apply(Operator::Subquery(_, select), operand) = part
            && let Some([values @ .., last]) = operand.first().map(Expr::components)
            && !values.is_empty()
            && home(last, homes) == Some(false)
            && self.homes_of_outputs(select).last() == Some(&Some(false))
            && select.tail.is_empty()
            && select.blocks.iter().all(|block| block.order_by.is_empty())
        {
            operand[0] = Expr::row(values.to_vec());
            select.blocks.iter_mut().for_each(|block| _ = block.outputs.pop());
        }
    }
}

/// Without `GROUP BY`, an aggregate gives a row even of no rows.
fn after_grouping(block: &Block, homes: &Homes) -> Homes {
    let may_lack_row = block.is_aggregate() && block.group_by.is_empty();
    homes
        .iter()
        .map(|(column, own)| (*column, *own || (may_lack_row && block.item_with(*column).is_some())))
        .collect()
}

impl Planner {
    /// Those that have rows in any of these tables. `None` if that is not known.
    pub(super) fn owners<'a>(&self, items: impl Iterator<Item = &'a Item>) -> Option<BTreeSet<String>> {
        let mut owners = BTreeSet::new();
        for item in items.flat_map(Item::with_nested) {
            if let Relation::Network(source) = item.relation {
                owners.extend(self.statistics.owners(source)?.iter().cloned());
            }
        }
        Some(owners)
    }

    pub(super) fn site(&self, block: &Block, items: &[usize]) -> Site {
        let chosen = || items.iter().map(|at| &block.from[*at]);
        let mut part = Block::of(Vec::new(), chosen().cloned().collect::<Vec<_>>());
        part.from[0].join = Join::Inner;
        Site { owners: self.owners(chosen()), homes: self.names.homes(&part, &Homes::new()) }
    }

    /// Whether the site's one owner has every row that this reads.
    pub(super) fn has_all_of(&self, node: &impl Node, site: &Site) -> bool {
        site.is_one_owner()
            && self
                .owners(node.all_items())
                .zip(site.owners.as_ref())
                .is_some_and(|(needed, own)| needed.is_subset(own))
    }

    pub(super) fn can_evaluate(&self, expr: &Expr, site: &Site, is_condition: bool) -> bool {
        is_portable(expr)
            && (self.has_all_of(expr, site)
                || self.names.stays_within_owners(expr, &site.homes, is_condition))
    }
}
