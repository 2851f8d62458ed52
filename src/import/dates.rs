//! Dates as people write them.

use jiff::civil::{Date, Time};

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

pub(super) struct Spelled {
    /// In ISO 8601, if the day comes first and if the month does. It is at least one of them.
    pub(super) readings: [Option<String>; 2],
    pub(super) has_short_year: bool,
    /// Such a date has the day first unless something says otherwise.
    pub(super) is_dotted: bool,
}

pub(super) enum Found {
    /// It is ISO 8601 already, and is kept as it is.
    Standard,
    Other(Spelled),
}

pub(super) fn read(text: &str) -> Option<Found> {
    let text = text.trim();
    if !(6..=48).contains(&text.len()) || !text.contains(|c: char| c.is_ascii_digit()) {
        return None;
    }
    if let [b'0'..=b'9', _, _, _, b'-', _, _, b'-', _, _, rest @ ..] = text.as_bytes()
        && text.get(..10).is_some_and(|date| date.parse::<Date>().is_ok())
        && matches!(rest, [] | [b' ' | b'T', _, _, b':', ..])
        && !text.ends_with(['m', 'M'])
    {
        return Some(Found::Standard);
    }
    let (date, time) = match text.find(':') {
        Some(colon) => {
            let (date, time) = text.split_at(text[..colon].rfind([' ', 'T'])?);
            (date, format!(" {}", read_time(&time[1..])?))
        }
        None => (text, String::new()),
    };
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
    let readings =
        orders.map(|(day, month)| Some(format!("{}{time}", Date::new(full_year, month?, day?).ok()?)));
    readings.iter().any(Option::is_some).then_some(Found::Other(Spelled {
        readings,
        has_short_year: year.len() == 2,
        is_dotted: marks.first() == Some(&'.'),
    }))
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

fn read_time(text: &str) -> Option<Time> {
    let text = text.replace([' ', '\u{202f}'], "");
    ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S%.f%p", "%I:%M%p"]
        .into_iter()
        .find_map(|format| Time::strptime(format, &text).ok())
}
