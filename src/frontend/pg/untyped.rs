//! Text without a type, read as the type of the place where it stands.

use pgwire::api::Type;
use trawl_model::Value;

use super::connection::Connection;
use super::datetime::{DateTimeText, Format, Zone};
use super::failure::Failure;
use super::inference::{Inferred, Kind};
use super::parameters;
use super::sample::Content;
use super::settings::switch;

const UNKNOWN_PLACE: &str =
    "stays text, since the type of what it meets is not known; give it a type, or CAST it";
const NOT_A_NUMBER: &str = "stays text, but meets numbers; give it as a number";
const NOT_A_BLOB: &str = "stays text, but meets blobs; give it as bytes";
const NOT_A_DATE: &str = "stays text, but meets dates or times; give it in ISO 8601";
const TEXT_PLACE: &str = "looks like a date with a zone, but meets text and stays as it is; send the date as a string, or \
    compare it with date(x) or datetime(x)";
pub(super) const BOOLEAN_AS_TEXT: &str =
    "meets text rather than 1 and 0; send a boolean as the string that is stored, such as 't'";
const MIXED_FORMATS: &str = "meets dates or times in several formats or zones, which compare as text; compare it with \
    date(x) or datetime(x)";
const TIME_DROPPED: &str = "loses its time of day, since it meets dates";
const ZONE_DROPPED: &str =
    "loses its zone, as in PostgreSQL's timestamp, since the values that it meets have none";

#[derive(Default)]
pub(super) struct Interpretation {
    /// `None` if the text stays as it is.
    pub(super) value: Option<Value>,
    /// Why it may not be what was meant. It follows the value's name.
    pub(super) doubt: Option<&'static str>,
}

impl Interpretation {
    fn of(value: Option<Value>) -> Self {
        Self { value, doubt: None }
    }

    fn doubted(is_doubted: bool, doubt: &'static str) -> Self {
        Self { value: None, doubt: is_doubted.then_some(doubt) }
    }
}

/// As SQLite's numeric affinity reads it, so not `inf` or `NaN`.
fn number(text: &str) -> Option<Value> {
    let text =
        Some(text.trim()).filter(|text| text.bytes().all(|byte| b"0123456789+-.eE".contains(&byte)))?;
    text.parse().map(Value::Integer).or_else(|_| text.parse().map(Value::Real)).ok()
}

fn boolean(text: &str) -> Option<Value> {
    switch(text).map(|is_on| Value::Integer(is_on.into()))
}

/// For a value that meets a column in that format, or one whose format is not known.
fn in_column_format(parsed: &DateTimeText, format: Option<&Format>) -> Interpretation {
    let own = Format::of(parsed.format.kind);
    let format = format.unwrap_or(&own);
    let zone = if format.zone.is_empty() || format.kind == Kind::Date { Zone::Ignore } else { Zone::Convert };
    let value = parsed.in_format(format, zone).map(Value::text);
    let doubt = match format.kind {
        _ if value.is_none() => Some(NOT_A_DATE),
        Kind::Date => parsed.has_time_of_day().then_some(TIME_DROPPED),
        _ => (zone == Zone::Ignore && !parsed.is_in_utc() && parsed.format.kind != Kind::Date)
            .then_some(ZONE_DROPPED),
    };
    Interpretation { value, doubt }
}

/// For the result of one of SQLite's date functions, or an argument of one.
fn for_date_function(text: &str, kind: Kind) -> Interpretation {
    let Some(parsed) = DateTimeText::parse(text) else {
        return Interpretation::doubted(kind != Kind::TimeValue, NOT_A_DATE);
    };
    let kind = if kind == Kind::TimeValue { parsed.format.kind } else { kind };
    if kind == Kind::Date {
        return in_column_format(&parsed, Some(&Format::of(kind)));
    }
    // The functions work in UTC. A date has no zone, whatever a driver adds to it.
    let zone = if parsed.format.kind == Kind::Date { Zone::Ignore } else { Zone::Convert };
    let value = parsed.in_sqlite_format(kind, zone).map(Value::text);
    Interpretation { doubt: value.is_none().then_some(NOT_A_DATE), value }
}

