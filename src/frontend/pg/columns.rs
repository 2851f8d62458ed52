//! Rows, from SQLite's values to columns that each have one of PostgreSQL's types.

use std::borrow::Cow;
use std::fmt::Write;

use bytes::{BufMut, BytesMut};
use pgwire::api::Type;
use pgwire::messages::PgWireBackendMessage as Backend;
use pgwire::messages::data::{DataRow, FieldDescription, RowDescription};
use trawl_model::{Row, ValueRef};
use trawl_sql::{Deadline, Error, Spool};

use super::encoding::Encoding;
use super::failure::Failure;
use super::inference::Kind;

/// Integers up to this size survive as a `float8`.
const EXACT_AS_REAL: u64 = 1 << 53;

#[derive(Clone, Debug)]
pub(super) struct Column {
    pub(super) name: String,
    pub(super) kind: Kind,
}

/// What a column's values have been found to be.
#[derive(Clone, Copy, Default)]
pub(super) struct Found {
    pub(super) kind: Kind,
    pub(super) has_wide_integers: bool,
    pub(super) has_nulls: bool,
    /// Some text is not UTF-8, or has a NUL.
    pub(super) is_damaged: bool,
}

pub(super) fn type_of(kind: Kind) -> Type {
    match kind {
        Kind::Boolean | Kind::Integer => Type::INT8,
        Kind::Real | Kind::Number => Type::FLOAT8,
        Kind::Blob => Type::BYTEA,
        _ => Type::TEXT,
    }
}

/// No code means text, and a single one holds for all.
pub(super) fn is_binary(formats: &[i16], at: usize) -> bool {
    formats.get(if formats.len() == 1 { 0 } else { at }) == Some(&1)
}

pub(super) fn check_formats(formats: &[i16], count: usize, what: &str) -> Result<(), Failure> {
    if (formats.len() <= 1 || formats.len() == count) && formats.iter().all(|format| matches!(format, 0 | 1))
    {
        return Ok(());
    }
    let remedy = "give 0 for text or 1 for binary, once or for each";
    Err(Failure::new(
        "08P01",
        format!("the format codes do not fit the statement's {count} {what}; {remedy}"),
    ))
}

pub(super) fn examine(width: usize, spools: &[Spool], deadline: &Deadline) -> Result<Vec<Found>, Error> {
    let mut columns = vec![Found::default(); width];
    for batch in spools.iter().flat_map(Spool::batches) {
        if deadline.remaining().is_zero() {
            return Err(Error::Timeout);
        }
        for row in batch?.rows.iter() {
            columns.iter_mut().zip(row).for_each(|(found, value)| found.add(value));
        }
    }
    Ok(columns)
}

impl Found {
    fn add(&mut self, value: ValueRef<'_>) {
        self.kind = self.kind.or(match value {
            ValueRef::Null => (self.has_nulls = true, Kind::Null).1,
            ValueRef::Integer(integer) => {
                (self.has_wide_integers |= integer.unsigned_abs() > EXACT_AS_REAL, Kind::Integer).1
            }
            ValueRef::Real(_) => Kind::Real,
            ValueRef::Text(text) => {
                (self.is_damaged |= text.contains(&0) || str::from_utf8(text).is_err(), Kind::Text).1
            }
            ValueRef::Blob(_) => Kind::Blob,
        });
        if self.kind == Kind::Number && self.has_wide_integers {
            self.kind = Kind::Mixed;
        }
    }

    /// Whether the column's type holds each of the values exactly.
    pub(super) fn fits(&self, column: &Column) -> bool {
        match type_of(column.kind) {
            _ if self.kind == Kind::Null => true,
            Type::TEXT => true,
            Type::FLOAT8 => self.kind.is_number() && !self.has_wide_integers,
            other => other == type_of(self.kind),
        }
    }
}

pub(super) fn description(columns: &[Column], formats: &[i16]) -> Backend {
    let field = |(at, Column { name, kind }): (usize, &Column)| {
        let size = if kind.is_number() { 8 } else { -1 };
        FieldDescription::new(
            name.replace('\0', ""),
            0,
            0,
            type_of(*kind).oid(),
            size,
            -1,
            is_binary(formats, at).into(),
        )
    };
    Backend::RowDescription(RowDescription::new(columns.iter().enumerate().map(field).collect()))
}

/// Its values must fit the columns.
pub(super) fn data_row(
    row: Row<'_>,
    columns: &[Column],
    formats: &[i16],
    encoding: Encoding,
) -> Result<Backend, Failure> {
    let mut data = BytesMut::with_capacity(row.packed_size() + 8 * columns.len());
    let mut put = |bytes: Option<&[u8]>| {
        data.put_i32(bytes.map_or(-1, |bytes| bytes.len() as i32));
        data.put_slice(bytes.unwrap_or_default());
    };
    let values = row.chain(std::iter::repeat(ValueRef::Null));
    for (at, (column, value)) in columns.iter().zip(values).enumerate() {
        match (value, is_binary(formats, at).then(|| type_of(column.kind))) {
            (ValueRef::Null, _) => put(None),
            (ValueRef::Integer(integer), Some(Type::INT8)) => put(Some(&integer.to_be_bytes())),
            (ValueRef::Integer(integer), Some(Type::FLOAT8)) => put(Some(&(integer as f64).to_be_bytes())),
            (ValueRef::Real(real), Some(Type::FLOAT8)) => put(Some(&real.to_be_bytes())),
            (ValueRef::Blob(blob), Some(Type::BYTEA)) => put(Some(blob)),
            (other, _) => put(Some(&encoding.encode(&as_text(other))?)),
        }
    }
    Ok(Backend::DataRow(DataRow::new(data, columns.len() as i16)))
}

fn as_text(value: ValueRef<'_>) -> Cow<'_, str> {
    match value {
        ValueRef::Null => "".into(),
        ValueRef::Integer(integer) => integer.to_string().into(),
        ValueRef::Real(real) => format!("{real:?}").replace("inf", "Infinity").into(),
        ValueRef::Text(text) if text.contains(&0) => {
            String::from_utf8_lossy(text).replace('\0', "\u{fffd}").into()
        }
        ValueRef::Text(text) => String::from_utf8_lossy(text),
        ValueRef::Blob(blob) => {
            blob.iter().fold("\\x".to_owned(), |mut hex, byte| (write!(hex, "{byte:02x}"), hex).1).into()
        }
    }
}
