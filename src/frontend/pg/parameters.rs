//! Parameters of a known type, from PostgreSQL's text and binary forms to SQLite's values.

use jiff::civil::{DateTime, date};
use jiff::tz::Offset;
use jiff::{SignedDuration, Timestamp};
use pgwire::api::Type;
use trawl_model::Value;

use super::datetime::{DateTimeText, Zone};
use super::encoding::Encoding;
use super::failure::Failure;
use super::inference::Kind;
use super::settings::switch;

/// Dates and times count from here.
const EPOCH: DateTime = date(2000, 1, 1).at(0, 0, 0, 0);
const MOMENT: &str = "%F %T%.f";
const TIME_OF_DAY: &str = "%T%.f";

pub(super) fn kind_of(declared: &Type) -> Kind {
    match *declared {
        Type::BOOL => Kind::Boolean,
        Type::INT2 | Type::INT4 | Type::INT8 | Type::OID => Kind::Integer,
        Type::FLOAT4 | Type::FLOAT8 => Kind::Real,
        Type::NUMERIC => Kind::Number,
        Type::BYTEA => Kind::Blob,
        Type::DATE => Kind::Date,
        Type::TIME => Kind::Time,
        Type::TIMESTAMP | Type::TIMESTAMPTZ => Kind::Timestamp,
        _ => Kind::Text,
    }
}

/// Their binary form is their text.
pub(super) fn is_string(declared: &Type) -> bool {
    matches!(*declared, Type::TEXT | Type::VARCHAR | Type::BPCHAR | Type::NAME)
}

pub(super) fn unreadable(number: usize, declared: &Type) -> Failure {
    let remedy = "send a number, text, bytes, a boolean, a date or a time";
    Failure::new("22P02", format!("parameter ${number} cannot be read as {}; {remedy}", declared.name()))
}

/// `None` if it is not of that type.
pub(super) fn decode(
    bytes: &[u8],
    declared: &Type,
    is_binary: bool,
    encoding: Encoding,
) -> Result<Option<Value>, Failure> {
    Ok(match (declared, bytes) {
        _ if !is_binary || *declared == Type::JSON => from_text(&encoding.decode(bytes)?, declared),
        (&Type::JSONB, [1, text @ ..]) => Some(Value::text(encoding.decode(text)?.into_owned())),
        _ => from_binary(bytes, declared),
    })
}

pub(super) fn from_text(text: &str, declared: &Type) -> Option<Value> {
    // SQLite has no such value, and would make it NULL.
    let real = || text.trim().parse().ok().filter(|real: &f64| !real.is_nan()).map(Value::Real);
    match *declared {
        Type::BOOL => switch(text).map(|is_on| Value::Integer(is_on.into())),
        Type::FLOAT4 | Type::FLOAT8 => real(),
        Type::INT2 | Type::INT4 | Type::INT8 | Type::OID | Type::NUMERIC => {
            text.trim().parse().ok().map(Value::Integer).or_else(real)
        }
        Type::BYTEA => {
            let (pairs, []) = text.strip_prefix("\\x")?.as_bytes().as_chunks::<2>() else { return None };
            pairs
                .iter()
                .map(|pair| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok())
                .collect::<Option<_>>()
                .map(Value::Blob)
        }
        // As from the binary form. What cannot be read so, such as `infinity`, stays as it is.
        Type::DATE | Type::TIME | Type::TIMESTAMP | Type::TIMESTAMPTZ
            if let Some(parsed) = DateTimeText::parse(text) =>
        {
            let zone = if *declared == Type::TIMESTAMPTZ { Zone::Convert } else { Zone::Ignore };
            parsed.in_sqlite_format(kind_of(declared), zone).map(Value::text)
        }
        Type::TIMESTAMPTZ if let Ok(moment) = text.parse::<Timestamp>() => {
            Some(iso_8601(Offset::UTC.to_datetime(moment), MOMENT))
        }
        Type::TIMESTAMP | Type::TIMESTAMPTZ if let Ok(moment) = text.parse() => {
            Some(iso_8601(moment, MOMENT))
        }
        Type::TIME if let Ok(time) = text.parse() => {
            Some(iso_8601(EPOCH.date().to_datetime(time), TIME_OF_DAY))
        }
        Type::UUID => {
            let hex = Some(text.replace(['-', '{', '}'], "")).filter(|hex| hex.len() == 32)?;
            u128::from_str_radix(&hex, 16).ok().map(uuid)
        }
        _ if declared.name().starts_with('_') => None,
        _ => Some(Value::text(text)),
    }
}

fn from_binary(bytes: &[u8], declared: &Type) -> Option<Value> {
    let integer = || {
        Some(match *bytes {
            [byte] => byte.into(),
            [a, b] => i16::from_be_bytes([a, b]).into(),
            [a, b, c, d] => i32::from_be_bytes([a, b, c, d]).into(),
            _ => i64::from_be_bytes(bytes.try_into().ok()?),
        })
    };
    let moment = |micros: i64, format: &str| {
        Some(iso_8601(EPOCH.checked_add(SignedDuration::from_micros(micros)).ok()?, format))
    };
    let real = |real: f64| (!real.is_nan()).then_some(Value::Real(real));
    match *declared {
        Type::BOOL | Type::INT2 | Type::INT4 | Type::INT8 | Type::OID => integer().map(Value::Integer),
        Type::FLOAT4 => real(f32::from_be_bytes(bytes.try_into().ok()?).into()),
        Type::FLOAT8 => real(f64::from_be_bytes(bytes.try_into().ok()?)),
        Type::NUMERIC => from_text(&decimal(bytes)?, declared),
        Type::BYTEA => Some(Value::Blob(bytes.into())),
        Type::DATE => moment(integer()?.checked_mul(86_400_000_000)?, "%F"),
        Type::TIME => moment(integer()?, TIME_OF_DAY),
        Type::TIMESTAMP | Type::TIMESTAMPTZ => moment(integer()?, MOMENT),
        Type::UUID => Some(uuid(u128::from_be_bytes(bytes.try_into().ok()?))),
        _ => None,
    }
}

fn iso_8601(moment: DateTime, format: &str) -> Value {
    Value::text(moment.strftime(format).to_string())
}

fn uuid(bits: u128) -> Value {
    let hex = format!("{bits:032x}");
    Value::text([&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-"))
}

/// A `numeric` is its count of digits, the weight of the first, its sign and its scale, and then digits in base 10,000.
fn decimal(bytes: &[u8]) -> Option<String> {
    let fields: Vec<i16> = bytes.as_chunks::<2>().0.iter().map(|pair| i16::from_be_bytes(*pair)).collect();
    let [_, weight, sign @ (0 | 0x4000), scale, ref digits @ ..] = fields[..] else { return None };
    let exponent = 4 * (i64::from(weight) + 1 - digits.len() as i64);
    let digits: String = digits.iter().map(|digit| format!("{digit:04}")).collect();
    let tail = if scale == 0 && (0..20).contains(&exponent) {
        "0".repeat(exponent as usize)
    } else {
        format!("e{exponent}")
    };
    Some(format!("{}0{digits}{tail}", if sign == 0 { "" } else { "-" }))
}