/// For a column whose affinity leaves its type open.
fn by_content(text: &str, kind: Kind, content: &Content) -> Interpretation {
    let (parsed, scalar) = (DateTimeText::parse(text), number(text).or_else(|| boolean(text)));
    let may_be_boolean = kind == Kind::Numeric && ["true", "false"].contains(&&*text.to_lowercase());
    match (content, &parsed) {
        (Content::Booleans | Content::Integers | Content::Numbers, _) => {
            Interpretation { doubt: scalar.is_none().then_some(NOT_A_NUMBER), value: scalar }
        }
        (Content::Temporal(Some(format)), Some(parsed)) => in_column_format(parsed, Some(format)),
        (Content::Temporal(None), Some(parsed)) => {
            Interpretation { doubt: Some(MIXED_FORMATS), ..in_column_format(parsed, None) }
        }
        (Content::Temporal(_), None) => Interpretation::doubted(true, NOT_A_DATE),
        (Content::Empty, Some(parsed)) if kind == Kind::Numeric => in_column_format(parsed, None),
        // Shorter spellings, such as `f` and `no`, are as likely to be codes.
        (Content::Empty, None) if may_be_boolean => Interpretation::of(scalar),
        (Content::Empty, _) => {
            Interpretation::doubted(kind == Kind::Numeric && scalar.is_some(), UNKNOWN_PLACE)
        }
        (Content::Blobs, _) => {
            let value = parameters::from_text(text, &Type::BYTEA);
            Interpretation { doubt: value.is_none().then_some(NOT_A_BLOB), value }
        }
        (Content::Text, _) => Interpretation::doubted(may_be_boolean, BOOLEAN_AS_TEXT),
        (Content::Mixed, _) => Interpretation::doubted(scalar.is_some() || parsed.is_some(), UNKNOWN_PLACE),
    }
}

impl Connection {
    pub(super) async fn read_untyped(
        &mut self,
        text: &str,
        place: &Inferred,
    ) -> Result<Interpretation, Failure> {
        Ok(match (place.kind, &place.origin) {
            (Kind::Numeric, _) if let Some(number) = number(text) => Interpretation::of(Some(number)),
            (Kind::Numeric | Kind::Untyped, Some(origin)) => {
                by_content(text, place.kind, &self.content(origin).await?)
            }
            (Kind::Boolean | Kind::Integer, _) => by_content(text, place.kind, &Content::Integers),
            (Kind::Real | Kind::Number, _) => match number(text) {
                Some(Value::Integer(whole)) if place.kind == Kind::Real => {
                    Interpretation::of(Some(Value::Real(whole as f64)))
                }
                value => Interpretation { doubt: value.is_none().then_some(NOT_A_NUMBER), value },
            },
            (Kind::Blob, _) => by_content(text, place.kind, &Content::Blobs),
            (Kind::Date | Kind::Time | Kind::Timestamp | Kind::TimeValue, _) => {
                for_date_function(text, place.kind)
            }
            (Kind::Text, origin)
                if let Some(parsed) = DateTimeText::parse(text).filter(|parsed| parsed.offset.is_some()) =>
            {
                let is_doubted = match origin {
                    Some(origin) => matches!(
                        self.content(origin).await?,
                        Content::Temporal(Some(format))
                            if in_column_format(&parsed, Some(&format)).value != Some(Value::text(text))
                    ),
                    None => parsed.format.kind == Kind::Date,
                };
                Interpretation::doubted(is_doubted, TEXT_PLACE)
            }
            (Kind::Numeric | Kind::Untyped | Kind::Mixed, _) => by_content(text, place.kind, &Content::Mixed),
            (Kind::Null | Kind::Text, _) => Interpretation::default(),
        })
    }

    /// For a date or a time that was sent as one, and is now in SQLite's format. It keeps its instant.
    pub(super) async fn read_temporal(
        &mut self,
        text: &str,
        place: &Inferred,
    ) -> Result<Interpretation, Failure> {
        let Some(parsed) = DateTimeText::parse(text) else { return Ok(Interpretation::default()) };
        let content = match (place.kind, &place.origin) {
            (kind, _) if kind.is_temporal() => Content::Temporal(Some(Format::of(kind))),
            (kind, _) if kind.is_number() => Content::Numbers,
            (Kind::Numeric | Kind::Untyped | Kind::Text, Some(origin)) => self.content(origin).await?,
            _ => Content::Empty,
        };
        Ok(match content {
            // Beside dates, it sorts rightly as it is.
            Content::Temporal(Some(format)) if format.kind == Kind::Date && parsed.has_time_of_day() => {
                Interpretation::default()
            }
            Content::Temporal(Some(format)) => in_column_format(&parsed, Some(&format)),
            Content::Temporal(None) => Interpretation::doubted(true, MIXED_FORMATS),
            other => Interpretation::doubted(other.is_numeric(), NOT_A_NUMBER),
        })
    }
}
