//! The one spelling in which a column's dates are stored, so that their text sorts as they do.

use jiff::SignedDuration;
use jiff::civil::{Date, Time};

use super::dates::ParsedDate;
use super::times::ParsedTime;

/// A form of ISO 8601 that SQLite's date functions read.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct DateFormat {
    /// `None` for dates without a time.
    time: Option<TimeFormat>,
}

#[derive(Clone, Copy, PartialEq)]
struct TimeFormat {
    has_t: bool,
    has_seconds: bool,
    fraction_digits: usize,
    suffix: Suffix,
}

/// What follows the time. Where values differ, the later variant is taken.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Suffix {
    ZeroOffset,
    Z,
    None,
    /// Some zone's offset is not known, so that nothing is converted to UTC.
    AsWritten,
}

impl DateFormat {
    /// The nearest to how `date` is written.
    pub(super) fn of(date: &ParsedDate<'_>) -> Self {
        let format = |time: ParsedTime<'_>| TimeFormat {
            has_t: date.is_iso && date.has_t,
            has_seconds: time.has_seconds || !date.is_iso,
            fraction_digits: time.fraction_digits,
            suffix: match time.zone.map(|zone| (zone.text.as_bytes(), zone.offset)) {
                Some((_, None)) => Suffix::AsWritten,
                Some((b"Z", _)) if date.is_iso => Suffix::Z,
                Some(([b'+' | b'-', _, _, b':', _, _], _)) if date.is_iso => Suffix::ZeroOffset,
                _ => Suffix::None,
            },
        };
        Self { time: date.time.map(format) }
    }

    /// One that holds the values of both without loss.
    pub(super) fn widen(self, other: Self) -> Self {
        let both = self.time.zip(other.time).map(|(a, b)| TimeFormat {
            has_t: a.has_t && b.has_t,
            has_seconds: a.has_seconds || b.has_seconds,
            fraction_digits: a.fraction_digits.max(b.fraction_digits),
            suffix: a.suffix.max(b.suffix),
        });
        Self { time: both.or(self.time).or(other.time) }
    }

    /// As like `stored` as can be without loss.
    pub(super) fn following(self, stored: Self) -> Self {
        let mut format = self.widen(stored);
        if let (Some(time), Some(stored)) = (&mut format.time, stored.time) {
            time.has_t = stored.has_t;
            time.suffix = if time.suffix == Suffix::AsWritten { time.suffix } else { stored.suffix };
        }
        format
    }

    pub(super) fn keeps_zones(self) -> bool {
        self.time.is_some_and(|time| time.suffix == Suffix::AsWritten)
    }

    /// `None` if UTC takes it beyond the year 9999.
    pub(super) fn write(self, date: Date, time: Option<ParsedTime<'_>>) -> Option<String> {
        let Some(format) = self.time else { return Some(date.to_string()) };
        let zone = time.and_then(|time| time.zone);
        let offset = zone.and_then(|zone| zone.offset).filter(|_| !self.keeps_zones()).unwrap_or(0);
        let shift = if time.is_some_and(|time| time.is_next_day) { 86_400 } else { 0 } - offset;
        let local = date.to_datetime(time.map_or(Time::midnight(), |time| time.time));
        let moment = local.checked_add(SignedDuration::from_secs(shift.into())).ok()?;
        let mut text = format!("{}{}", moment.date(), if format.has_t { 'T' } else { ' ' });
        text.push_str(&write_time(moment.time(), format.has_seconds, format.fraction_digits));
        text.push_str(match format.suffix {
            Suffix::ZeroOffset => "+00:00",
            Suffix::Z => "Z",
            Suffix::None => "",
            Suffix::AsWritten => zone.map_or("", |zone| zone.text),
        });
        Some(text)
    }

    /// For a message.
    pub(super) fn example(self) -> String {
        self.write(Date::constant(2000, 12, 31), None).unwrap_or_default()
    }
}

pub(super) fn write_time(time: Time, has_seconds: bool, fraction_digits: usize) -> String {
    let (hour, minute, second) = (time.hour(), time.minute(), time.second());
    let mut text = format!("{hour:02}:{minute:02}:{second:02}.{:09}", time.subsec_nanosecond());
    text.truncate(match (has_seconds, fraction_digits) {
        (false, _) => "00:00".len(),
        (true, 0) => "00:00:00".len(),
        (true, digits) => "00:00:00.".len() + digits,
    });
    text
}
