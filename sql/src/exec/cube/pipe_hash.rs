//! PipeHash, from Agarwal and others, "On the Computation of Multidimensional Aggregates": each set's groups are
//! hashed from those of its smallest parent.

use std::cmp::Reverse;
use std::collections::{HashSet, VecDeque};

use trawl_model::{Rows, ValueRef};

use super::{Cube, Measure, Set};
use crate::base::limits::GROUP_BYTES;
use crate::base::{Deadline, Error};
use crate::exec::groups::{Groups, Slot, State};
use crate::exec::scratch_table::Inserter;

pub(super) fn compute(
    cube: &Cube,
    rows: &Rows,
    deadline: &Deadline,
    out: &mut Inserter<'_>,
) -> Result<(), Error> {
    let all = cube.sets.iter().fold(0, |all, set| all | set);
    let mut base_cuboid = Groups::new(&cube.slots);
    base_cuboid.merge_with(rows.iter(), |slot| cube.keeps(all, slot))?;
    let mut sets = cube.sets.clone();
    sets.sort_by_key(|set| Reverse(set.count_ones()));
    let (mut parents, mut bytes) = (VecDeque::<(Set, Groups)>::new(), 0);
    for set in sets {
        deadline.check()?;
        if set == all {
            finish(cube, set, &base_cuboid, out)?;
            continue;
        }
        let candidates = parents.iter().filter(|(parent, _)| set & !parent == 0).map(|(_, groups)| groups);
        let parent = candidates.min_by_key(|groups| groups.len()).unwrap_or(&base_cuboid);
        let mut groups = Groups::new(&cube.slots);
        parent.iter().for_each(|states| groups.absorb(states, |slot| cube.keeps(set, slot)));
        finish(cube, set, &groups, out)?;
        bytes += groups.bytes();
        parents.push_back((set, groups));
        // The earliest have the most dimensions, and so are the least likely to be anyone's smallest parent.
        while let Some((_, dropped)) = parents.pop_front_if(|_| bytes > GROUP_BYTES) {
            bytes -= dropped.bytes();
        }
    }
    Ok(())
}

fn finish(cube: &Cube, set: Set, groups: &Groups, out: &mut Inserter<'_>) -> Result<(), Error> {
    let slots = final_slots(cube);
    let counted = (slots != cube.slots).then(|| count_distinct(cube, &slots, groups));
    // The grand total is there even if no row is.
    let empty: Option<Vec<State>> =
        (set == 0 && groups.len() == 0).then(|| slots.iter().map(|slot| slot.empty_state()).collect());
    let mut values = Vec::new();
    for states in counted.as_ref().unwrap_or(groups).iter().chain(empty.as_deref()) {
        let (keys, aggregates) = states.split_at(cube.dimensions());
        values.extend(keys.iter().map(State::value));
        for (measure, state) in cube.measures.iter().zip(aggregates) {
            values.push(match (measure, state) {
                (Measure::Summary(summary), State::Sum(sum)) => summary.of(*sum)?,
                _ => state.value(),
            });
        }
        out.insert(values.drain(..).chain([ValueRef::Integer(set.into())]))?;
    }
    Ok(())
}

/// With an aggregate in the place of each key that stands for a `DISTINCT` one.
fn final_slots(cube: &Cube) -> Vec<Slot> {
    let (keys, aggregates) = cube.slots.split_at(cube.dimensions());
    let aggregates = aggregates.iter().zip(&cube.measures).map(|(slot, measure)| match (slot, measure) {
        (Slot::Key(_), Measure::Plain) => Slot::Count,
        (Slot::Key(_), Measure::Summary(_)) => Slot::Sum,
        _ => *slot,
    });
    keys.iter().copied().chain(aggregates).collect()
}

/// Folds away the keys of `DISTINCT` aggregates. Each value goes into its group's aggregate once.
fn count_distinct(cube: &Cube, slots: &[Slot], groups: &Groups) -> Groups {
    let (mut folded, mut seen) = (Groups::new(slots), HashSet::new());
    let collation =
        |at: usize| if let Slot::Key(collation) = cube.slots[at] { Some(collation) } else { None };
    for states in groups.iter() {
        let mut states = states.to_vec();
        for at in (cube.dimensions()..slots.len()).filter(|at| collation(*at).is_some()) {
            let mut key = at.to_le_bytes().to_vec();
            for column in (0..cube.dimensions()).chain([at]) {
                collation(column).unwrap_or_default().write_key(states[column].value(), &mut key);
            }
            let value = std::mem::replace(&mut states[at], slots[at].empty_state());
            if seen.insert(key) {
                slots[at].add(&mut states[at], value.value());
            }
        }
        folded.absorb(&states, |_| true);
    }
    folded
}
