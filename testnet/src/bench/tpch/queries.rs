//! TPC-H's 22 queries with the standard's validation parameters, in SQL that SQLite, PostgreSQL and DuckDB all take.

use anyhow::{Context, Result};
use rusqlite::Connection;

/// Each query's `:1`, `:2`... Q11's fraction depends on the scale.
const PARAMETERS: [&str; 22] = [
    "90",
    "15|BRASS|EUROPE",
    "BUILDING|1995-03-15",
    "1993-07-01",
    "ASIA|1994-01-01",
    "1994-01-01|0.06|24",
    "FRANCE|GERMANY",
    "BRAZIL|AMERICA|ECONOMY ANODIZED STEEL",
    "green",
    "1993-10-01",
    "GERMANY",
    "MAIL|SHIP|1994-01-01",
    "special|requests",
    "1995-09-01",
    "1996-01-01",
    "Brand#45|MEDIUM POLISHED|49|14|23|45|19|3|36|9",
    "Brand#23|MED BOX",
    "300",
    "Brand#12|Brand#23|Brand#34|1|10|20",
    "forest|1994-01-01|CANADA",
    "SAUDI ARABIA",
    "13|31|23|29|30|18|17",
];

/// The standard gives these in words rather than in the queries' text.
const LIMITS: [(u8, u32); 5] = [(2, 100), (3, 10), (10, 20), (18, 100), (21, 100)];

/// What SQLite lacks, and what it has instead.
const DIALECT: [(&str, &str); 10] = [
    ("extract(year from l_shipdate)", "cast(substr(l_shipdate, 1, 4) as integer)"),
    ("extract(year from o_orderdate)", "cast(substr(o_orderdate, 1, 4) as integer)"),
    ("substring(c_phone from 1 for 2)", "substr(c_phone, 1, 2)"),
    // In floating point the sum is just under 0.07.
    ("0.06 - 0.01 and 0.06 + 0.01", "0.05 and 0.07"),
    ("count(o_orderkey) from", "count(o_orderkey) as c_count from"),
    ("c_orders (c_custkey, c_count)", "c_orders"),
    (
        "create view revenue:s (supplier_no, total_revenue) as",
        "with revenue (supplier_no, total_revenue) as (",
    ),
    ("l_suppkey; select", "l_suppkey ) select"),
    ("; drop view revenue:s", ""),
    ("revenue:s", "revenue"),
];

/// `number` is from 1 to 22.
pub(super) fn text(number: u8, scale: f64) -> Result<String> {
    let template = tpchgen::q_and_a::queries::query(number.into()).context("TPC-H has no such query")?;
    let mut sql = Vec::from_iter(template.trim_end_matches(';').split_whitespace()).join(" ");
    let mut parameters = Vec::from_iter(PARAMETERS[usize::from(number) - 1].split('|').map(str::to_owned));
    parameters.extend((number == 11).then(|| format!("{:.12}", 0.0001 / scale)));
    // From the last, since `:10` begins with `:1`.
    for (at, value) in parameters.iter().enumerate().rev() {
        sql = sql.replace(&format!(":{}", at + 1), value);
    }
    let sql = DIALECT.iter().fold(dates_as_text(&sql)?, |sql, (standard, own)| sql.replace(standard, own));
    Ok(match LIMITS.iter().find(|(limited, _)| *limited == number) {
        Some((_, rows)) => format!("{sql} limit {rows}"),
        None => sql,
    })
}

/// Turns `date '1994-01-01' + interval '1' year` into `'1995-01-01'`.
fn dates_as_text(sql: &str) -> Result<String> {
    let (calendar, words) = (Connection::open_in_memory()?, Vec::from_iter(sql.split(' ')));
    let (mut rest, mut written) = (&words[..], Vec::new());
    loop {
        rest = match rest {
            ["date", day, sign, "interval", count, unit, rest @ ..] => {
                let shift = format!("{sign}{} {unit}", count.trim_matches('\''));
                let arguments = [day.trim_matches('\''), &shift];
                written.push(calendar.query_row("SELECT quote(date(?, ?))", arguments, |row| row.get(0))?);
                // The interval's precision.
                rest.strip_prefix(&["(3)"]).unwrap_or(rest)
            }
            ["date", word, rest @ ..] | [word, rest @ ..] => {
                written.push((*word).to_owned());
                rest
            }
            [] => return Ok(written.join(" ")),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::launch::TABLES;

    #[test]
    fn sqlite_takes_every_query_and_no_parameter_is_left() {
        let empty = Connection::open_in_memory().unwrap();
        TABLES.iter().for_each(|table| empty.execute_batch(&table.create(true)).unwrap());
        for sql in (1..=22).map(|number| text(number, 0.1).unwrap()) {
            assert!(empty.prepare(&sql).is_ok() && !sql.contains(':') && !sql.contains("NULL"), "{sql}");
        }
        assert!(text(1, 1.0).unwrap().contains("l_shipdate <= '1998-09-02' group by"));
        assert!(text(6, 1.0).unwrap().contains("< '1995-01-01' and l_discount between 0.05 and 0.07"));
        assert!(text(11, 0.1).unwrap().contains("* 0.001000"));
    }
}
