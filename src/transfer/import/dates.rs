//! Dates as people write them.

use jiff::civil::Date;

use super::times::{self, ParsedTime};

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];
/// As in POSIX, a year of two digits lies from 1969 to 2068.
const FIRST_SHORT_YEAR: i16 = 1969;
const LONGEST: usize = 80;

pub(super) struct ParsedDate<'a> {
    /// If the day comes first, and if the month does. It is at least one of them.
    pub(super) readings: [Option<Date>; 2],
    pub(super) time: Option<ParsedTime<'a>>,
    /// Apart from its zone.
    pub(super) is_iso: bool,
    /// Between the date and the time.
    pub(super) has_t: bool,
    pub(super) has_short_year: bool,
    /// Such a date has the day first unless something says otherwise.
    pub(super) is_dotted: bool,
}

pub(super) fn read(text: &str) -> Option<ParsedDate<'_>> {
    let text = text.trim();
    if !(6..=LONGEST).contains(&text.len()) || !text.contains(|c: char| c.is_ascii_digit()) {
        return None;
    }
    let Some(colon) = text.find(':') else { return read_day(text) };
    let (day, rest) = text.split_at(text[..colon].rfind([' ', 'T', 't'])?);
    let (date, time) = match (times::read(&rest[1..]), rest[1..].rsplit_once(' ')) {
        (Some(time), _) => (read_day(day.strip_suffix(" at").unwrap_or(day))?, time),
        // Unix puts the year last: Wed Jan 31 15:05:00 UTC 2024.
        (None, Some((time, year))) if year.len() == 4 => {
            (read_day(&format!("{day} {year}"))?, times::read(time)?)
        }
        (None, _) => return None,
    };
    let is_iso = date.is_iso && time.is_iso && !rest.starts_with('t');
    Some(ParsedDate { time: Some(time), is_iso, has_t: rest.starts_with('T'), ..date })
}

/// Whether a date is followed by something like a time, as in `1/31/2024 3 PM`.
pub(super) fn begins_with_date(text: &str) -> bool {
    let mut gaps = text.match_indices([' ', 'T', ':']).take(4).map(|(at, _)| at);
    gaps.any(|at| {
        at <= LONGEST
            && text[at + 1..].starts_with(|c: char| c.is_ascii_digit())
            && read_day(&text[..at]).is_some()
    })
}

fn read_day(date: &str) -> Option<ParsedDate<'static>> {
    let plain = ParsedDate {
        readings: [None; 2],
        time: None,
        is_iso: false,
        has_t: false,
        has_short_year: false,
        is_dotted: false,
    };
    if let [b'0'..=b'9', _, _, _, b'-', _, _, b'-', _, _] = date.as_bytes() {
        return Some(ParsedDate { readings: [Some(date.parse().ok()?); 2], is_iso: true, ..plain });
    }
    let is_weekday = |part: &&str| find_name(&WEEKDAYS, part).is_some();
    let parts: Vec<&str> = date
        .split([' ', '/', '-', '.', ',', '\u{a0}'])
        .filter(|part| !part.is_empty())
        .skip_while(is_weekday)
        .collect();
    let [a, b, c] = parts[..] else { return None };
    // A version such as 1.2.10, or three numbers with spaces, is no date.
    let marks: Vec<char> = date.trim_end_matches(',').chars().filter(|c| !c.is_ascii_digit()).collect();
    let is_padded = a.len() == 2 && b.len() == 2;
    let (orders, year) = match (find_name(&MONTHS, a), find_name(&MONTHS, b), &marks[..]) {
        (Some(month), ..) => ([(number(b), Some(month)); 2], c),
        (_, Some(month), _) if a.len() == 4 && number(a).is_none() => ([(number(c), Some(month)); 2], a),
        (_, Some(month), _) => ([(number(a), Some(month)); 2], c),
        (.., ['/', '/'] | ['-', '-'] | ['.', '.']) if a.len() == 4 => ([(number(c), number(b)); 2], a),
        (.., ['.', '.'] | ['.', ' ', '.', ' ']) if c.len() == 4 || is_padded => {
            ([(number(a), number(b)), (number(b).filter(|_| c.len() == 4), number(a))], c)
        }
        (.., ['/', '/']) => ([(number(a), number(b)), (number(b), number(a))], c),
        (.., ['-', '-']) if c.len() == 4 => ([(number(a), number(b)), (number(b), number(a))], c),
        _ => return None,
    };
    let full_year = match (year.len(), year.parse::<i16>().ok()?) {
        (4, year @ 1000..) => year,
        (2, year) => FIRST_SHORT_YEAR + (year - FIRST_SHORT_YEAR).rem_euclid(100),
        _ => return None,
    };
    let readings = orders.map(|(day, month)| Date::new(full_year, month?, day?).ok());
    readings.iter().any(Option::is_some).then_some(ParsedDate {
        readings,
        has_short_year: year.len() == 2,
        is_dotted: marks.first() == Some(&'.'),
        ..plain
    })
}

/// A day or a month, which may be written as in "1st".
fn number(part: &str) -> Option<i8> {
    let digits =
        ["st", "nd", "rd", "th"].into_iter().find_map(|ending| part.strip_suffix(ending)).unwrap_or(part);
    digits.parse().ok().filter(|_| digits.len() <= 2)
}

/// From 1. Three letters will do.
fn find_name(names: &[&str], part: &str) -> Option<i8> {
    let is_it = |name: &&str| {
        part.len() >= 3 && name.get(..part.len()).is_some_and(|start| start.eq_ignore_ascii_case(part))
    };
    names.iter().position(is_it).map(|at| at as i8 + 1)
}
