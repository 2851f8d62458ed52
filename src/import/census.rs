//! What a column's fields have been, and from that its type and how they are read.
//!
//! A spelling that can be read in two ways is settled by a flag, or else by the rest of its column, or else by the rest of the
//! file. Failing all, the import stops.

use trawl_model::{Affinity, Value};

use super::dates::{self, Found};
use super::numbers::{self, Number, Spelling};
use super::sheet::Field;
use super::{Dates, Decimal, Error, Options};

/// Integers up to this size survive a REAL column.
const EXACT_AS_REAL: u64 = 1 << 53;

#[derive(Clone)]
struct Example {
    line: u64,
    text: String,
}

/// Values that have up to two readings: with a decimal point or a comma, or with the day or the month first.
#[derive(Clone, Default)]
struct Doubts {
    /// The first value that has only this reading.
    only: [Option<Example>; 2],
    /// The first whose two readings differ.
    either: Option<Example>,
}

#[derive(Default)]
pub(super) struct Census {
    numbers: u64,
    decimals: Doubts,
    /// Under each reading.
    has_reals: [bool; 2],
    has_wide_integers: bool,
    /// Some value that has two readings is no plain number, such as `1,234`.
    doubt_has_comma: bool,
    currency: Option<char>,
    dates: u64,
    orders: Doubts,
    dotted_orders: Doubts,
    spelled_date: Option<Example>,
    short_year: Option<Example>,
    code: Option<Example>,
    odd: Option<Example>,
    text: Option<Example>,
    texts: u64,
}

/// What the flags, or failing those the whole file, say about the two readings.
pub(super) struct Habits {
    decimal: Choice,
    order: Choice,
    keeps_dates: bool,
    favours_commas: bool,
}

#[derive(Clone, Copy)]
struct Choice {
    flag: Option<usize>,
    usual: Option<usize>,
}

/// Each has the number of the reading to take.
#[derive(Clone, Copy)]
pub(super) enum Reading {
    Text,
    Numbers(usize),
    Dates {
        order: usize,
        dotted_order: usize,
        /// In a numeric column, a missing one is NULL.
        is_numeric: bool,
    },
}

fn note(example: &mut Option<Example>, line: u64, text: &str) {
    example.get_or_insert_with(|| Example { line, text: text.trim().chars().take(40).collect() });
}

impl std::fmt::Display for Example {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:?} on line {}", self.text, self.line)
    }
}

impl Doubts {
    fn count<T: PartialEq>(&mut self, readings: &[Option<T>; 2], line: u64, text: &str) {
        match readings {
            [Some(first), Some(second)] if first == second => {}
            [Some(_), Some(_)] => note(&mut self.either, line, text),
            [first, _] => note(&mut self.only[usize::from(first.is_none())], line, text),
        }
    }

    fn proven(&self) -> Option<usize> {
        (0..2).find(|at| self.only[*at].is_some() && self.only[1 - at].is_none())
    }

    /// `None` if nothing tells.
    fn choose(&self, column: &str, choice: Choice, flags: [&str; 2]) -> Result<Option<usize>, Error> {
        match (choice.flag, &self.only) {
            (Some(flag), only) if let Some(other) = &only[1 - flag] => Err(Error::Input(format!(
                "{column} has {other}, which does not go with {}; correct it, or pass {}",
                flags[flag],
                flags[1 - flag]
            ))),
            (None, [Some(first), Some(second)]) => Err(Error::Input(format!(
                "{column} has {first}, which needs {}, and {second}, which needs {}; write them all in one way",
                flags[0], flags[1]
            ))),
            _ => Ok(choice.flag.or(self.proven()).or(choice.usual).or(self.either.is_none().then_some(0))),
        }
    }

    fn undecided(&self, column: &str, flags: [&str; 2]) -> Error {
        let example = self.either.as_ref().map(Example::to_string).unwrap_or_default();
        Error::Input(format!(
            "{column} has {example}, which can be read in two ways; pass {} or {}",
            flags[0], flags[1]
        ))
    }
}

