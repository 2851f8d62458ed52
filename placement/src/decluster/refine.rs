//! Greedy moves between any two parts.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::Error;
use super::layout::Layout;

const MAX_PASSES: usize = 50;
/// A pass ends after one item in this many, and at least so many, have been tried in vain.
const WINDOW: (usize, usize) = (20, 32);

/// The least loss among the parts that have room, and that part. Of equals it takes the emptiest.
fn best_move(layout: &Layout<'_>, item: usize) -> Option<(i64, usize)> {
    let open =
        (0..layout.limits.len()).filter(|part| layout.parts[item] != Some(*part) && layout.fits(item, *part));
    open.map(|part| (layout.loss(item, part), part))
        .min_by_key(|(loss, part)| (*loss, Reverse(layout.room(*part))))
}

/// Sections 4.1.2 and 4.2.2: items are tried in the order of their virtual leave gains.
pub(super) fn refine(layout: &mut Layout<'_>) {
    (0..MAX_PASSES).find(|_| !pass(layout));
}

/// Says whether anything moved.
fn pass(layout: &mut Layout<'_>) -> bool {
    let problem = layout.problem;
    // `None` once the item has had its turn.
    let mut gains: Vec<Option<i64>> =
        (0..problem.items()).map(|item| Some(layout.virtual_leave_gain(item))).collect();
    let mut queue: BinaryHeap<(Option<i64>, usize)> = gains.iter().copied().zip(0..).collect();
    let (window, mut in_vain, mut has_moved) = ((problem.items() / WINDOW.0).max(WINDOW.1), 0, false);
    while let Some((gain, item)) = queue.pop().filter(|_| in_vain < window) {
        let Some(from) =
            layout.parts[item].filter(|_| gains[item].take_if(|current| Some(*current) == gain).is_some())
        else {
            continue;
        };
        let evens_out =
            |to: usize| gain > Some(0) && layout.room(to) - i128::from(layout.size(item)) > layout.room(from);
        let Some((_, to)) =
            best_move(layout, item).filter(|(loss, to)| *loss < 0 || (*loss == 0 && evens_out(*to)))
        else {
            in_vain += 1;
            continue;
        };
        layout.put(item, to);
        (in_vain, has_moved) = (0, true);
        // Only items on those two parts can have another virtual gain.
        let together =
            problem.readers[item].iter().flat_map(|query| &problem.queries[*query as usize].items).copied();
        let mut affected: Vec<usize> = together
            .filter(|other| gains[*other].is_some() && [Some(from), Some(to)].contains(&layout.parts[*other]))
            .collect();
        affected.sort_unstable();
        affected.dedup();
        for other in affected {
            let gain = Some(layout.virtual_leave_gain(other));
            queue.extend((std::mem::replace(&mut gains[other], gain) != gain).then_some((gain, other)));
        }
    }
    has_moved
}

/// Section 4.4: the new item with the least arrival loss goes first. One that fits nowhere goes where there is most room.
pub(super) fn place_new(layout: &mut Layout<'_>) {
    let best = |layout: &Layout<'_>, item: usize| {
        let roomiest =
            || (i64::MAX, (0..layout.limits.len()).max_by_key(|part| layout.room(*part)).unwrap_or(0));
        best_move(layout, item).unwrap_or_else(roomiest)
    };
    let new = (0..layout.parts.len()).filter(|item| layout.parts[*item].is_none());
    let mut queue: BinaryHeap<Reverse<(i64, usize)>> =
        new.map(|item| Reverse((best(layout, item).0, item))).collect();
    while let Some(Reverse((known, item))) = queue.pop() {
        match best(layout, item) {
            (loss, _) if loss > known => queue.push(Reverse((loss, item))),
            (_, part) => layout.put(item, part),
        }
    }
}

/// Brings every part within its limit, by the cheapest moves, or else by exchanging an item for a smaller one.
pub(super) fn relieve(layout: &mut Layout<'_>) -> Result<(), Error> {
    for part in 0..layout.limits.len() {
        let members = |layout: &Layout<'_>| {
            Vec::from_iter(
                (0..layout.parts.len())
                    .filter(|item| layout.parts[*item] == Some(part) && layout.size(*item) > 0),
            )
        };
        if layout.room(part) >= 0 {
            continue;
        }
        let mut cheapest = members(layout);
        cheapest.sort_by_cached_key(|item| best_move(layout, *item).map_or(i64::MAX, |(loss, _)| loss));
        for item in cheapest {
            best_move(layout, item)
                .filter(|_| layout.room(part) < 0)
                .into_iter()
                .for_each(|(_, to)| layout.put(item, to));
        }
        for item in members(layout) {
            let saving = |other: usize| i128::from(layout.size(item)) - i128::from(layout.size(other));
            let others = layout
                .parts
                .iter()
                .enumerate()
                .take_while(|_| layout.room(part) < 0)
                .filter_map(|(other, to)| Some((other, (*to)?)));
            if let Some((other, to)) = others
                .filter(|(other, to)| (1..=layout.room(*to)).contains(&saving(*other)))
                .max_by_key(|(other, _)| saving(*other))
            {
                layout.put(item, to);
                layout.put(other, part);
            }
        }
        if layout.room(part) < 0 {
            return Err(Error::DoesNotFit);
        }
    }
    Ok(())
}
