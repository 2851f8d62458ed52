//! What a column's fields have been, and from that its type and how they are read.
//!
//! A spelling that can be read in two ways is settled by a flag, or else by the rest of its column, or else, with a
//! warning, by another column. Failing all, the import stops.

mod ambiguity;
mod numeric;
mod temporal;

use std::fmt::Display;

use trawl_model::Affinity;

use super::conversion::Conversion;
use super::numbers::{self, Spelling};
use super::record::{Field, FieldKind};
use super::{Dates, Decimal, Error, Options, dates, times};
use ambiguity::{Example, Precedent, note};
use numeric::NumberStats;
use temporal::{DateStats, TimeStats};

/// A column with so many more texts that have digits than it has dates is not searched for dates any further.
const MOST_FAILED_DATES: u64 = 100;

#[derive(Default)]
pub(super) struct TypeInference {
    numbers: NumberStats,
    dates: DateStats,
    failed_dates: u64,
    /// Those of them that begin with a date.
    partial_dates: Occurrences,
    /// These count among the texts too.
    times: TimeStats,
    texts: Occurrences,
    code: Option<Example>,
    odd: Option<Example>,
    /// Such as `NaN` or `-`.
    placeholders: Occurrences,
    /// Such as `"NA"`, where the format has a null of its own.
    has_null_string: bool,
    invalid: Occurrences,
    uncomputed: Occurrences,
}

#[derive(Default)]
struct Occurrences {
    count: u64,
    first: Option<Example>,
}

/// What the flags and the other columns say about values with two readings.
pub(super) struct FileContext {
    decimal_flag: Option<usize>,
    /// And whether it is clear.
    decimal_precedent: Option<(Precedent, bool)>,
    favours_commas: bool,
    order_flag: Option<usize>,
    order_precedent: Option<Precedent>,
    keeps_dates: bool,
}

pub(super) struct Decision {
    pub(super) affinity: Affinity,
    pub(super) conversion: Conversion,
    /// About values that will not behave as they look.
    pub(super) warnings: Vec<String>,
}

/// Each is to follow the column's name and type.
#[derive(Default)]
struct Warnings(Vec<String>);

impl Warnings {
    fn add(&mut self, example: Option<&Example>, effect: impl Display) {
        self.0.extend(example.map(|example| format!("{example} {effect}")));
    }

    fn add_all(&mut self, all: &Occurrences, effect: &str) {
        match all.count {
            0 | 1 => self.add(all.first.as_ref(), effect),
            count => self.add(all.first.as_ref(), format_args!("(the first of {count}) {effect}")),
        }
    }
}

impl Occurrences {
    fn add(&mut self, line: u64, text: &str) {
        self.count += 1;
        note(&mut self.first, line, text);
    }
}

impl FileContext {
    pub(super) fn new<'a>(
        columns: impl Iterator<Item = (&'a str, &'a TypeInference)> + Clone,
        options: &Options,
        favours_commas: bool,
    ) -> Self {
        let decimal_flag = options.decimal.map(|decimal| usize::from(decimal == Decimal::Comma));
        let numeric = columns.clone().filter(|(_, column)| column.has_only_numbers());
        let mut decimals: Vec<_> =
            numeric.filter_map(|(name, column)| column.numbers.precedent(name)).collect();
        decimals.sort_by_key(|(_, is_clear)| !is_clear);
        let is_clear = decimals.first().is_some_and(|(_, is_clear)| *is_clear);
        let decimal_precedent = Precedent::agreed(decimals.into_iter().map(|(precedent, _)| precedent));
        let dates = columns.filter(|(_, column)| column.is_dates());
        Self {
            decimal_flag,
            decimal_precedent: decimal_precedent.map(|precedent| (precedent, is_clear)),
            favours_commas,
            order_flag: options.dates.map(|dates| usize::from(dates == Dates::Mdy)),
            order_precedent: Precedent::agreed(
                dates.filter_map(|(name, column)| column.dates.precedent(name)),
            ),
            keeps_dates: options.dates == Some(Dates::Text),
        }
    }
}

impl TypeInference {
    pub(super) fn add(&mut self, field: Field<'_>, line: u64) {
        let text = field.text;
        match (field.kind, numbers::read_field(field)) {
            (FieldKind::Invalid, _) => self.invalid.add(line, text),
            (FieldKind::Uncomputed, _) => self.uncomputed.add(line, text),
            (kind, Spelling::Null) => {
                self.has_null_string |= kind == FieldKind::String && !text.trim().is_empty()
            }
            (_, Spelling::Placeholder) => self.placeholders.add(line, text),
            (_, Spelling::Number(_, Some(sign))) if *self.numbers.currency.get_or_insert(sign) != sign => {
                note(&mut self.odd, line, text)
            }
            (_, Spelling::Number(readings, sign)) => self.numbers.add(field, readings, sign.is_some(), line),
            (_, Spelling::Code) => note(&mut self.code, line, text),
            (_, spelling) => self.add_other(text.trim(), spelling == Spelling::Odd, line),
        }
    }

    fn add_other(&mut self, text: &str, is_odd: bool, line: u64) {
        if self.failed_dates <= self.dates.count + MOST_FAILED_DATES
            && text.bytes().any(|byte| byte.is_ascii_digit())
        {
            match dates::read(text) {
                Some(date) => return self.dates.add(&date, line, text),
                None if dates::begins_with_date(text) => self.partial_dates.add(line, text),
                None => {}
            }
            self.failed_dates += 1;
        }
        if is_odd {
            return note(&mut self.odd, line, text);
        }
        if self.times.count == self.texts.count
            && let Some(time) = times::read(text).filter(|time| time.zone.is_none() && !time.is_next_day)
        {
            self.times.add(&time, line, text);
        }
        self.texts.add(line, text);
    }

