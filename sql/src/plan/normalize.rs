//! Edits that make a statement mean the same on every peer, whole or in pieces.

use std::collections::BTreeMap;
use std::ops::Range;

use sqlite3_parser::dialect::TokenType::{self, *};
use trawl_model::Value;

use crate::syntax::{Tokens, literal};

type Edits = Vec<(Range<usize>, String)>;

pub(super) const TIME_FUNCTIONS: [&str; 7] =
    ["date", "time", "datetime", "julianday", "unixepoch", "strftime", "timediff"];

/// As a time value, these are the current time with the modifier of that name.
const SUBSECOND: [&str; 2] = ["subsec", "subsecond"];

/// After these, `CURRENT_DATE` and its like can only be an alias or a column.
const NAME_FOLLOWS: [TokenType; 12] = [
    TK_AS,
    TK_DOT,
    TK_RP,
    TK_ID,
    TK_STRING,
    TK_INTEGER,
    TK_FLOAT,
    TK_BLOB,
    TK_VARIABLE,
    TK_NULL,
    TK_END,
    TK_CTIME_KW,
];

/// Drops `INDEXED BY`: it never changes an answer, and each owner has indexes of its own.
pub(super) fn without_index_hints(tokens: &Tokens<'_>) -> String {
    let hints = (0..tokens.len().saturating_sub(2))
        .filter(|&at| tokens.kind(at) == TK_INDEXED && tokens.kind(at + 1) == TK_BY)
        .filter(|&at| (1..=2).all(|n| tokens.kind(at + n) != TK_INDEXED));
    tokens.rewrite(hints.map(|at| (at..at + 3, String::new())).collect())
}

/// Whether it could read the clock, as it does if a time value turns out to be `'now'`.
pub(super) fn calls_time_function(tokens: &Tokens<'_>) -> bool {
    let calls =
        |at: usize| tokens.kind(at + 1) == TK_LP && TIME_FUNCTIONS.contains(&tokens[at].name().as_str());
    (0..tokens.len()).any(|at| tokens.kind(at) == TK_CTIME_KW || calls(at))
}

pub(super) fn has_time_zone(params: &[Value]) -> bool {
    params.iter().any(is_time_zone)
}

fn is_time_zone(value: &Value) -> bool {
    matches!(value, Value::Text(text) if [&b"localtime"[..], b"utc"].iter().any(|zone| zone.eq_ignore_ascii_case(text)))
}

/// Numbers the parameters, and replaces the current time by `now`, the coordinator's reading of it. A
/// parameter that names a time zone is written out, so that the planner keeps it from the owners.
pub(super) fn pinned(tokens: &Tokens<'_>, now: &str, params: &[Value]) -> String {
    let mut edits = numbered_parameters(tokens, params);
    edits.extend(fixed_clock(tokens, now));
    let sql = tokens.rewrite(edits);
    Tokens::of_statement(&sql).map_or_else(|_| sql.clone(), |tokens| with_plain_limit(&tokens))
}

/// Rewrites each `LIMIT offset, count`, whose two numbers the parser takes the wrong way round.
/// Parameters must have been numbered.
fn with_plain_limit(tokens: &Tokens<'_>) -> String {
    let plain = |limit: usize| {
        let rest = || tokens.outermost(limit..tokens.len());
        let end = rest().find(|at| tokens.kind(*at) == TK_RP).unwrap_or(tokens.len());
        let comma = rest().take_while(|at| *at < end).find(|at| tokens.kind(*at) == TK_COMMA)?;
        let (offset, count) = (tokens.text(limit + 1..comma), tokens.text(comma + 1..end));
        Some((limit..end, format!("LIMIT {count} OFFSET {offset}")))
    };
    tokens.rewrite((0..tokens.len()).filter(|at| tokens.kind(*at) == TK_LIMIT).filter_map(plain).collect())
}

