//! What a column's dates and times of day have been, and from that how they are read and spelled.

use super::ambiguity::{Ambiguity, Example, Precedent, note};
use super::{FileContext, Warnings};
use crate::transfer::import::Error;
use crate::transfer::import::conversion::Conversion;
use crate::transfer::import::date_format::DateFormat;
use crate::transfer::import::dates::{self, ParsedDate};
use crate::transfer::import::times::ParsedTime;

const FLAGS: [&str; 2] = ["--dates dmy", "--dates mdy"];

#[derive(Default)]
pub(super) struct DateStats {
    pub(super) count: u64,
    pub(super) first: Option<Example>,
    pub(super) not_iso: Option<Example>,
    orders: Ambiguity,
    dotted_orders: Ambiguity,
    short_year: Option<Example>,
    format: DateFormat,
    /// Some value is not written as `format` writes it.
    needs_rewriting: bool,
    zoned: Option<Example>,
    /// Its zone is not written as ISO 8601 writes UTC.
    converted: Option<Example>,
    unknown_zone: Option<Example>,
    /// It has a time, but no zone.
    unzoned: Option<Example>,
}

#[derive(Default)]
pub(super) struct TimeStats {
    pub(super) count: u64,
    /// Some value has seconds, AM or PM, so that these are no scores or ratios such as `3:10`.
    is_certain: bool,
    has_seconds: bool,
    fraction_digits: usize,
    has_iso: bool,
    not_iso: Option<Example>,
}

impl DateStats {
    pub(super) fn add(&mut self, date: &ParsedDate<'_>, line: u64, text: &str) {
        let format = DateFormat::of(date);
        self.needs_rewriting |= !date.is_iso || (self.count > 0 && format != self.format);
        self.format = self.format.widen(format);
        self.count += 1;
        let orders = if date.is_dotted { &mut self.dotted_orders } else { &mut self.orders };
        orders.count(&date.readings, line, text);
        let zone = date.time.and_then(|time| time.zone);
        for (example, applies) in [
            (&mut self.first, true),
            (&mut self.not_iso, !date.is_iso),
            (&mut self.short_year, date.has_short_year),
            (&mut self.zoned, zone.is_some()),
            (
                &mut self.converted,
                zone.is_some_and(|zone| !date.is_iso || !matches!(zone.text, "Z" | "+00:00")),
            ),
            (&mut self.unknown_zone, zone.is_some_and(|zone| zone.offset.is_none())),
            (&mut self.unzoned, date.time.is_some() && zone.is_none()),
        ] {
            if applies {
                note(example, line, text);
            }
        }
    }

    pub(super) fn precedent(&self, column: &str) -> Option<Precedent> {
        self.orders.precedent(column)
    }

    /// `stored` is a value that the column already has.
    pub(super) fn decide(
        &self,
        column: &str,
        stored: Option<&str>,
        file: &FileContext,
        warnings: &mut Warnings,
    ) -> Result<Conversion, Error> {
        let order = match (self.orders.choose(column, file.order_flag, FLAGS)?, &file.order_precedent) {
            (Some(order), _) => order,
            (None, Some(other)) => {
                warnings.add(self.orders.either.as_ref(), other.followed(FLAGS));
                other.reading
            }
            (None, None) => return Err(self.orders.undecided(column, FLAGS)),
        };
        let dotted_order = self.dotted_orders.choose(column, file.order_flag, FLAGS)?.unwrap_or(0);
        warnings.add(self.short_year.as_ref(), "has a year of two digits, taken to lie from 1969 to 2068");
        let format = stored.map_or(self.format, |stored| self.follow(stored, warnings));
        if format.keeps_zones() {
            warnings.add(
                self.unknown_zone.as_ref(),
                "names a zone whose offset is not known, so the column keeps its zones and sorts by local time; write offsets such as -06:00 instead",
            );
        } else {
            let effect = format!(
                "has a zone, so the column is stored in UTC, spelled like {}; --dates text keeps it as it is written",
                format.example()
            );
            warnings.add(self.converted.as_ref(), effect);
            warnings.add(
                self.zoned.as_ref().and(self.unzoned.as_ref()),
                "has no zone although other values do, and is taken to be in UTC",
            );
        }
        let is_kept = !self.needs_rewriting && self.converted.is_none() && format == self.format;
        Ok(if is_kept {
            Conversion::MissingToNull
        } else {
            Conversion::Dates { order, dotted_order, format }
        })
    }

    fn follow(&self, stored: &str, warnings: &mut Warnings) -> DateFormat {
        let Some(date) = dates::read(stored) else { return self.format };
        let format = if date.is_iso { self.format.following(DateFormat::of(&date)) } else { self.format };
        if date.readings[0].and_then(|day| format.write(day, date.time)).as_deref() != Some(stored) {
            warnings.0.push(format!(
                "the new rows are spelled like {}, but the table has {stored:?}, so old and new may not compare rightly; --dates text keeps the file's spelling",
                format.example()
            ));
        }
        format
    }
}

impl TimeStats {
    pub(super) fn add(&mut self, time: &ParsedTime<'_>, line: u64, text: &str) {
        self.count += 1;
        self.is_certain |= time.has_seconds || time.has_meridiem;
        self.has_seconds |= time.has_seconds;
        self.fraction_digits = self.fraction_digits.max(time.fraction_digits);
        self.has_iso |= time.is_iso;
        if !time.is_iso {
            note(&mut self.not_iso, line, text);
        }
    }

    pub(super) fn decide(&self, warnings: &mut Warnings) -> Conversion {
        if self.is_certain {
            return Conversion::Times {
                has_seconds: self.has_seconds,
                fraction_digits: self.fraction_digits,
            };
        }
        let short = self.not_iso.as_ref().filter(|_| self.has_iso);
        warnings.add(short, "is kept as it is written, and will not sort as a time of day");
        Conversion::Text
    }
}