    fn stray(&self) -> Option<&Example> {
        self.odd.as_ref().or(self.texts.first.as_ref())
    }

    fn has_only_numbers(&self) -> bool {
        self.stray().is_none() && self.code.is_none() && self.dates.count == 0
    }

    fn is_numeric(&self, decimal_flag: Option<usize>) -> bool {
        // Without a number beside it, nothing shows that `-` or `none` stands for one.
        let has_only_words = self.numbers.count == 0 && (self.placeholders.count > 0 || self.has_null_string);
        self.has_only_numbers() && !has_only_words && self.numbers.reason_for_text(decimal_flag).is_none()
    }

    /// A few notes such as "unknown" do not spoil it.
    fn is_dates(&self) -> bool {
        self.dates.count > self.texts.count && self.numbers.count == 0 && self.code.is_none()
    }

    fn is_times(&self) -> bool {
        let has_others =
            self.numbers.count + self.dates.count > 0 || self.code.is_some() || self.odd.is_some();
        self.times.count > 0 && self.times.count == self.texts.count && !has_others
    }

    pub(super) fn is_empty(&self) -> bool {
        self.numbers.count + self.invalid.count + self.uncomputed.count == 0 && self.is_numeric(None)
    }

    /// `stored` is a value that the column already has.
    pub(super) fn decide(
        &self,
        column: &str,
        declared: Option<Affinity>,
        stored: Option<&str>,
        file: &FileContext,
    ) -> Result<Decision, Error> {
        // A column without a type takes whatever its values are.
        let declared = declared.filter(|declared| *declared != Affinity::Blob);
        let (mut affinity, mut warnings) = (declared.unwrap_or(Affinity::Text), Warnings::default());
        let is_for_numbers = matches!(affinity, Affinity::Integer | Affinity::Real);
        let conversion = if self.is_dates() && !file.keeps_dates {
            warnings.add(self.stray(), "is no date, and is kept as it is written");
            warnings.add(
                self.dates.first.as_ref().filter(|_| is_for_numbers),
                "is a date, and is stored as text",
            );
            self.dates.decide(column, stored, file, &mut warnings)?
        } else if self.is_times() && !file.keeps_dates && !is_for_numbers {
            self.times.decide(&mut warnings)
        } else if declared.map_or_else(|| self.is_numeric(file.decimal_flag), Affinity::is_numeric) {
            let mark;
            (affinity, mark) = self.numbers.decide(column, declared, file, &mut warnings)?;
            warnings.add(self.code.as_ref(), "is stored as a number and loses its spelling");
            // SQLite takes DATE and BOOLEAN for numeric types, and a column that began empty has one too.
            let expects_text = affinity == Affinity::Numeric && self.numbers.count == 0 && self.odd.is_none();
            let stray = self.stray().or(self.dates.first.as_ref()).filter(|_| !expects_text);
            warnings.add(stray, "is no plain number, and is stored as text");
            if expects_text && self.texts.count > 0 {
                Conversion::BlankToNull
            } else {
                Conversion::Numbers(mark)
            }
        } else {
            self.explain_text(declared.is_none(), file, &mut warnings);
            Conversion::Text
        };
        if let Some(date) = stored.filter(|stored| self.dates.count == 0 && dates::read(stored).is_some()) {
            let effect =
                format!("is no date, but the table has {date:?}; give the file's column a date format");
            warnings.add(self.numbers.first.as_ref(), effect);
        }
        if !matches!(conversion, Conversion::Text | Conversion::BlankToNull) {
            warnings.add_all(&self.placeholders, "was taken for a missing value, and is stored as NULL");
        }
        warnings.add_all(&self.invalid, "is an error or no finite number, and is stored as NULL");
        warnings.add_all(
            &self.uncomputed,
            "is a formula without a saved value, and is stored as NULL; open and save the workbook in a spreadsheet program to compute it",
        );
        let warnings =
            warnings.0.iter().map(|text| format!("{column} is {}: {text}", affinity.name())).collect();
        Ok(Decision { affinity, conversion, warnings })
    }

    /// Says why a column that looks like numbers or dates is text.
    fn explain_text(&self, is_new: bool, file: &FileContext, warnings: &mut Warnings) {
        let date =
            self.dates.not_iso.as_ref().or(self.dates.first.as_ref().filter(|_| self.numbers.count > 0));
        if date.is_some() && !file.keeps_dates && 10 * self.dates.count > self.texts.count {
            warnings.add(date, "stands among values that are no dates, and will not sort as one");
        } else if 2 * self.partial_dates.count > self.texts.count.min(MOST_FAILED_DATES) && !file.keeps_dates
        {
            warnings.add(
                self.partial_dates.first.as_ref(),
                "has a time or zone that is not understood, so the column is kept as it is written and may not sort by time",
            );
        } else if self.code.is_some() || self.numbers.is_addresses() {
            // Nobody adds up codes.
        } else if !self.has_only_numbers() {
            let stray = self.stray().filter(|_| self.texts.count <= self.numbers.count);
            warnings.add(stray, "is no plain number, so the column will sort and add up as text");
        } else if is_new && let Some((example, reason)) = self.numbers.reason_for_text(file.decimal_flag) {
            warnings.add(Some(example), reason);
        } else if self.numbers.count > 0 && self.placeholders.count > 0 {
            warnings.add(
                self.placeholders.first.as_ref(),
                "is kept as it is written, and the numbers will sort as text",
            );
        }
    }
}
