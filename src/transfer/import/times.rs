//! Times of day and time zones as people write them.

use jiff::civil::Time;

/// Hours east of UTC. Names with several meanings, such as CST, IST and BST, are left out, and so are their partners.
const ZONES: [(&str, i32); 21] = [
    ("Z", 0),
    ("UT", 0),
    ("UTC", 0),
    ("GMT", 0),
    ("WET", 0),
    ("WEST", 1),
    ("CET", 1),
    ("CEST", 2),
    ("MEZ", 1),
    ("MESZ", 2),
    ("EET", 2),
    ("EEST", 3),
    ("JST", 9),
    ("AEST", 10),
    ("AEDT", 11),
    ("EST", -5),
    ("EDT", -4),
    ("MST", -7),
    ("MDT", -6),
    ("PST", -8),
    ("PDT", -7),
];

#[derive(Clone, Copy)]
pub(super) struct ParsedTime<'a> {
    pub(super) time: Time,
    /// `24:00`, the midnight that ends a day.
    pub(super) is_next_day: bool,
    pub(super) has_seconds: bool,
    pub(super) fraction_digits: usize,
    /// AM or PM.
    pub(super) has_meridiem: bool,
    /// Apart from its zone.
    pub(super) is_iso: bool,
    pub(super) zone: Option<Zone<'a>>,
}

#[derive(Clone, Copy)]
pub(super) struct Zone<'a> {
    /// All that follows the time.
    pub(super) text: &'a str,
    /// Seconds east of UTC. `None` if the name does not tell.
    pub(super) offset: Option<i32>,
}

pub(super) fn read(text: &str) -> Option<ParsedTime<'_>> {
    let (hour_digits, rest) = split_digits(text);
    let (minute, rest) = split_digits(rest.strip_prefix(':')?);
    let (second, rest) = rest.strip_prefix(':').map_or((None, rest), |rest| {
        let (second, rest) = split_digits(rest);
        (Some(second), rest)
    });
    let has_comma = rest.starts_with(',');
    let (fraction, rest) =
        rest.strip_prefix(['.', ',']).filter(|_| second.is_some()).map_or(("", rest), split_digits);
    if hour_digits.len() > 2
        || minute.len() != 2
        || second.is_some_and(|s| s.len() != 2)
        || fraction.len() > 9
    {
        return None;
    }
    let meridiem =
        [("am", 0), ("pm", 12), ("a.m.", 0), ("p.m.", 12)].into_iter().find_map(|(name, hours)| {
            let (word, rest) = rest.trim_start().split_at_checked(name.len())?;
            (word.eq_ignore_ascii_case(name) && !rest.starts_with(char::is_alphabetic))
                .then_some((hours, rest))
        });
    let (hour, rest) = match (hour_digits.parse::<i8>().ok()?, meridiem) {
        (hour @ 1..=12, Some((hours, rest))) => (hour % 12 + hours, rest),
        (_, Some(_)) => return None,
        (hour, None) => (hour, rest),
    };
    let nanoseconds = fraction.parse::<i32>().unwrap_or(0) * 10_i32.pow(9 - fraction.len() as u32);
    let (is_next_day, seconds) = (hour == 24, second.map_or(Some(0), |second| second.parse().ok())?);
    let time =
        Time::new(if is_next_day { 0 } else { hour }, minute.parse().ok()?, seconds, nanoseconds).ok()?;
    (!is_next_day || time == Time::midnight()).then_some(ParsedTime {
        time,
        is_next_day,
        has_seconds: second.is_some(),
        fraction_digits: fraction.len(),
        has_meridiem: meridiem.is_some(),
        is_iso: hour_digits.len() == 2 && meridiem.is_none() && !has_comma && !is_next_day,
        zone: if rest.is_empty() { None } else { Some(read_zone(rest)?) },
    })
}

fn split_digits(text: &str) -> (&str, &str) {
    text.split_at(text.bytes().take_while(u8::is_ascii_digit).count())
}

fn read_zone(text: &str) -> Option<Zone<'_>> {
    // Programs add a name to an offset: `+01:00[Europe/Paris]`, `GMT+0100 (CET)`, `+0100 CET`.
    let zone = text.trim_start().split(['[', '(']).next()?.trim_end();
    let (name, offset) = zone.split_at(zone.find(['+', '-']).unwrap_or(zone.len()));
    let known =
        ZONES.iter().find(|(known, _)| known.eq_ignore_ascii_case(name.trim_end())).map(|zone| zone.1);
    let is_name = |name: &str| {
        ((2..=5).contains(&name.len()) && name.bytes().all(|byte| byte.is_ascii_uppercase()))
            || (name.contains('/')
                && name.bytes().all(|byte| byte.is_ascii_alphabetic() || b"/_".contains(&byte)))
    };
    if offset.is_empty() {
        return (known.is_some() || is_name(name))
            .then_some(Zone { text, offset: known.map(|hours| hours * 3600) });
    }
    let (digits, comment) = offset[1..].split_once(' ').unwrap_or((&offset[1..], ""));
    let (hours, minutes) = match digits.split_once(':') {
        Some(parts) => parts,
        None if digits.len() <= 2 => (digits, "00"),
        None => digits.split_at_checked(2)?,
    };
    let seconds = i32::from(hours.parse::<u8>().ok().filter(|hours| *hours <= 14)?) * 3600
        + i32::from(minutes.parse::<u8>().ok().filter(|parsed| *parsed < 60 && minutes.len() == 2)?) * 60;
    ((name.is_empty() || known == Some(0)) && (comment.is_empty() || is_name(comment)))
        .then_some(Zone { text, offset: Some(if offset.starts_with('-') { -seconds } else { seconds }) })
}
