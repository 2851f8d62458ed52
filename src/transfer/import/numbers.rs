//! Numbers as people write them.

use std::net::Ipv4Addr;

use trawl_model::Value;

use super::Decimal;
use super::record::{Field, FieldKind};

const NULL_MARKS: [&str; 6] = ["", "NA", "N/A", "#N/A", "NULL", "\\N"];
/// What programs and people put where they have no number. Each could also mean something, so a warning tells of it.
const PLACEHOLDERS: &[&str] = &[
    "-",
    "--",
    "---",
    "–",
    "—",
    "−",
    ".",
    "..",
    "...",
    "?",
    "NaN",
    "-NaN",
    "NaT",
    "None",
    "nil",
    "(null)",
    "<NA>",
    "#NA",
    "n.a.",
    "n.a",
    "undefined",
    "missing",
    "inf",
    "+inf",
    "-inf",
    "Infinity",
    "+Infinity",
    "-Infinity",
    "∞",
    "-∞",
    "#DIV/0!",
    "#VALUE!",
    "#REF!",
    "#NUM!",
    "#NAME?",
    "#NULL!",
];
/// These only ever group digits.
const SPACERS: [char; 6] = [' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '’'];
const CURRENCIES: [char; 6] = ['$', '€', '£', '¥', '₹', '￥'];
const LONGEST: usize = 400;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Number {
    Integer(i64),
    Real(f64),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Spelling {
    /// NULL in a numeric column.
    Null,
    /// Such as `NaN` or `-`.
    Placeholder,
    /// What it is with a decimal point, and with a decimal comma. It is at least one of them.
    Number([Option<Number>; 2], Option<char>),
    /// Digits that a number would not keep: `00501`, `+4930123`, `10.0.0.1`, or more than 64 bits of them.
    Code,
    /// Nearly a number, such as `12%` or `1,2,3`.
    Odd,
    Text,
}

impl Spelling {
    pub(super) fn is_number(self) -> bool {
        matches!(self, Self::Number(..))
    }

    pub(super) fn is_missing(self) -> bool {
        matches!(self, Self::Null | Self::Placeholder)
    }
}

impl Number {
    /// Whether a program would write it as `text`.
    pub(super) fn is_spelled(self, text: &str) -> bool {
        match self {
            Self::Integer(integer) => integer.to_string() == text,
            Self::Real(real) => real.to_string() == text,
        }
    }
}

impl From<Number> for Value {
    fn from(number: Number) -> Self {
        match number {
            Number::Integer(integer) => Self::Integer(integer),
            Number::Real(real) => Self::Real(real),
        }
    }
}

pub(super) fn is_address(text: &str) -> bool {
    text.parse::<Ipv4Addr>().is_ok()
}

/// `text` is trimmed.
pub(super) fn read_missing(text: &str) -> Option<Spelling> {
    if text.starts_with(|c: char| c.is_ascii_digit()) {
        return None;
    }
    let is_among = |marks: &[&str], text: &str| marks.iter().any(|mark| mark.eq_ignore_ascii_case(text));
    // Accounting formats put the currency's sign beside a dash too.
    let is_placeholder = || is_among(PLACEHOLDERS, text.trim_matches(CURRENCIES).trim());
    if is_among(&NULL_MARKS, text) {
        Some(Spelling::Null)
    } else {
        is_placeholder().then_some(Spelling::Placeholder)
    }
}

pub(super) fn read_field(field: Field<'_>) -> Spelling {
    match (field.kind, read(field.text)) {
        (FieldKind::Number, Spelling::Number([number, _], _)) => Spelling::Number([number; 2], None),
        (_, spelling) => spelling,
    }
}

/// A number also comes with its currency's sign, if it has one.
pub(super) fn read(text: &str) -> Spelling {
    let text = text.trim();
    if let Some(missing) = read_missing(text) {
        return missing;
    }
    // Accountants put a loss in parentheses, and some programs put its sign last.
    let enclosed = text.strip_prefix('(').and_then(|rest| rest.strip_suffix(')'));
    let is_dress = |c: char| CURRENCIES.contains(&c) || c.is_whitespace();
    let bare = enclosed.unwrap_or(text).trim_matches(is_dress);
    let unsigned =
        bare.strip_prefix(['-', '−', '+']).or_else(|| bare.strip_suffix('-')).filter(|_| enclosed.is_none());
    let (digits, has_plus) = (unsigned.unwrap_or(bare).trim_start_matches(is_dress), bare.starts_with('+'));
    if !digits.starts_with(|c: char| c.is_ascii_digit() || c == '.' || c == ',') || digits.len() > LONGEST {
        return Spelling::Text;
    }
    let is_whole = digits.bytes().all(|byte| byte.is_ascii_digit());
    let sign = if (enclosed.is_some() || unsigned.is_some()) && !has_plus { "-" } else { "" };
    let readings = match is_whole {
        true if (digits.len() > 1 && digits.starts_with('0')) || has_plus => return Spelling::Code,
        true => {
            [Some(match if sign.is_empty() { digits.parse() } else { format!("-{digits}").parse() } {
                Ok(integer) => Number::Integer(integer),
                Err(_) => return Spelling::Code,
            }); 2]
        }
        false => [Decimal::Point, Decimal::Comma].map(|decimal| {
            parse(sign, digits, decimal).filter(|number| !has_plus || matches!(number, Number::Real(_)))
        }),
    };
    match readings {
        [None, None] if is_address(text) => Spelling::Code,
        [None, None]
            if digits.chars().all(|c| c.is_ascii_digit() || ",.%".contains(c) || SPACERS.contains(&c))
                && digits.contains(char::is_numeric) =>
        {
            Spelling::Odd
        }
        [None, None] => Spelling::Text,
        _ => Spelling::Number(readings, text.chars().find(|c| CURRENCIES.contains(c))),
    }
}

fn parse(sign: &str, digits: &str, decimal: Decimal) -> Option<Number> {
    let (mark, grouper) = if decimal == Decimal::Point { ('.', ',') } else { (',', '.') };
    let (whole, rest) = digits.split_at(digits.find([mark, 'e', 'E']).unwrap_or(digits.len()));
    let separator = whole.chars().find(|c| *c == grouper || SPACERS.contains(c));
    let mut groups = whole.split(separator.unwrap_or(grouper));
    let (first, last) = (groups.next()?, groups.next_back());
    // In India all groups but the last have two digits.
    let is_grouped_well = |last: &str| {
        let has_length = |length: usize| {
            groups.clone().all(|group| group.len() == length) && (1..=length).contains(&first.len())
        };
        last.len() == 3
            && !first.starts_with('0')
            && (has_length(3) || (has_length(2) && separator == Some(',')))
    };
    if !last.is_none_or(is_grouped_well) || (first.len() > 1 && first.starts_with('0')) {
        return None;
    }
    let mut plain = String::with_capacity(digits.len() + 1);
    plain.extend(sign.chars().chain(whole.chars().filter(|c| Some(*c) != separator)).chain(
        rest.chars().map(|c| {
            if c == mark {
                '.'
            } else if c == grouper {
                '?'
            } else {
                c
            }
        }),
    ));
    if rest.is_empty() {
        plain.parse().ok().map(Number::Integer)
    } else {
        plain.parse().ok().filter(|real: &f64| real.is_finite()).map(Number::Real)
    }
}
