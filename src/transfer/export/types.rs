//! SQLite's values in PostgreSQL's columns, which unlike SQLite's hold one type each.

use trawl_model::{Affinity, ValueRef};

use crate::disk::Type;

impl Type {
    /// `seen` says whether the column has integers, reals, text and blobs.
    pub(super) fn choose(affinity: Affinity, seen: [bool; 4]) -> Self {
        match (affinity, seen) {
            (Affinity::Text, _) => Self::Text,
            (Affinity::Real, _) | (Affinity::Integer, [_, true, ..]) => Self::Double,
            (Affinity::Integer, _) => Self::Bigint,
            (_, [false, false, false, true]) => Self::Bytea,
            // A NUMERIC column may be a price whose values are whole so far, or a date.
            (_, [true, false, false, false]) if affinity == Affinity::Blob => Self::Bigint,
            (_, [integers, reals, false, false]) if integers || reals => Self::Double,
            _ => Self::Text,
        }
    }

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Bigint => "bigint",
            Self::Double => "double precision",
            Self::Text => "text",
            Self::Bytea => "bytea",
        }
    }

    /// As PostgreSQL reads it. `None` if it is NULL, or such a column cannot hold it exactly.
    pub(super) fn spell(self, value: ValueRef<'_>) -> Option<String> {
        match (self, value) {
            (Self::Double, ValueRef::Integer(integer)) if integer as f64 as i128 != i128::from(integer) => {
                None
            }
            (Self::Bigint | Self::Double | Self::Text, ValueRef::Integer(integer)) => {
                Some(integer.to_string())
            }
            (Self::Double | Self::Text, ValueRef::Real(real)) => {
                Some(format!("{real:?}").replace("inf", "Infinity"))
            }
            (Self::Text, ValueRef::Text(text)) => {
                str::from_utf8(text).ok().filter(|text| !text.contains('\0')).map(str::to_owned)
            }
            (Self::Bytea, ValueRef::Text(bytes) | ValueRef::Blob(bytes)) => {
                Some(bytes.iter().fold("\\x".to_owned(), |hex, byte| hex + &format!("{byte:02x}")))
            }
            _ => None,
        }
    }
}

/// One row in the text format of `COPY`, ending with the JSON of the values that their columns cannot hold.
pub(super) fn write_row<'a>(
    line: &mut String,
    columns: &[(String, Type)],
    values: impl Iterator<Item = ValueRef<'a>>,
) {
    let mut misfits = serde_json::Map::new();
    for ((name, kind), value) in columns.iter().zip(values) {
        let spelled = kind.spell(value);
        if spelled.is_none() && value != ValueRef::Null {
            misfits.insert(name.clone(), Type::Text.spell(value).or_else(|| Type::Bytea.spell(value)).into());
        }
        write_field(line, spelled.as_deref(), '\t');
    }
    write_field(
        line,
        (!misfits.is_empty()).then(|| serde_json::Value::from(misfits).to_string()).as_deref(),
        '\n',
    );
}

pub(super) fn write_field(line: &mut String, text: Option<&str>, end: char) {
    line.push_str(if text.is_none() { "\\N" } else { "" });
    for character in text.unwrap_or_default().chars() {
        match character {
            '\\' | '\t' | '\n' | '\r' => line.extend(character.escape_default()),
            plain => line.push(plain),
        }
    }
    line.push(end);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_that_does_not_fit_is_kept_beside_its_row() {
        let columns = [("n", Type::Bigint), ("x", Type::Double), ("t", Type::Text), ("u", Type::Text)]
            .map(|(name, kind)| (name.to_owned(), kind));
        let mut line = String::new();
        write_row(
            &mut line,
            &columns,
            [ValueRef::Text(b"n/a"), ValueRef::Integer(i64::MAX), ValueRef::Text(b"a\t\\."), ValueRef::Null]
                .into_iter(),
        );
        assert_eq!(line, "\\N\t\\N\ta\\t\\\\.\t\\N\t{\"n\":\"n/a\",\"x\":\"9223372036854775807\"}\n");
    }
}
