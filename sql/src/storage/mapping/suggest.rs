//! Guesses which of an owner's columns gives each of the network's, from names, types and samples of values.

use rusqlite::Connection;
use trawl_model::{Column, Table, Value};

use super::conversions;
use super::likeness::{Profile, of_names};
use crate::base::{Deadline, Error};
use crate::sqlite::{bind, from_sqlite, insert_sql, table_definition};

/// How much names count beside values, and the least score of a match.
const NAME_WEIGHT: f64 = 0.6;
const LEAST_SCORE: f64 = 0.39;
/// How alike values must be to match with no help from the names, where no other column comes into question.
const LEAST_LIKENESS_ALONE: f64 = 0.65;
/// A conversion must make the values this much more alike.
const CONVERSION_COST: f64 = 0.25;

/// A table with some of its rows.
pub struct Sampled {
    pub table: Table,
    pub rows: Vec<Vec<Value>>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Match {
    pub source: String,
    pub expression: String,
    pub reason: String,
    /// The names are the same, and the values can be taken as they are.
    pub is_plain: bool,
}

struct Candidate {
    expression: String,
    why: &'static str,
    profile: Profile,
}

/// One of the owner's columns, and one of the network's.
struct Pair {
    score: f64,
    values: f64,
    from: usize,
    to: usize,
    found: Match,
}

/// How well two tables' names and columns' names agree, from 0 to 2.
pub fn name_likeness(own: &Table, network: &Table) -> f64 {
    let best = |column: &Column| {
        own.columns.iter().map(|other| of_names(&other.name, &column.name)).fold(0.0, f64::max)
    };
    of_names(&own.name, &network.name)
        + network.columns.iter().map(best).sum::<f64>() / network.columns.len().max(1) as f64
}

/// One for each of the network's columns. No column of the owner's is used twice.
pub fn suggest(own: &Sampled, network: &Sampled, deadline: &Deadline) -> Result<Vec<Option<Match>>, Error> {
    let (candidates, mut pairs) = (convert(own, deadline)?, Vec::new());
    for (to, column) in network.table.columns.iter().enumerate() {
        deadline.check()?;
        let theirs =
            Profile::of(&network.rows.iter().filter_map(|row| row.get(to).cloned()).collect::<Vec<_>>());
        for (from, (source, candidates)) in own.table.columns.iter().zip(&candidates).enumerate() {
            let (names, values, found) = compare(source, candidates, column, &theirs);
            pairs.push(Pair {
                score: NAME_WEIGHT * names + (1.0 - NAME_WEIGHT) * values,
                values,
                from,
                to,
                found,
            });
        }
    }
    pairs.retain(|pair| pair.score >= LEAST_SCORE || pair.values >= LEAST_LIKENESS_ALONE);
    pairs.sort_by(|a, b| a.score.total_cmp(&b.score).then((b.to, b.from).cmp(&(a.to, a.from))));
    let mut matches = vec![None; network.table.columns.len()];
    while let Some(best) = pairs.pop() {
        let rivals = pairs.extract_if(.., |other| other.from == best.from || other.to == best.to).count();
        if best.score >= LEAST_SCORE || rivals == 0 {
            matches[best.to] = Some(best.found);
        }
    }
    Ok(matches)
}

/// What each conversion makes of each column's sample.
fn convert(Sampled { table, rows }: &Sampled, deadline: &Deadline) -> Result<Vec<Vec<Candidate>>, Error> {
    let (trial, table) = (Connection::open_in_memory()?, Table { name: "t".to_owned(), ..table.clone() });
    trial.execute_batch(&format!("CREATE TABLE {}", table_definition(&table)))?;
    let mut insert = trial.prepare(&insert_sql("t", &table.columns))?;
    for row in rows {
        bind(&mut insert, row.iter().map(Value::as_ref))?;
        insert.raw_execute()?;
    }
    let candidate = |(expression, why): (String, &'static str)| {
        deadline.check()?;
        let mut statement = trial.prepare(&format!("SELECT {expression} FROM t"))?;
        let values: Vec<Value> = statement
            .query_map([], |row| Ok(from_sqlite(row.get_ref(0)?).into()))?
            .collect::<Result<_, _>>()?;
        Ok(Candidate { expression, why, profile: Profile::of(&values) })
    };
    table.columns.iter().map(|column| conversions::of(column).map(candidate).collect()).collect()
}

/// How alike the names are, and the values.
fn compare(
    source: &Column,
    candidates: &[Candidate],
    column: &Column,
    theirs: &Profile,
) -> (f64, f64, Match) {
    let (names, plain) = (of_names(&source.name, &column.name), &candidates[0]);
    let has_samples = plain.profile.count > 0 && theirs.count > 0;
    let fit = |candidate: &Candidate| {
        // A conversion that loses values is not the one.
        let kept = (candidate.profile.count as f64 / plain.profile.count as f64).powi(4);
        kept * candidate.profile.likeness(theirs)
            - if candidate.why.is_empty() { 0.0 } else { CONVERSION_COST }
    };
    let by_type = if source.affinity.is_numeric() == column.affinity.is_numeric() { 0.5 } else { 0.2 };
    let fits = candidates.iter().filter(|_| has_samples).map(|candidate| (fit(candidate), candidate));
    let (values, best) = fits.rev().max_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or((by_type, plain));
    let by_name = [(1.0, "the same name"), (0.3, "a similar name")]
        .into_iter()
        .find(|(least, _)| names >= *least)
        .map_or("another name", |(_, words)| words);
    let by_values = match values {
        _ if !best.why.is_empty() => best.why,
        _ if !has_samples => "no values to compare",
        0.5.. => "similar values",
        _ => "but the values look different",
    };
    let is_plain = names == 1.0 && best.why.is_empty() && values >= 0.5;
    let found = Match {
        source: source.name.clone(),
        expression: best.expression.clone(),
        reason: format!("{by_name}; {by_values}"),
        is_plain,
    };
    (names, values, found)
}

#[cfg(test)]
mod tests {
    use trawl_model::Affinity::{self, Integer, Real, Text};

