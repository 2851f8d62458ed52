//! Parameters, from PostgreSQL's text and binary forms to SQLite's values.

use jiff::SignedDuration;
use jiff::civil::{DateTime, date};
use pgwire::api::Type;
use trawl_model::Value;
use trawl_sql::Kind;

use super::failure::Failure;

/// Dates and times count from here.
const EPOCH: DateTime = date(2000, 1, 1).at(0, 0, 0, 0);

pub(super) fn kind_of(declared: &Type) -> Kind {
    match *declared {
        Type::BOOL | Type::INT2 | Type::INT4 | Type::INT8 | Type::OID => Kind::Integer,
        Type::FLOAT4 | Type::FLOAT8 | Type::NUMERIC => Kind::Real,
        Type::BYTEA => Kind::Blob,
        _ => Kind::Text,
    }
}

pub(super) fn decode(
    number: usize,
    bytes: Option<&[u8]>,
    declared: &Type,
    is_binary: bool,
) -> Result<Value, Failure> {
    let Some(bytes) = bytes else { return Ok(Value::Null) };
    let value = if is_binary {
        from_binary(bytes, declared)
    } else {
        str::from_utf8(bytes).ok().and_then(|text| from_text(text, declared))
    };
    value.ok_or_else(|| {
        let remedy = "send a number, text in UTF-8, bytes, a boolean, a date or a time";
        Failure::new("22P02", format!("parameter ${number} cannot be read as {}; {remedy}", declared.name()))
    })
}

fn from_text(text: &str, declared: &Type) -> Option<Value> {
    // SQLite has no such value, and would make it NULL.
    let real = || text.trim().parse().ok().filter(|real: &f64| !real.is_nan()).map(Value::Real);
    match *declared {
        Type::BOOL => super::control::switch(text).map(|is_on| Value::Integer(is_on.into())),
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
        Some(Value::text(
            EPOCH.checked_add(SignedDuration::from_micros(micros)).ok()?.strftime(format).to_string(),
        ))
    };
    let real = |real: f64| (!real.is_nan()).then_some(Value::Real(real));
    match *declared {
        Type::BOOL | Type::INT2 | Type::INT4 | Type::INT8 | Type::OID => integer().map(Value::Integer),
        Type::FLOAT4 => real(f32::from_be_bytes(bytes.try_into().ok()?).into()),
        Type::FLOAT8 => real(f64::from_be_bytes(bytes.try_into().ok()?)),
        Type::NUMERIC => from_text(&decimal(bytes)?, declared),
        Type::BYTEA => Some(Value::Blob(bytes.into())),
        Type::DATE => moment(integer()?.checked_mul(86_400_000_000)?, "%F"),
        Type::TIME => moment(integer()?, "%T%.f"),
        Type::TIMESTAMP | Type::TIMESTAMPTZ => moment(integer()?, "%F %T%.f"),
        Type::UUID => {
            let hex = format!("{:032x}", u128::from_be_bytes(bytes.try_into().ok()?));
            Some(Value::text([&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-")))
        }
        Type::JSONB => str::from_utf8(bytes.strip_prefix(&[1])?).ok().map(Value::text),
        Type::TEXT | Type::VARCHAR | Type::BPCHAR | Type::NAME | Type::JSON | Type::UNKNOWN => {
            str::from_utf8(bytes).ok().map(Value::text)
        }
        _ => None,
    }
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
