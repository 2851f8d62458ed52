//! Rows, from SQLite's values to columns that each have one of PostgreSQL's types.

use std::borrow::Cow;
use std::fmt::Write;

use bytes::{BufMut, BytesMut};
use pgwire::api::Type;
use pgwire::messages::PgWireBackendMessage as Backend;
use pgwire::messages::data::{DataRow, FieldDescription, RowDescription};
use trawl_model::{Row, ValueRef};
use trawl_sql::{Budget, Error, Kind, Spool};

use super::failure::Failure;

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
    has_wide_integers: bool,
    /// Some text is not UTF-8, or has a NUL.
    pub(super) is_damaged: bool,
}

pub(super) fn type_of(kind: Kind) -> Type {
    match kind {
        Kind::Integer => Type::INT8,
        Kind::Real => Type::FLOAT8,
        Kind::Blob => Type::BYTEA,
        Kind::Null | Kind::Text | Kind::Mixed => Type::TEXT,
    }
}

/// No code means text, and a single one holds for all.
pub(super) fn is_binary(formats: &[i16], at: usize) -> bool {
    formats.get(if formats.len() == 1 { 0 } else { at }) == Some(&1)
}

pub(super) fn survey(width: usize, spools: &[Spool], budget: &Budget) -> Result<Vec<Found>, Error> {
    let mut columns = vec![Found::default(); width];
    for batch in spools.iter().flat_map(Spool::batches) {
        if budget.remaining().is_zero() {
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
            ValueRef::Null => Kind::Null,
            ValueRef::Integer(integer) => {
                (self.has_wide_integers |= integer.unsigned_abs() > EXACT_AS_REAL, Kind::Integer).1
            }
            ValueRef::Real(_) => Kind::Real,
            ValueRef::Text(text) => {
                (self.is_damaged |= text.contains(&0) || str::from_utf8(text).is_err(), Kind::Text).1
            }
            ValueRef::Blob(_) => Kind::Blob,
        });
        if self.kind == Kind::Real && self.has_wide_integers {
            self.kind = Kind::Mixed;
        }
    }

    /// For a client that was told the column's type before the statement ran.
    pub(super) fn check(&self, Column { name, kind }: &Column) -> Result<(), Failure> {
        let promised = type_of(*kind);
        if promised == Type::TEXT
            || (kind.or(self.kind) == *kind && !(*kind == Kind::Real && self.has_wide_integers))
        {
            return Ok(());
        }
        let problem =
            format!("the column {name} was described as {promised}, but has values of another type");
        Err(Failure::new("42804", format!("{problem}; CAST it AS REAL or AS TEXT")))
    }
}

pub(super) fn description(columns: &[Column], formats: &[i16]) -> Backend {
    let field = |(at, Column { name, kind }): (usize, &Column)| {
        let size = if matches!(kind, Kind::Integer | Kind::Real) { 8 } else { -1 };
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
pub(super) fn data_row(row: Row<'_>, columns: &[Column], formats: &[i16]) -> Backend {
    let mut data = BytesMut::with_capacity(row.packed_size() + 8 * columns.len());
    let values = row.chain(std::iter::repeat(ValueRef::Null));
    for (at, (column, value)) in columns.iter().zip(values).enumerate() {
        let bytes: Cow<'_, [u8]> = match (value, is_binary(formats, at).then_some(column.kind)) {
            (ValueRef::Null, _) => {
                data.put_i32(-1);
                continue;
            }
            (ValueRef::Integer(integer), Some(Kind::Integer)) => integer.to_be_bytes().to_vec().into(),
            (ValueRef::Integer(integer), Some(Kind::Real)) => (integer as f64).to_be_bytes().to_vec().into(),
            (ValueRef::Real(real), Some(Kind::Real)) => real.to_be_bytes().to_vec().into(),
            (ValueRef::Blob(blob), Some(Kind::Blob)) => blob.into(),
            (ValueRef::Text(text), _) if str::from_utf8(text).is_ok() && !text.contains(&0) => text.into(),
            (other, _) => as_text(other).into_bytes().into(),
        };
        data.put_i32(bytes.len() as i32);
        data.put_slice(&bytes);
    }
    Backend::DataRow(DataRow::new(data, columns.len() as i16))
}

fn as_text(value: ValueRef<'_>) -> String {
    match value {
        ValueRef::Null => String::new(),
        ValueRef::Integer(integer) => integer.to_string(),
        ValueRef::Real(real) => format!("{real:?}").replace("inf", "Infinity"),
        ValueRef::Text(text) => String::from_utf8_lossy(text).replace('\0', "\u{fffd}"),
        ValueRef::Blob(blob) => {
            blob.iter().fold("\\x".to_owned(), |mut hex, byte| (write!(hex, "{byte:02x}"), hex).1)
        }
    }
}
