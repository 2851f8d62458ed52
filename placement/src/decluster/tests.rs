use rand::{RngExt, SeedableRng};

use super::*;

const METHODS: [Method; 4] = [Method::RoundRobin, Method::Similarity, Method::Hypergraph, Method::Annealed];

/// Windows over points that lie in a square in no order.
fn windows(items: usize, largest: u32, random: &mut Random) -> Problem {
    let points: Vec<(f64, f64)> = (0..items).map(|_| random.random()).collect();
    let sizes = (0..items).map(|_| random.random_range(1..=largest)).collect();
    let query = |_| {
        let ((x, y), reach): ((f64, f64), f64) = (random.random(), random.random_range(0.05..0.25));
        let items = (0..items)
            .filter(|item| (points[*item].0 - x).abs() < reach && (points[*item].1 - y).abs() < reach);
        Query { weight: random.random_range(1..4), items: items.collect() }
    };
    Problem::new(sizes, (0..items).map(query).collect())
}

fn is_within(problem: &Problem, limits: &[u64], parts: &[usize]) -> bool {
    Layout::new(problem, limits, parts.iter().copied().map(Some))
        .stored
        .iter()
        .zip(limits)
        .all(|(stored, limit)| stored <= limit)
}

#[test]
fn each_method_beats_the_simpler_ones_within_the_limits() {
    let mut totals = [0.0; 4];
    for (seed, (count, largest)) in (0..).zip([(2, 1), (5, 1), (8, 1), (3, 9), (7, 9)]) {
        let random = &mut Random::seed_from_u64(seed);
        let problem = windows(100, largest, random);
        let limits = problem.even_limits(count, 0.1);
        for (total, method) in totals.iter_mut().zip(METHODS) {
            let parts = decluster(&problem, &limits, method, random).unwrap();
            assert!(
                method == Method::RoundRobin || is_within(&problem, &limits, &parts),
                "seed {seed}, {method:?}"
            );
            let Quality { response, ideal, .. } = quality(&problem, count, &parts);
            *total += response - ideal;
        }
    }
    let [round_robin, similarity, hypergraph, annealed] = totals;
    assert!(
        similarity.max(hypergraph) < round_robin / 2.0 && annealed < similarity.min(hypergraph),
        "{totals:?}"
    );
}

#[test]
fn a_moves_loss_is_the_change_in_cost() {
    for seed in 0..5 {
        let random = &mut Random::seed_from_u64(seed);
        let (problem, limits) = (windows(40, 5, random), [u64::MAX; 3]);
        let mut layout = Layout::new(&problem, &limits, std::iter::empty());
        for _ in 0..300 {
            let item = random.random_range(0..40);
            let to = layout.parts[item].map_or(0, |from| (from + random.random_range(1..3)) % 3);
            let wanted = layout.cost() + layout.loss(item, to);
            layout.put(item, to);
            let on_part = |query: &Query, part| {
                query
                    .items
                    .iter()
                    .filter(|item| layout.parts[**item] == Some(part))
                    .map(|item| problem.times[*item])
                    .sum()
            };
            let cost = problem
                .queries
                .iter()
                .map(|query| query.weight * (0..3).map(|part| on_part(query, part)).fold(0, u32::max));
            assert_eq!(i64::from(cost.sum::<u32>()), wanted, "seed {seed}");
        }
    }
}

#[test]
fn unequal_and_exact_limits_hold_or_are_refused() {
    let random = &mut Random::seed_from_u64(1);
    let problem = windows(60, 1, random);
    for limits in [&[20, 20, 20][..], &[5, 50, 5], &[60], &[1; 64]] {
        assert!(
            is_within(&problem, limits, &decluster(&problem, limits, Method::Annealed, random).unwrap()),
            "{limits:?}"
        );
    }
    assert_eq!(decluster(&problem, &[29, 30], Method::Annealed, random), Err(Error::DoesNotFit));
}

#[test]
fn adapting_places_new_items_well_and_moves_few_others() {
    let random = &mut Random::seed_from_u64(2);
    let problem = windows(150, 1, random);
    let limits = problem.even_limits(4, 0.1);
    let before = decluster(&problem, &limits, Method::Annealed, random).unwrap();
    let earlier: Vec<Option<usize>> = before[..135].iter().copied().map(Some).collect();
    let after = adapt(&problem, &limits, &earlier).unwrap();
    let moved = before[..135].iter().zip(&after).filter(|(a, b)| a != b).count();
    let [before, after] = [&before, &after].map(|parts| quality(&problem, 4, parts));
    assert!(
        moved < 15 && after.response < before.response * 1.05 && after.imbalance <= 0.1,
        "{moved}, {before:?}, {after:?}"
    );
}

#[test]
fn files_are_read_with_their_weights_and_errors_name_the_line() {
    let queries = vec![Query { weight: 5, items: vec![0, 2] }, Query { weight: 1, items: vec![1] }];
    assert_eq!(
        read_hmetis("\u{feff}% note\r\n2 3 11\r\n5 3 1 3\n\n1 2\n7\n8\n9\n"),
        Ok(Problem::new(vec![7, 8, 9], queries))
    );
    for (text, line, cause) in [
        ("", 1, "ends before"),
        ("1 2 3", 1, "number of queries"),
        ("2 2\n1 2\n", 3, "before query 2"),
        ("1 2\n%\n0 1", 3, "no item 0"),
        ("1 2\n1 x", 2, "x is not"),
        ("1 2 1\n4", 2, "after its weight"),
        ("1 2 10\n1 2\n1 1", 3, "size of item 1"),
        ("1 2\n1\n2", 3, "goes on"),
    ] {
        let error = read_hmetis(text).unwrap_err();
        assert!(error.line == line && error.cause.contains(cause), "{text:?}: {error}");
    }
}
