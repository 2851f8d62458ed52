//! From a field to the value that is stored, once its column's type is known.

use trawl_model::Value;

use super::date_format::{DateFormat, write_time};
use super::numbers::{self, Spelling};
use super::record::Field;
use super::{dates, times};

/// Where a value can be read in two ways, it has the number of the reading to take.
#[derive(Clone, Copy)]
pub(super) enum Conversion {
    Text,
    BlankToNull,
    /// For dates that are all spelled as they are to be stored.
    MissingToNull,
    Numbers(usize),
    Dates {
        order: usize,
        dotted_order: usize,
        format: DateFormat,
    },
    Times {
        has_seconds: bool,
        fraction_digits: usize,
    },
}

impl Conversion {
    /// `None` if the field is stored as it is written.
    pub(super) fn apply(self, field: Field<'_>) -> Option<Value> {
        let text = field.text.trim();
        match self {
            _ if field.is_null() => Some(Value::Null),
            Self::Text => None,
            Self::BlankToNull => text.is_empty().then_some(Value::Null),
            Self::Numbers(mark) => match numbers::read_field(field) {
                Spelling::Number(readings, _) => readings[mark].map(Value::from),
                spelling => spelling.is_missing().then_some(Value::Null),
            },
            _ if numbers::read_missing(text).is_some() => Some(Value::Null),
            // Spaces around a date would spoil its order.
            Self::MissingToNull => {
                (text.len() < field.text.len() && dates::read(text).is_some()).then(|| Value::text(text))
            }
            Self::Dates { order, dotted_order, format } => {
                let date = dates::read(text)?;
                let day = date.readings[if date.is_dotted { dotted_order } else { order }]?;
                format.write(day, date.time).map(Value::text)
            }
            Self::Times { has_seconds, fraction_digits } => {
                Some(Value::text(write_time(times::read(text)?.time, has_seconds, fraction_digits)))
            }
        }
    }
}
