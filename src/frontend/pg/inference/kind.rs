//! What is known of an expression's values before it runs.

use std::sync::Arc;

use trawl_model::Affinity;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(in crate::frontend::pg) enum Kind {
    /// Nothing is known.
    #[default]
    Null,
    Boolean,
    Integer,
    Real,
    /// An integer or a real.
    Number,
    Text,
    Date,
    Time,
    Timestamp,
    /// The argument of a date function: a date, a time, both, or a number.
    TimeValue,
    Blob,
    /// From a column of numeric affinity. `DECIMAL`, `BOOLEAN` and `DATE` all give that, and peers publish no more.
    Numeric,
    /// From a column without affinity.
    Untyped,
    /// It may differ from row to row.
    Mixed,
}

/// A column of a shared table or a view.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(in crate::frontend::pg) struct SourceColumn {
    pub(in crate::frontend::pg) table: String,
    pub(in crate::frontend::pg) column: String,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(in crate::frontend::pg) struct Inferred {
    pub(in crate::frontend::pg) kind: Kind,
    /// Where the values come from, if they pass unchanged.
    pub(in crate::frontend::pg) origin: Option<Arc<SourceColumn>>,
    /// The index of the parameter that it stands for.
    pub(super) parameter: Option<usize>,
}

impl Kind {
    pub(in crate::frontend::pg) fn of(affinity: Affinity) -> Self {
        match affinity {
            Affinity::Integer => Self::Integer,
            Affinity::Real => Self::Real,
            Affinity::Text => Self::Text,
            Affinity::Numeric => Self::Numeric,
            Affinity::Blob => Self::Untyped,
        }
    }

    pub(in crate::frontend::pg) fn is_number(self) -> bool {
        matches!(self, Self::Boolean | Self::Integer | Self::Real | Self::Number)
    }

    pub(in crate::frontend::pg) fn is_temporal(self) -> bool {
        matches!(self, Self::Date | Self::Time | Self::Timestamp)
    }

    /// Whether only the column's values can tell more.
    pub(in crate::frontend::pg) fn is_undeclared(self) -> bool {
        matches!(self, Self::Numeric | Self::Untyped)
    }

    /// One that holds the values of both.
    #[must_use]
    pub(in crate::frontend::pg) fn or(self, other: Self) -> Self {
        match (self, other) {
            (Self::Null, kind) | (kind, Self::Null) => kind,
            _ if self == other => self,
            (Self::Mixed, _) | (_, Self::Mixed) => Self::Mixed,
            (kind, _) | (_, kind) if kind.is_undeclared() => kind,
            (Self::Boolean, Self::Integer) | (Self::Integer, Self::Boolean) => Self::Integer,
            _ if self.is_number() && other.is_number() => Self::Number,
            (Self::Text, kind) | (kind, Self::Text) if kind.is_temporal() => kind,
            _ if self.is_temporal() && other.is_temporal() => Self::Text,
            _ => Self::Mixed,
        }
    }
}

impl From<Kind> for Inferred {
    fn from(kind: Kind) -> Self {
        Self { kind, ..Self::default() }
    }
}

impl Inferred {
    #[must_use]
    pub(super) fn or(self, other: Self) -> Self {
        let kind = self.kind.or(other.kind);
        let origin = [self, other].into_iter().filter(|side| side.kind == kind).find_map(|side| side.origin);
        Self { kind, origin, parameter: None }
    }

    pub(in crate::frontend::pg) fn is_text_column(&self) -> bool {
        self.kind == Kind::Text && self.origin.is_some()
    }
}
