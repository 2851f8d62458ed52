//! Dates and times as text. SQLite compares them as text, so two are equal only in the same format.

use std::sync::LazyLock;

use jiff::civil::{Date, Time};
use jiff::tz::Offset;
use regex_lite::Regex;

use super::inference::Kind;

/// ISO 8601 as drivers and programs write it. JDBC gives even a date a zone.
static PATTERN: LazyLock<Option<Regex>> = LazyLock::new(|| {
    let date = r"(?<year>\d{4})-(?<month>\d\d?)-(?<day>\d\d?)";
    let time =
        r"(?<separator>[ T]|^)(?<hour>\d\d?):(?<minute>\d\d)(?::(?<second>\d\d)(?:\.(?<fraction>\d{1,9}))?)?";
    let zone =
        r"(?<zone> ?(?:Z|UTC|(?<sign>[+-])(?<hours>\d\d)(?::?(?<minutes>\d\d)(?::(?<seconds>\d\d))?)?))";
    Regex::new(&format!("^(?:{date})?(?:{time})?{zone}?$")).ok()
});
const MAX_BYTES: usize = 48;

pub(super) struct DateTimeText {
    date: Option<Date>,
    time: Option<Time>,
    pub(super) offset: Option<Offset>,
    pub(super) format: Format,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Format {
    /// A date, a time or a timestamp.
    pub(super) kind: Kind,
    separator: char,
    has_seconds: bool,
    /// How many a fraction has, or zero if only as many as it needs.
    digits: usize,
    shows_zero_fraction: bool,
    /// As it is written. Empty if there is none.
    pub(super) zone: String,
}

/// What becomes of a value's own zone.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Zone {
    Convert,
    /// As PostgreSQL does for a date and a `timestamp`.
    Ignore,
}

impl Format {
    /// That of SQLite's own functions.
    pub(super) fn of(kind: Kind) -> Self {
        Self {
            kind,
            separator: ' ',
            has_seconds: true,
            digits: 0,
            shows_zero_fraction: false,
            zone: String::new(),
        }
    }

    /// One that gives the values of both, if they differ only in their fractions.
    pub(super) fn or(self, other: &Self) -> Option<Self> {
        let digits = match (self.shows_zero_fraction, other.shows_zero_fraction) {
            (false, true) if self.digits == 0 => other.digits,
            (_, true) if self.digits != other.digits => 0,
            _ => self.digits,
        };
        let shows_zero_fraction = self.shows_zero_fraction && other.shows_zero_fraction && digits > 0;
        let merged = Self { digits, shows_zero_fraction, ..self };
        (merged == Self { digits, shows_zero_fraction, ..other.clone() }).then_some(merged)
    }

    fn time(&self, time: Time) -> String {
        let fraction = format!("{:09}", time.subsec_nanosecond());
        let needed = fraction.trim_end_matches('0').len();
        let digits = if needed > 0 || self.shows_zero_fraction { needed.max(self.digits) } else { 0 };
        let has_seconds = self.has_seconds || time.second() != 0 || digits > 0;
        let whole = time.strftime(if has_seconds { "%T" } else { "%R" });
        format!("{whole}{}{}{}", if digits > 0 { "." } else { "" }, &fraction[..digits], self.zone)
    }
}

