//! Simulated annealing, after Kirkpatrick, Gelatt and Vecchi's "Optimization by Simulated Annealing".

use rand::RngExt;
use trawl_model::Random;

use super::layout::Layout;

/// Moves tried for each item, and the most looks at a query in all, which bounds the time.
const SWEEPS: usize = 2000;
const EFFORT: usize = 80_000_000;
/// Drawing a move takes about as long as looking at this many queries.
const TRY_EFFORT: usize = 8;
/// Items drawn in search of one that can make room.
const PARTNERS: usize = 16;
const STAGES: usize = 100;
/// At the start and the end, in units of an item's time in a query of mean weight.
const TEMPERATURE: (f64, f64) = (2.2, 0.17);

/// The result is never worse than the start.
pub(super) fn anneal<'a>(start: Layout<'a>, random: &mut Random) -> Layout<'a> {
    let (problem, parts, mut layout) = (start.problem, start.limits.len(), start.clone());
    let read: Vec<usize> = (0..problem.items()).filter(|item| !problem.readers[*item].is_empty()).collect();
    let pins = problem.queries.iter().flat_map(|query| {
        query.items.iter().map(|item| f64::from(query.weight) * f64::from(problem.times[*item]))
    });
    let (count, total) = pins.fold((0, 0.0), |(count, total), cost| (count + 1, total + cost));
    if parts < 2 || total == 0.0 {
        return start;
    }
    let (unit, mut effort) = (total / count as f64, 0);
    for stage in 1..=STAGES {
        let cooled = stage as f64 / STAGES as f64;
        let temperature = unit * TEMPERATURE.0 * (TEMPERATURE.1 / TEMPERATURE.0).powf(cooled);
        while effort < (SWEEPS * count).min(EFFORT) / STAGES * stage {
            let item = read[random.random_range(0..read.len())];
            let (from, allowed) =
                (layout.parts[item].unwrap_or(0), -temperature * f64::from(random.random::<f32>()).ln());
            let to = (from + random.random_range(1..parts)) % parts;
            let loss = layout.loss(item, to) as f64;
            effort += problem.readers[item].len() + TRY_EFFORT;
            if loss <= allowed {
                effort += problem.readers[item].len() * (1 + parts / 8);
                try_move(&mut layout, (item, from, to), random, |back| loss + back as f64 <= allowed);
            }
        }
    }
    if layout.cost() < start.cost() { layout } else { start }
}

/// If the part is full, some item of it goes the other way, should that be `worthwhile` too.
fn try_move(
    layout: &mut Layout<'_>,
    (item, from, to): (usize, usize, usize),
    random: &mut Random,
    worthwhile: impl Fn(i64) -> bool,
) {
    if layout.fits(item, to) {
        return layout.put(item, to);
    }
    let makes_room = |other: &usize| {
        let growth = i128::from(layout.size(item)) - i128::from(layout.size(*other));
        layout.parts[*other] == Some(to) && (-layout.room(from)..=layout.room(to)).contains(&growth)
    };
    let Some(other) = (0..PARTNERS).map(|_| random.random_range(0..layout.parts.len())).find(makes_room)
    else {
        return;
    };
    layout.put(item, to);
    layout.put(if worthwhile(layout.loss(other, from)) { other } else { item }, from);
}
