//! TPC-H's published answers, which are for scale factor 1.

use anyhow::{Context, Result, ensure};

use crate::bench::cases::{Answer, Field};

/// They have two decimals. A sum that lies at half a cent may be rounded either way.
const TOLERANCE: f64 = 0.0051;
/// Q17's published quotient is not exact, and the standard allows a quotient to be 1% off.
const Q17_TOLERANCE: f64 = 0.05;

pub(super) fn check(number: u8, answer: &Answer) -> Result<()> {
    let published = rows(number)?;
    ensure!(answer.len() == published.len(), "{} rows against {}", answer.len(), published.len());
    let tolerance = if number == 17 { Q17_TOLERANCE } else { TOLERANCE };
    let agrees = |(column, pair): (usize, (&Field, &Field))| match pair {
        // tpchgen's copy lacks the last two digits of each part's key.
        (Field::Number(_), _) if (number, column) == (11, 0) => true,
        (Field::Number(a), Field::Number(b)) => (a - b).abs() <= tolerance,
        (Field::Text(a), Field::Text(b)) => a.trim() == b,
        (a, b) => a == b,
    };
    for (a, b) in answer.iter().zip(&published) {
        ensure!(a.len() == b.len() && a.iter().zip(b).enumerate().all(agrees), "{a:?} against {b:?}");
    }
    Ok(())
}

fn rows(number: u8) -> Result<Answer> {
    let text = tpchgen::q_and_a::answers_sf1::answer(number.into()).context("TPC-H has no such query")?;
    let lines = text.lines().filter(|line| !line.trim().is_empty()).skip(1);
    Ok(lines.map(|line| line.split('|').map(|field| Field::parse(field.trim())).collect()).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_must_round_to_the_published_one() {
        let revenue = |value| vec![vec![Field::Number(value)]];
        assert!(check(6, &revenue(123_141_078.228_3)).is_ok());
        assert!(check(6, &revenue(123_141_078.24)).is_err());
        assert!(check(6, &Vec::new()).is_err());
        let mut priorities = rows(4).unwrap();
        assert!(priorities.len() == 5 && check(4, &priorities).is_ok());
        priorities.swap(0, 1);
        assert!(check(4, &priorities).is_err());
    }
}
