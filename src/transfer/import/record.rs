//! One row of a file, whatever its format, before its fields have types.

use csv::StringRecord;

use super::Error;

pub(super) type Sink<'a> = &'a mut dyn FnMut(&InputRecord) -> Result<(), Error>;

#[derive(Clone, Default)]
pub(super) struct InputRecord {
    pub(super) line: u64,
    pub(super) texts: StringRecord,
    /// Empty if the format has nothing but text.
    pub(super) kinds: Vec<FieldKind>,
    /// The worksheet's merged ranges that cross this row, from left to right.
    pub(super) merges: Vec<Merge>,
}

/// What the format itself says about a field.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum FieldKind {
    /// Nothing: it is as a person might have typed it.
    Untyped,
    String,
    /// It has a decimal point and no grouping.
    Number,
    Null,
    /// An error cell, or JSON's bare `NaN`.
    Invalid,
    /// A formula without a saved value.
    Uncomputed,
}

#[derive(Clone, Copy)]
pub(super) struct Field<'a> {
    pub(super) text: &'a str,
    pub(super) kind: FieldKind,
}

/// The field `first` holds the range's value.
#[derive(Clone, Copy)]
pub(super) struct Merge {
    pub(super) first: usize,
    pub(super) last: usize,
    pub(super) began_above: bool,
}

/// What is known once a file has been read.
#[derive(Default)]
pub(super) struct Layout {
    pub(super) header: Vec<String>,
    pub(super) warnings: Vec<String>,
    /// Warnings about one field of the header, which are to follow its column's name.
    pub(super) column_warnings: Vec<(usize, String)>,
    /// Its delimiter is the one that is used where the comma is the decimal mark.
    pub(super) favours_commas: bool,
}

impl Field<'_> {
    /// It is NULL in a column of any type.
    pub(super) fn is_null(self) -> bool {
        matches!(self.kind, FieldKind::Null | FieldKind::Invalid | FieldKind::Uncomputed)
    }
}

impl InputRecord {
    pub(super) fn at_line(line: u64) -> Self {
        Self { line, ..Self::default() }
    }

    pub(super) fn len(&self) -> usize {
        self.texts.len()
    }

    pub(super) fn get(&self, at: usize) -> Field<'_> {
        match self.texts.get(at) {
            Some(text) => Field { text, kind: self.kinds.get(at).copied().unwrap_or(FieldKind::Untyped) },
            None => Field { text: "", kind: FieldKind::Null },
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = Field<'_>> {
        (0..self.len()).map(|at| self.get(at))
    }

    pub(super) fn push(&mut self, text: &str, kind: FieldKind) {
        self.texts.push_field(text);
        self.kinds.push(kind);
    }

    /// Adds empty fields until it has `width`.
    pub(super) fn pad(&mut self, width: usize) {
        self.kinds.truncate(self.len());
        (self.len()..width).for_each(|_| self.texts.push_field(""));
        self.kinds.resize(self.len(), FieldKind::Untyped);
    }

    pub(super) fn is_filled(&self, at: usize) -> bool {
        !self.get(at).text.trim().is_empty()
    }

    /// The texts that are not blank.
    pub(super) fn filled(&self) -> impl Iterator<Item = &str> {
        self.texts.iter().map(str::trim).filter(|text| !text.is_empty())
    }
}