impl DateTimeText {
    pub(super) fn parse(text: &str) -> Option<Self> {
        let found = PATTERN.as_ref()?.captures(Some(text.trim()).filter(|text| text.len() <= MAX_BYTES)?)?;
        let part = |name| found.name(name).map_or("", |part| part.as_str());
        let (has, small) = (|name| !part(name).is_empty(), |name| part(name).parse::<i8>().unwrap_or(0));
        let kind = match (has("year"), has("hour")) {
            (true, true) => Kind::Timestamp,
            (true, false) => Kind::Date,
            (false, true) if !has("separator") => Kind::Time,
            _ => return None,
        };
        let nanoseconds = format!("{:0<9}", part("fraction")).parse().ok()?;
        let date =
            has("year").then(|| Date::new(part("year").parse().unwrap_or(0), small("month"), small("day")));
        let time =
            has("hour").then(|| Time::new(small("hour"), small("minute"), small("second"), nanoseconds));
        let seconds =
            ["hours", "minutes", "seconds"].iter().fold(0, |sum, name| sum * 60 + i32::from(small(name)));
        let offset =
            has("zone").then(|| Offset::from_seconds(if part("sign") == "-" { -seconds } else { seconds }));
        // Programs that write a fixed number of digits write one of these.
        let digits = Some(part("fraction").len()).filter(|digits| digits % 3 == 0).unwrap_or(0);
        let format = Format {
            kind,
            separator: if part("separator") == "T" { 'T' } else { ' ' },
            has_seconds: has("second") || kind == Kind::Date,
            digits,
            shows_zero_fraction: digits > 0,
            zone: part("zone").to_owned(),
        };
        Some(Self {
            date: date.transpose().ok()?,
            time: time.transpose().ok()?,
            offset: offset.transpose().ok()?,
            format,
        })
    }

    /// Whether a date alone would say less.
    pub(super) fn has_time_of_day(&self) -> bool {
        self.time.is_some_and(|time| time != Time::midnight())
    }

    pub(super) fn is_in_utc(&self) -> bool {
        self.offset.is_none_or(|offset| offset == Offset::UTC)
    }

    pub(super) fn in_sqlite_format(&self, kind: Kind, zone: Zone) -> Option<String> {
        self.in_format(&Format::of(kind), zone)
    }

    /// `None` if it lacks what the format shows. The format's zone, if it has one, must be UTC.
    pub(super) fn in_format(&self, format: &Format, zone: Zone) -> Option<String> {
        let mut moment = self.date.unwrap_or(Date::ZERO).to_datetime(self.time.unwrap_or(Time::midnight()));
        if let Some(offset) = self.offset.filter(|_| zone == Zone::Convert) {
            moment = Offset::UTC.to_datetime(offset.to_timestamp(moment).ok()?);
        }
        match format.kind {
            Kind::Time => self.time.map(|_| format.time(moment.time())),
            Kind::Date => self.date.map(|_| format!("{}{}", moment.date(), format.zone)),
            _ => self
                .date
                .map(|_| format!("{}{}{}", moment.date(), format.separator, format.time(moment.time()))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_takes_the_format_of_the_stored_ones() {
        let cases: [(&[&str], &str, Zone, Option<&str>); 9] = [
            (&["2020-01-01"], "2024-3-2 +01", Zone::Ignore, Some("2024-03-02")),
            (&["2020-01-01 01:02:03"], "2024-03-02", Zone::Ignore, Some("2024-03-02 00:00:00")),
            (&["2020-01-01T01:02"], "2024-03-02 10:00:00.000-05:30", Zone::Ignore, Some("2024-03-02T10:00")),
            (
                &["2020-01-01T01:02:03.004Z"],
                "2024-03-02 00:30:00+01",
                Zone::Convert,
                Some("2024-03-01T23:30:00.000Z"),
            ),
            (
                &["01:02:03", "01:02:03.000004", "01:02:04"],
                "10:00:00.5+00",
                Zone::Ignore,
                Some("10:00:00.500000"),
            ),
            (&["01:02:03.000004", "01:02:03"], "10:00", Zone::Ignore, Some("10:00:00")),
            (&["2020-01-01"], "10:00", Zone::Ignore, None),
            (&["2020-01-01"], "2024-02-30", Zone::Ignore, None),
            (&["2020-01-01", "2020-01-01 01:02:03"], "2024-03-02", Zone::Ignore, None),
        ];
        for (stored, given, zone, wanted) in cases {
            let mut formats = stored.iter().map(|text| DateTimeText::parse(text).unwrap().format);
            let format = formats.next().and_then(|first| formats.try_fold(first, |all, one| all.or(&one)));
            let found = format.and_then(|format| DateTimeText::parse(given)?.in_format(&format, zone));
            assert_eq!(found.as_deref(), wanted, "{given} like {stored:?}");
        }
    }
}
