//! The queries, their varying bounds, and what it means for two answers to agree.

use anyhow::{Result, ensure};
use rand::RngExt;
use rand::seq::IndexedRandom;
use trawl_model::Random;

/// Sums of reals differ by their order of addition.
const TOLERANCE: f64 = 1e-9;
const RANGE_SUM: &str = "SELECT count(*), sum(o_totalprice) FROM orders WHERE o_totalprice BETWEEN $1 AND $2";

pub(super) struct Case<'a> {
    pub(super) name: &'static str,
    pub(super) sql: &'a str,
    bounds: Bounds,
    /// trawl asks every owner.
    pub(super) is_fresh: bool,
    /// If shards' answers can simply be added up: how many columns come before the sums.
    pub(super) keys: Option<usize>,
}

#[derive(Clone, Copy)]
enum Bounds {
    /// 1% of the prices, within the hot 5%.
    Prices,
    Key,
    /// One that every row passes.
    Negative,
}

pub(super) const HOT: &Case<'_> = &CASES[0];

pub(super) const CASES: [Case<'_>; 8] = [
    Case {
        name: "Sum over 1% of prices, hot",
        sql: RANGE_SUM,
        bounds: Bounds::Prices,
        is_fresh: false,
        keys: Some(0),
    },
    Case {
        name: "The same, asking every owner",
        sql: RANGE_SUM,
        bounds: Bounds::Prices,
        is_fresh: true,
        keys: Some(0),
    },
    Case {
        name: "One order by key, fully indexed",
        sql: "SELECT o_orderkey, o_custkey, o_orderstatus, o_totalprice, o_orderdate, o_orderpriority, o_clerk, \
              o_shippriority, o_comment FROM orders WHERE o_orderkey = $1",
        bounds: Bounds::Key,
        is_fresh: false,
        keys: Some(9),
    },
    Case {
        name: "GROUP BY two columns, all rows",
        sql: "SELECT o_orderstatus, o_orderpriority, count(*), sum(o_totalprice) FROM orders WHERE o_custkey > $1 GROUP BY 1, 2",
        keys: Some(2),
        ..ALL_ROWS
    },
    Case {
        name: "GROUP BY status, priority, year and month",
        sql: "SELECT o_orderstatus, o_orderpriority, substr(o_orderdate, 1, 4), substr(o_orderdate, 6, 2), count(*), \
              sum(o_totalprice) FROM orders WHERE o_custkey > $1 GROUP BY 1, 2, 3, 4",
        keys: Some(4),
        ..ALL_ROWS
    },
    Case {
        name: "CUBE of the same",
        sql: "SELECT o_orderstatus, o_orderpriority, substr(o_orderdate, 1, 4), substr(o_orderdate, 6, 2), count(*), \
              sum(o_totalprice) FROM orders WHERE o_custkey > $1 \
              GROUP BY CUBE(o_orderstatus, o_orderpriority, substr(o_orderdate, 1, 4), substr(o_orderdate, 6, 2))",
        keys: Some(4),
        ..ALL_ROWS
    },
    Case {
        name: "The ten best customers",
        sql: "SELECT o_custkey, sum(o_totalprice) FROM orders WHERE o_custkey > $1 GROUP BY 1 ORDER BY 2 DESC LIMIT 10",
        ..ALL_ROWS
    },
    Case {
        name: "Orders above the mean price",
        sql: "SELECT count(*) FROM orders WHERE o_custkey > $1 AND o_totalprice > (SELECT avg(o_totalprice) FROM orders)",
        ..ALL_ROWS
    },
];

const ALL_ROWS: Case<'_> = Case { name: "", sql: "", bounds: Bounds::Negative, is_fresh: false, keys: None };

/// What bounds are drawn from.
pub(super) struct Domain {
    /// Ascending.
    pub(super) prices: Vec<f64>,
    pub(super) keys: Vec<i64>,
}

#[derive(Clone, Copy)]
pub(super) enum Bound {
    Integer(i64),
    Real(f64),
}

#[derive(Clone, Debug, PartialEq, PartialOrd)]
pub(super) enum Field {
    Null,
    Number(f64),
    Text(String),
}

pub(super) type Answer = Vec<Vec<Field>>;

impl<'a> Case<'a> {
    /// One that is run without bounds.
    pub(super) fn fixed(sql: &'a str) -> Self {
        Self { sql, ..ALL_ROWS }
    }

    pub(super) fn draw(&self, domain: &Domain, random: &mut Random) -> Vec<Bound> {
        let price = |share: f64| Bound::Real(domain.prices[(share * domain.prices.len() as f64) as usize]);
        match (self.bounds, random.random_range(0.40..0.44)) {
            (Bounds::Prices, from) => vec![price(from), price(from + 0.01)],
            (Bounds::Key, _) => vec![Bound::Integer(domain.keys.choose(random).copied().unwrap_or(0))],
            (Bounds::Negative, _) => vec![Bound::Integer(random.random_range(-1_000_000..0))],
        }
    }

    /// Whether it is quick enough for many clients to ask it at once.
    pub(super) fn is_small(&self) -> bool {
        !matches!(self.bounds, Bounds::Negative)
    }
}

impl Field {
    /// For the sides that give only text, and so that all sides' texts compare alike.
    pub(super) fn parse(text: &str) -> Self {
        if text.is_empty() {
            Self::Null
        } else {
            text.parse().map_or_else(|_| Self::Text(text.to_owned()), Self::Number)
        }
    }
}

pub(super) fn sort(answer: &mut Answer) {
    answer.sort_by(|a, b| a.partial_cmp(b).unwrap_or(std::cmp::Ordering::Equal));
}

/// Both must be sorted.
pub(super) fn check_agreement(ours: &Answer, theirs: &Answer) -> Result<()> {
    ensure!(ours.len() == theirs.len() && !ours.is_empty(), "{} rows against {}", ours.len(), theirs.len());
    let is_close = |pair: (&Field, &Field)| match pair {
        (Field::Number(a), Field::Number(b)) => (a - b).abs() <= TOLERANCE * a.abs(),
        (a, b) => a == b,
    };
    for (a, b) in ours.iter().zip(theirs) {
        ensure!(a.len() == b.len() && a.iter().zip(b).all(is_close), "{a:?} against {b:?}");
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn answers_agree_only_up_to_rounding() {
        let answer = |sum: &str| vec![vec![Field::parse("F"), Field::parse(""), Field::parse(sum)]];
        assert!(check_agreement(&answer("1000000.25"), &answer("1000000.2500001")).is_ok());
        assert!(check_agreement(&answer("1000000.25"), &answer("1000000.26")).is_err());
        assert!(check_agreement(&Vec::new(), &Vec::new()).is_err());
    }
}