/// SQLite gives a bare `?`, or a name's first use, one more than the highest number so far.
fn numbered_parameters(tokens: &Tokens<'_>, params: &[Value]) -> Edits {
    let (mut highest, mut named, mut edits) = (0_usize, BTreeMap::new(), Edits::new());
    for (at, token) in tokens.iter().enumerate().filter(|(_, token)| token.kind == TK_VARIABLE) {
        let number = match token.text.strip_prefix('?') {
            Some(digits) => digits.parse().unwrap_or(highest + 1),
            None => *named.entry(token.text).or_insert(highest + 1),
        };
        highest = highest.max(number);
        let zone = params.get(number.wrapping_sub(1)).filter(|value| is_time_zone(value)).and_then(literal);
        edits.push((at..at + 1, zone.map_or_else(|| format!("?{number}"), |zone| format!("({zone})"))));
    }
    edits
}

fn fixed_clock(tokens: &Tokens<'_>, now: &str) -> Edits {
    let mut edits = Edits::new();
    // For each open parenthesis: the time function that it calls, and the commas seen inside it.
    let mut calls: Vec<(Option<String>, usize)> = Vec::new();
    for (at, token) in tokens.iter().enumerate() {
        let mut replace = |text: String| edits.push((at..at + 1, text));
        match (token.kind, calls.last_mut()) {
            (TK_LP, _) => {
                let name = tokens.get(at.wrapping_sub(1)).map(|token| token.name());
                calls.push((name.filter(|name| TIME_FUNCTIONS.contains(&name.as_str())), 0));
            }
            (TK_COMMA, Some((_, commas))) => *commas += 1,
            (TK_STRING, Some((Some(name), commas)))
                if token.name() == "now" || SUBSECOND.contains(&&*token.name()) =>
            {
                let is_time_value = name == "timediff" || *commas == usize::from(name == "strftime");
                let is_alone = matches!(tokens.kind_before(at), TK_COMMA | TK_LP)
                    && matches!(tokens.kind(at + 1), TK_COMMA | TK_RP);
                let modifier = if token.name() == "now" || name == "timediff" { "" } else { ", 'subsec'" };
                if is_time_value && is_alone {
                    replace(format!("'{now}'{modifier}"));
                }
            }
            (TK_RP, _) => match calls.pop() {
                // Without a time value, these functions take the current time.
                Some((Some(name), 0)) if name == "strftime" => replace(format!(", '{now}')")),
                Some((Some(_), 0)) if tokens.kind_before(at) == TK_LP => replace(format!("'{now}')")),
                _ => {}
            },
            (TK_CTIME_KW, _) if !NAME_FOLLOWS.contains(&tokens.kind_before(at)) => {
                let function = token.name().replace("current_", "").replace("timestamp", "datetime");
                replace(format!("{function}('{now}')"));
            }
            _ => {}
        }
    }
    edits
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pin(sql: &str) -> String {
        pinned(&Tokens::of_statement(sql).unwrap(), "T", &[])
    }

    #[test]
    fn parameters_get_sqlites_numbers() {
        assert_eq!(pin("SELECT ?, :a, ?7, ?, :a, '?'"), "SELECT ?1, ?2, ?7, ?8, ?2, '?'");
    }

    #[test]
    fn every_reading_of_the_clock_is_the_coordinators() {
        assert_eq!(
            pin(
                "SELECT date('NOW', '-1 day'), time(), strftime('%s'), strftime('now', d), 'now', CURRENT_TIMESTAMP;"
            ),
            "SELECT date('T', '-1 day'), time('T'), strftime('%s', 'T'), strftime('now', d), 'now', datetime('T')"
        );
        assert_eq!(
            pin(
                "SELECT unixepoch('subsec'), strftime('%f', 'SubSecond'), time(d, 'subsec'), timediff(d, 'subsec')"
            ),
            "SELECT unixepoch('T', 'subsec'), strftime('%f', 'T', 'subsec'), time(d, 'subsec'), timediff(d, 'T')"
        );
    }
}
