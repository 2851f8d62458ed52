//! The changes of unit and format that are tried on an owner's column.

use sqlite3_parser::dialect::TokenType::TK_ID;
use trawl_model::Column;

use crate::syntax::{Tokens, quote_name};

/// Each stands for the column.
const PLACEHOLDER: &str = "{}";
const DAY_FIRST: &str = "date(substr({}, 7, 4) || '-' || substr({}, 4, 2) || '-' || substr({}, 1, 2))";
const MONTH_FIRST: &str = "date(substr({}, 7, 4) || '-' || substr({}, 1, 2) || '-' || substr({}, 4, 2))";

/// Of two that fit equally well, the earlier is taken.
const CONVERSIONS: [(&str, &str); 19] = [
    (PLACEHOLDER, ""),
    ("{} / 100.0", "values are about 100 times the network's"),
    ("{} / 1000.0", "values are about 1,000 times the network's"),
    ("round({} * 100)", "values are about a hundredth of the network's"),
    ("round({} * 1000)", "values are about a thousandth of the network's"),
    ("replace({}, ',', '.')", "it has decimal commas"),
    ("date({}, 'unixepoch')", "it looks like seconds since 1970"),
    ("datetime({}, 'unixepoch')", "it looks like seconds since 1970"),
    ("date({} / 1000, 'unixepoch')", "it looks like milliseconds since 1970"),
    ("datetime({} / 1000, 'unixepoch')", "it looks like milliseconds since 1970"),
    (
        "date(substr({}, 1, 4) || '-' || substr({}, 5, 2) || '-' || substr({}, 7, 2))",
        "it looks like YYYYMMDD",
    ),
    (DAY_FIRST, "it looks like dates with the day first"),
    (MONTH_FIRST, "it looks like dates with the month first"),
    ("date(replace({}, '/', '-'))", "it looks like dates with slashes or with a time"),
    ("unixepoch({})", "the network has seconds since 1970"),
    ("upper({})", "the network has capitals"),
    ("lower({})", "the network has small letters"),
    ("upper(substr({}, 1, 1)) || lower(substr({}, 2))", "the network has a capital and then small letters"),
    ("trim({})", "it has spaces at its ends"),
];

/// Each expression, with why it would be wanted. The first is the column itself.
pub(super) fn of(column: &Column) -> impl Iterator<Item = (String, &'static str)> {
    let is_plain = column.name.starts_with(|c: char| c.is_ascii_alphabetic())
        && column.name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
        && Tokens::scan(&column.name).0.kind(0) == TK_ID;
    let name = if is_plain { column.name.clone() } else { quote_name(&column.name) };
    CONVERSIONS.into_iter().map(move |(pattern, why)| (pattern.replace(PLACEHOLDER, &name), why))
}