impl Habits {
    pub(super) fn of(censuses: &[Census], options: &Options, favours_commas: bool) -> Self {
        let agreed = |proven: Vec<usize>| {
            proven.first().copied().filter(|first| proven.iter().all(|other| other == first))
        };
        let decimals = censuses
            .iter()
            .filter(|census| census.is_numeric())
            .filter_map(|census| census.decimals.proven());
        let orders =
            censuses.iter().filter(|census| census.is_dates()).filter_map(|census| census.orders.proven());
        Self {
            decimal: Choice {
                flag: options.decimal.map(|decimal| usize::from(decimal == Decimal::Comma)),
                usual: agreed(decimals.collect()),
            },
            order: Choice {
                flag: options.dates.map(|dates| usize::from(dates == Dates::Mdy)),
                usual: agreed(orders.collect()),
            },
            keeps_dates: options.dates == Some(Dates::Text),
            favours_commas,
        }
    }
}

impl Census {
    pub(super) fn count(&mut self, field: Field<'_>, line: u64) {
        let text = field.text();
        match spelling(field) {
            Spelling::Null => {}
            Spelling::Number(_, Some(sign)) if *self.currency.get_or_insert(sign) != sign => {
                note(&mut self.odd, line, text)
            }
            Spelling::Number(readings, _) => {
                self.numbers += 1;
                self.decimals.count(&readings, line, text);
                self.doubt_has_comma |= readings[0] != readings[1] && text.contains(',');
                for (has_reals, reading) in self.has_reals.iter_mut().zip(readings) {
                    *has_reals |= matches!(reading, Some(Number::Real(_)));
                    self.has_wide_integers |= matches!(reading, Some(Number::Integer(integer)) if integer.unsigned_abs() > EXACT_AS_REAL);
                }
            }
            Spelling::Code => note(&mut self.code, line, text),
            // A column that has shown itself to be text is not searched for dates any further.
            other => match (self.texts <= self.dates + 100).then(|| dates::read(text)).flatten() {
                Some(Found::Standard) => self.dates += 1,
                Some(Found::Other(spelled)) => {
                    self.dates += 1;
                    let orders = if spelled.is_dotted { &mut self.dotted_orders } else { &mut self.orders };
                    orders.count(&spelled.readings, line, text);
                    note(&mut self.spelled_date, line, text);
                    spelled.has_short_year.then(|| note(&mut self.short_year, line, text));
                }
                None if other == Spelling::Odd => note(&mut self.odd, line, text),
                None => (self.texts += 1, note(&mut self.text, line, text)).1,
            },
        }
    }

    fn stray(&self) -> Option<&Example> {
        self.odd.as_ref().or(self.text.as_ref())
    }

    fn is_numeric(&self) -> bool {
        self.stray().is_none() && self.code.is_none() && self.dates == 0
    }

    /// A few notes such as "unknown" do not spoil it.
    fn is_dates(&self) -> bool {
        self.dates > self.texts && self.numbers == 0 && self.code.is_none()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.numbers == 0 && self.is_numeric()
    }