    use super::*;

    fn sampled(columns: &[(&str, Affinity)], row: impl Fn(i64) -> Vec<Value>) -> Sampled {
        let columns = columns.iter().map(|(name, affinity)| Column::new(*name, *affinity)).collect();
        Sampled { table: Table { name: "t".to_owned(), columns }, rows: (1..28).map(row).collect() }
    }

    #[test]
    fn values_alone_match_a_column_only_if_no_other_would_do() {
        let words = |word: &'static str, count| move |_| vec![Value::text(word); count];
        let network = sampled(&[("colour", Text)], words("red", 1));
        let found = |own: Sampled| {
            suggest(&own, &network, &Deadline::new(std::time::Duration::MAX)).unwrap().remove(0)
        };
        assert_eq!(found(sampled(&[("farbe", Text)], words("blau", 1))).unwrap().expression, "farbe");
        assert_eq!(found(sampled(&[("farbe", Text), ("form", Text)], words("blau", 2))), None);
    }

    #[test]
    fn names_and_values_find_columns_units_and_formats() {
        let city = |n: i64| Value::text(["Oslo", "Bergen", "Tromsø"][n as usize % 3]);
        let network = sampled(
            &[("amount", Real), ("sold_on", Text), ("quantity", Integer), ("city", Text), ("note", Text)],
            |n| {
                vec![
                    Value::Real(n as f64 * 1.5),
                    Value::text(format!("2024-03-{n:02}")),
                    Value::Integer(n % 5 + 1),
                    city(n),
                    Value::text("-"),
                ]
            },
        );
        let own = sampled(
            &[
                ("Ort", Text),
                ("Qty", Integer),
                ("AmountCents", Integer),
                ("SaleDate", Text),
                ("password", Text),
            ],
            |n| {
                vec![
                    city(n),
                    Value::Integer(n % 4 + 1),
                    Value::Integer(n * 170),
                    Value::text(format!("{n:02}.04.2024")),
                    Value::text("x1y2"),
                ]
            },
        );
        let found = suggest(&own, &network, &Deadline::new(std::time::Duration::MAX)).unwrap();
        let day_first =
            "date(substr(SaleDate, 7, 4) || '-' || substr(SaleDate, 4, 2) || '-' || substr(SaleDate, 1, 2))";
        let expressions: Vec<_> =
            found.iter().map(|found| found.as_ref().map(|found| found.expression.as_str())).collect();
        assert_eq!(
            expressions,
            [Some("AmountCents / 100.0"), Some(day_first), Some("Qty"), Some("Ort"), None]
        );
    }
}
