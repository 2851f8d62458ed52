//! `sum`, `total` and `avg` in two halves, so that the result does not depend on how rows are spread.
//!
//! SQLite's own `sum` will not do for a partial result: it may overflow on one owner's rows though the
//! whole fits, and it rounds away the error term that keeps a sum of reals accurate.

use rusqlite::Connection;
use rusqlite::functions::{Aggregate, Context, FunctionFlags};
use rusqlite::types::Value as Output;
use serde::{Deserialize, Serialize};
use trawl_model::ValueRef;

use super::{from_sqlite, to_sqlite};
use crate::base::{Error, Number};
use crate::syntax::PARTIAL_SUM;

/// What to make of the merged partial sums.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum SumKind {
    Sum,
    Total,
    Average,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Sum {
    integers: i128,
    reals: f64,
    /// What rounding has taken from `reals`, by Neumaier's variant of Kahan summation.
    rounding: f64,
    count: i64,
    has_reals: bool,
}

impl SumKind {
    pub(crate) fn sqlite_name(self) -> &'static str {
        match self {
            Self::Sum => "sum",
            Self::Total => "total",
            Self::Average => "avg",
        }
    }

    pub(crate) fn of(self, sum: Sum) -> Result<ValueRef<'static>, Error> {
        let overflow = |_| Error::Sql("integer overflow".to_owned());
        let real = |real: f64| if real.is_nan() { ValueRef::Null } else { ValueRef::Real(real) };
        Ok(match self {
            Self::Total => real(sum.total()),
            _ if sum.count == 0 => ValueRef::Null,
            Self::Average => real(sum.total() / sum.count as f64),
            Self::Sum if sum.has_reals => real(sum.total()),
            Self::Sum => ValueRef::Integer(sum.integers.try_into().map_err(overflow)?),
        })
    }

    pub(crate) fn merge_function(self) -> String {
        format!("trawl_{}", self.sqlite_name())
    }
}

impl Sum {
    #[inline]
    pub(crate) fn add(&mut self, value: ValueRef<'_>) {
        let number = match value {
            ValueRef::Integer(integer) => Some(Number::Integer(integer)),
            ValueRef::Real(real) => Some(Number::Real(real)),
            other => Number::leniently(other),
        };
        let Some(number) = number else { return };
        self.count += 1;
        match number {
            Number::Integer(integer) => self.integers += i128::from(integer),
            Number::Real(real) => {
                self.has_reals = true;
                self.add_real(real);
            }
        }
    }

    fn add_real(&mut self, real: f64) {
        let sum = self.reals + real;
        let (large, small) =
            if self.reals.abs() > real.abs() { (self.reals, real) } else { (real, self.reals) };
        self.rounding += (large - sum) + small;
        self.reals = sum;
    }

    pub(crate) fn merge(&mut self, other: Self) {
        self.integers = self.integers.saturating_add(other.integers);
        self.add_real(other.reals);
        self.rounding += other.rounding;
        self.count = self.count.saturating_add(other.count);
        self.has_reals |= other.has_reals;
    }

    fn total(mut self) -> f64 {
        let high = self.integers as f64;
        self.add_real(high);
        self.add_real(self.integers.saturating_sub(high as i128) as f64);
        if self.rounding.is_finite() { self.reals + self.rounding } else { self.reals }
    }

    /// A sum of one number, as many groups have, is just that number.
    pub(crate) fn encode<T>(&self, take: impl FnOnce(ValueRef<'_>) -> T) -> T {
        match (self.count, self.has_reals, i64::try_from(self.integers)) {
            (0, ..) => return take(ValueRef::Null),
            (1, true, _) => return take(ValueRef::Real(self.reals)),
            (1, false, Ok(integer)) => return take(ValueRef::Integer(integer)),
            _ => {}
        }
        let mut bytes = [u8::from(self.has_reals); 41];
        bytes[..16].copy_from_slice(&self.integers.to_le_bytes());
        bytes[16..40].copy_from_slice(
            [self.reals.to_le_bytes(), self.rounding.to_le_bytes(), self.count.to_le_bytes()].as_flattened(),
        );
        take(ValueRef::Blob(&bytes))
    }

    pub(crate) fn decode(value: ValueRef<'_>) -> Option<Self> {
        let ValueRef::Blob(bytes) = value else {
            let mut single = Self::default();
            single.add(value);
            return Some(single);
        };
        let (integers, bytes) = bytes.split_first_chunk()?;
        let (&[reals, rounding, count], &[has_reals]) = bytes.as_chunks() else { return None };
        Some(Self {
            integers: i128::from_le_bytes(*integers),
            reals: f64::from_le_bytes(reals),
            rounding: f64::from_le_bytes(rounding),
            count: i64::from_le_bytes(count),
            has_reals: has_reals != 0,
        })
    }
}

pub(crate) fn register(connection: &Connection) -> rusqlite::Result<()> {
    let flags = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_DETERMINISTIC;
    connection.create_aggregate_function(PARTIAL_SUM, 1, flags, PartialSum)?;
    for summary in [SumKind::Sum, SumKind::Total, SumKind::Average] {
        connection.create_aggregate_function(summary.merge_function().as_str(), 1, flags, summary)?;
    }
    Ok(())
}

struct PartialSum;

impl Aggregate<Sum, Output> for PartialSum {
    fn init(&self, _: &mut Context<'_>) -> rusqlite::Result<Sum> {
        Ok(Sum::default())
    }

    fn step(&self, context: &mut Context<'_>, sum: &mut Sum) -> rusqlite::Result<()> {
        sum.add(from_sqlite(context.get_raw(0)));
        Ok(())
    }

    fn finalize(&self, _: &mut Context<'_>, sum: Option<Sum>) -> rusqlite::Result<Output> {
        Ok(sum.unwrap_or_default().encode(|value| to_sqlite(value).try_into())?)
    }
}

impl Aggregate<Sum, Output> for SumKind {
    fn init(&self, _: &mut Context<'_>) -> rusqlite::Result<Sum> {
        Ok(Sum::default())
    }

    fn step(&self, context: &mut Context<'_>, sum: &mut Sum) -> rusqlite::Result<()> {
        sum.merge(Sum::decode(from_sqlite(context.get_raw(0))).ok_or_else(|| failure("not a partial sum"))?);
        Ok(())
    }

    fn finalize(&self, _: &mut Context<'_>, sum: Option<Sum>) -> rusqlite::Result<Output> {
        let value = self.of(sum.unwrap_or_default()).map_err(|error| failure(&error.to_string()))?;
        Ok(to_sqlite(value).try_into()?)
    }
}

fn failure(message: &str) -> rusqlite::Error {
    rusqlite::Error::UserFunctionError(message.into())
}