    /// The column's type, how its fields are read, and a warning if they will not behave as they look.
    pub(super) fn settle(
        &self,
        column: &str,
        declared: Option<Affinity>,
        habits: &Habits,
    ) -> Result<(Affinity, Reading, Option<String>), Error> {
        // A column without a type takes whatever its values are.
        let declared = declared.filter(|declared| *declared != Affinity::Blob);
        let wants_numbers = declared.map_or(self.is_numeric(), Affinity::is_numeric);
        let warn = |affinity: Affinity, example: &Example, effect: &str| {
            format!("{column} is {}: {example} {effect}", affinity.name())
        };
        if self.is_dates() && !habits.keeps_dates {
            let (affinity, flags) = (declared.unwrap_or(Affinity::Text), ["--dates dmy", "--dates mdy"]);
            let order = self
                .orders
                .choose(column, habits.order, flags)?
                .ok_or_else(|| self.orders.undecided(column, flags))?;
            let dotted = Choice { usual: None, ..habits.order };
            let dotted_order = self.dotted_orders.choose(column, dotted, flags)?.unwrap_or(0);
            let stray = self
                .stray()
                .map(|example| warn(affinity, example, "is no date, and is kept as it is written"));
            let short = self.short_year.as_ref().map(|example| {
                warn(affinity, example, "has a year of two digits, taken to lie from 1969 to 2068")
            });
            return Ok((
                affinity,
                Reading::Dates { order, dotted_order, is_numeric: wants_numbers },
                stray.or(short),
            ));
        }
        if !wants_numbers {
            let is_mostly_numbers = self.code.is_none() && (self.texts == 0 || self.texts * 2 < self.numbers);
            let stray = self
                .stray()
                .filter(|_| is_mostly_numbers)
                .map(|example| (example, "is no plain number, so the column will sort and add up as text"));
            let date =
                self.spelled_date.as_ref().filter(|_| !habits.keeps_dates && 10 * self.dates > self.texts);
            let date = date
                .map(|example| (example, "stands among values that are no dates, and will not sort as one"));
            return Ok((
                Affinity::Text,
                Reading::Text,
                date.or(stray).map(|(example, effect)| warn(Affinity::Text, example, effect)),
            ));
        }
        let flags = ["--decimal point", "--decimal comma"];
        // Where nothing hints at decimal commas, 1.234 is what it is to every program.
        let plain = (!self.doubt_has_comma && !habits.favours_commas).then_some(0);
        let decimal = self
            .decimals
            .choose(column, habits.decimal, flags)?
            .or(plain)
            .ok_or_else(|| self.decimals.undecided(column, flags))?;
        let affinity = declared.unwrap_or(match (self.has_reals[decimal], self.has_wide_integers) {
            // Nothing is known, and this type keeps whatever other owners bring.
            _ if self.numbers == 0 => Affinity::Numeric,
            (false, _) => Affinity::Integer,
            (true, false) => Affinity::Real,
            (true, true) => Affinity::Numeric,
        });
        // Such as DATE, which SQLite takes for a numeric type.
        let expects_text = affinity == Affinity::Numeric && self.numbers == 0 && self.odd.is_none();
        let code = self
            .code
            .as_ref()
            .map(|example| warn(affinity, example, "is stored as a number and loses its spelling"));
        let stray = self.stray().or(self.spelled_date.as_ref()).filter(|_| !expects_text);
        let stray = stray.map(|example| warn(affinity, example, "is no plain number, and is stored as text"));
        let currency = self.currency.map(|sign| {
            format!("{column} is {}: its values are stored without their {sign}", affinity.name())
        });
        Ok((affinity, Reading::Numbers(decimal), code.or(stray).or(currency)))
    }
}

fn spelling(field: Field<'_>) -> Spelling {
    match (field, numbers::read(field.text())) {
        (Field::Number(_), Spelling::Number([number, _], _)) => Spelling::Number([number; 2], None),
        (_, spelling) => spelling,
    }
}

impl Reading {
    /// `None` if the field is stored as it is written.
    pub(super) fn convert(self, field: Field<'_>) -> Option<Value> {
        match self {
            _ if matches!(field, Field::Null) => Some(Value::Null),
            Self::Text => None,
            Self::Numbers(decimal) => match spelling(field) {
                Spelling::Null => Some(Value::Null),
                Spelling::Number(readings, _) => readings[decimal].map(Value::from),
                _ => None,
            },
            Self::Dates { order, dotted_order, is_numeric } => match dates::read(field.text()) {
                Some(Found::Other(mut spelled)) => spelled.readings
                    [if spelled.is_dotted { dotted_order } else { order }]
                .take()
                .map(Value::text),
                Some(Found::Standard) => None,
                None => (is_numeric && spelling(field) == Spelling::Null).then_some(Value::Null),
            },
        }
    }
}
