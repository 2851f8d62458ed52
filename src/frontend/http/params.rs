//! Parameters from JSON.

use std::collections::BTreeMap;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::Deserialize;
use serde_json::value::RawValue;
use trawl_model::Value;
use trawl_sql::Params;

use crate::frontend::error::Error;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Blob {
    base64: String,
}

pub(super) fn parse(json: &RawValue) -> Result<Params, Error> {
    if let Ok(values) = serde_json::from_str::<Vec<&RawValue>>(json.get()) {
        return values.into_iter().map(value).collect::<Result<_, _>>().map(Params::Positional);
    }
    let named: BTreeMap<String, &RawValue> = serde_json::from_str(json.get()).map_err(|_| {
        Error::BadRequest("params must be an array, or an object for named parameters".to_owned())
    })?;
    named
        .into_iter()
        .map(|(name, json)| Ok((name, value(json)?)))
        .collect::<Result<_, _>>()
        .map(Params::Named)
}

fn value(json: &RawValue) -> Result<Value, Error> {
    let text = json.get();
    let parsed = match text.as_bytes().first() {
        Some(b'n') => Some(Value::Null),
        Some(b't' | b'f') => Some(Value::Integer((text == "true").into())),
        Some(b'"') => serde_json::from_str::<String>(text).ok().map(Value::text),
        Some(b'{') => serde_json::from_str::<Blob>(text)
            .ok()
            .and_then(|b| STANDARD.decode(b.base64).ok())
            .map(Value::Blob),
        _ if text.contains(['.', 'e', 'E']) => text.parse().ok().map(Value::Real),
        _ => text.parse().ok().map(Value::Integer),
    };
    parsed.ok_or_else(|| {
        Error::BadRequest(format!(
            "{text:.40} cannot be a parameter; use null, a boolean, a 64-bit integer, a real, a string \
             or {{\"base64\": \"...\"}}"
        ))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(json: &str) -> Result<Params, Error> {
        parse(&RawValue::from_string(json.to_owned()).unwrap())
    }

    #[test]
    fn every_kind_of_value_arrives_exactly() {
        let json = r#"[null, true, 9223372036854775807, 1.0, -9e999, "é\n", {"base64": "AP8="}]"#;
        let Ok(Params::Positional(values)) = parsed(json) else { panic!("not parsed") };
        let numbers =
            [Value::Integer(1), Value::Integer(i64::MAX), Value::Real(1.0), Value::Real(f64::NEG_INFINITY)];
        assert_eq!(
            values,
            [&[Value::Null], &numbers[..], &[Value::text("é\n"), Value::Blob(vec![0, 255])]].concat()
        );
    }

    #[test]
    fn what_sqlite_cannot_hold_is_refused() {
        for json in ["7", "[9223372036854775808]", "[[1]]", r#"[{"base64": "*"}]"#, r#"{"a": {}}"#] {
            assert!(parsed(json).is_err(), "{json}");
        }
    }
}
