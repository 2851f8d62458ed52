use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Collation, ValueRef};

const NULL: u8 = 0;
const INTEGER: u8 = 1;
const REAL: u8 = 2;
const TEXT: u8 = 3;
const BLOB: u8 = 4;
const END_OF_ROW: u8 = 5;

/// Rows packed into one buffer, so that scanning, sending and spilling them allocates nothing per value.
///
/// The bytes are checked once, on the way in; reading them afterwards cannot fail.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Unchecked")]
pub struct Rows(#[serde(serialize_with = "crate::encoding::bytes::serialize")] Vec<u8>);

#[derive(Deserialize)]
struct Unchecked(#[serde(with = "crate::encoding::bytes")] Vec<u8>);

/// One of the [`Rows`], and an iterator over its values.
#[derive(Clone, Copy)]
pub struct Row<'a>(&'a [u8]);

/// Bytes that [`Rows`] did not produce.
#[derive(Debug)]
pub struct MalformedRows;

impl Rows {
    pub fn push<'a>(&mut self, values: impl IntoIterator<Item = ValueRef<'a>>) {
        values.into_iter().for_each(|value| self.push_value(value));
        self.0.push(END_OF_ROW);
    }

    /// The values of another's row that have not been read.
    pub fn push_row(&mut self, row: Row<'_>) {
        self.0.extend_from_slice(row.0);
        self.0.push(END_OF_ROW);
    }

    /// Begins or continues a row, which a [`push`](Self::push) must end.
    pub fn push_value(&mut self, value: ValueRef<'_>) {
        match value {
            ValueRef::Null => self.0.push(NULL),
            ValueRef::Integer(n) => self.put_varint(INTEGER, ((n << 1) ^ (n >> 63)) as u64),
            ValueRef::Real(real) => {
                self.0.push(REAL);
                self.0.extend(real.to_le_bytes());
            }
            ValueRef::Text(text) => self.put_bytes(TEXT, text),
            ValueRef::Blob(blob) => self.put_bytes(BLOB, blob),
        }
    }

    /// The row that takes up these bytes.
    #[inline]
    pub fn row_at(&self, bytes: std::ops::Range<usize>) -> Row<'_> {
        Row(self.0.get(bytes.start..bytes.end.saturating_sub(1)).unwrap_or_default())
    }

    /// The same rows, in the order of their first values.
    pub fn sorted(&self, collation: Collation) -> Self {
        let mut rows: Vec<_> =
            self.iter().map(|row| ({ row }.next().unwrap_or(ValueRef::Null), row)).collect();
        rows.sort_by(|(a, _), (b, _)| collation.compare(*a, *b));
        let mut sorted = Self(Vec::with_capacity(self.0.len()));
        rows.into_iter().for_each(|(_, row)| sorted.push_row(row));
        sorted
    }

    pub fn append(&mut self, other: &Self) {
        self.0.extend_from_slice(&other.0);
    }

    pub fn iter(&self) -> impl Iterator<Item = Row<'_>> {
        let mut rest = self.0.as_slice();
        std::iter::from_fn(move || take_row(&mut rest))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn from_bytes(bytes: Vec<u8>) -> Result<Self, MalformedRows> {
        let mut rest = bytes.as_slice();
        while !rest.is_empty() {
            take_row(&mut rest).ok_or(MalformedRows)?;
        }
        Ok(Self(bytes))
    }

    fn put_bytes(&mut self, tag: u8, bytes: &[u8]) {
        self.put_varint(tag, bytes.len() as u64);
        self.0.extend_from_slice(bytes);
    }

    fn put_varint(&mut self, tag: u8, mut number: u64) {
        self.0.push(tag);
        while number >= 0x80 {
            self.0.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.0.push(number as u8);
    }
}

impl<'a> Row<'a> {
    /// The values not yet read, packed. Different values give different bytes.
    pub fn as_bytes(&self) -> &'a [u8] {
        self.0
    }

    /// How many bytes of its [`Rows`] the values not yet read take up, with the row's end mark.
    pub fn packed_size(&self) -> usize {
        self.0.len() + 1
    }
}

impl<'a> Iterator for Row<'a> {
    type Item = ValueRef<'a>;

    #[inline]
    fn next(&mut self) -> Option<ValueRef<'a>> {
        take_value(&mut self.0)
    }
}

fn take_row<'a>(bytes: &mut &'a [u8]) -> Option<Row<'a>> {
    let start = *bytes;
    while *bytes.first()? != END_OF_ROW {
        take_value(bytes)?;
    }
    let row = Row(&start[..start.len() - bytes.len()]);
    *bytes = &bytes[1..];
    Some(row)
}

#[inline]
fn take_value<'a>(bytes: &mut &'a [u8]) -> Option<ValueRef<'a>> {
    Some(match *bytes.split_off_first()? {
        NULL => ValueRef::Null,
        INTEGER => take_varint(bytes).map(|n| ValueRef::Integer((n >> 1) as i64 ^ -((n & 1) as i64)))?,
        REAL => ValueRef::Real(f64::from_le_bytes(bytes.split_off(..8)?.try_into().ok()?)),
        TEXT => ValueRef::Text(take_bytes(bytes)?),
        BLOB => ValueRef::Blob(take_bytes(bytes)?),
        _ => return None,
    })
}

fn take_bytes<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = usize::try_from(take_varint(bytes)?).ok()?;
    bytes.split_off(..length)
}

fn take_varint(bytes: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for shift in (0..64).step_by(7) {
        let byte = *bytes.split_off_first()?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}

impl TryFrom<Unchecked> for Rows {
    type Error = MalformedRows;

    fn try_from(Unchecked(bytes): Unchecked) -> Result<Self, MalformedRows> {
        Self::from_bytes(bytes)
    }
}

impl fmt::Debug for Rows {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter().map(Iterator::collect::<Vec<_>>)).finish()
    }
}

impl fmt::Display for MalformedRows {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("malformed rows")
    }
}

impl std::error::Error for MalformedRows {}

#[cfg(test)]
mod tests {
    use super::*;
    use ValueRef::*;

    const VALUES: [ValueRef<'_>; 7] =
        [Null, Integer(i64::MIN), Integer(i64::MAX), Integer(-1), Real(0.1), Text(b"\xff\x05"), Blob(&[])];

    #[test]
    fn rows_read_back_as_written() {
        let mut rows = Rows::default();
        rows.push(VALUES);
        rows.push([]);
        let rows = Rows::from_bytes(rows.as_bytes().to_vec()).unwrap();
        let read: Vec<Vec<_>> = rows.iter().map(Iterator::collect).collect();
        assert_eq!(read, [VALUES.to_vec(), vec![]]);
        assert_eq!(rows.iter().map(|row| row.packed_size()).sum::<usize>(), rows.as_bytes().len());
    }

    #[test]
    fn a_row_cut_anywhere_is_refused() {
        let mut rows = Rows::default();
        rows.push(VALUES);
        for end in 1..rows.as_bytes().len() {
            assert!(Rows::from_bytes(rows.as_bytes()[..end].to_vec()).is_err(), "cut at {end}");
        }
    }
}
