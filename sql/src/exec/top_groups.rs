//! Finds the groups with the greatest sums exactly, without sending all groups.
//!
//! After Cao and Wang, "Efficient Top-K Query Calculation in Distributed Networks". Each owner sets a threshold from its
//! own k-th greatest sum, and withholds the groups below it. All that is withheld of one group is then less than the
//! thresholds together, which rules out most groups. A second round fetches what is withheld of the others.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};
use trawl_model::{Row, Rows, ValueRef};

use super::groups::{Slot, write_key};
use super::merge::merge_all;
use super::scan::{Combine, Scan};
use super::spool::Spool;
use crate::base::limits::INPUT_BYTES;
use crate::base::{Deadline, Error};
use crate::sqlite::{Sum, SumKind};

/// The part of a result whose rows each say: this owner has withheld sums below this threshold, under this token.
pub(crate) const NOTICE_PART: u32 = 1;
/// A smaller result is sent whole, since another round would take longer.
const MIN_BYTES: u64 = 32 << 10;
/// So is one of which less than this share would be withheld.
const MIN_WITHHELD: f64 = 0.75;
/// The thresholds together stay below this share of the k-th greatest sum. With more, many more groups would be in doubt.
const THRESHOLD_SHARE: f64 = 0.5;
/// For the rounding of sums.
const MARGIN: f64 = 1e-9;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Round {
    First(Ranking),
    /// Asks for what is withheld under one of the tokens: of the groups with these keys, or else of all.
    Second {
        tokens: Vec<i64>,
        keys: Option<Rows>,
    },
}

/// Only the `limit` groups with the greatest sum or count in `column` are wanted.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Ranking {
    pub(crate) column: usize,
    pub(crate) limit: u64,
    pub(crate) owners: u32,
}

/// One owner's groups, in two.
pub(crate) struct Divided {
    pub(crate) sent: Spool,
    pub(crate) withheld: Spool,
}

impl Ranking {
    /// `None` for NULL, which adds nothing and sorts last.
    fn value(&self, mut row: Row<'_>) -> Option<f64> {
        let sum = Sum::decode(row.nth(self.column).filter(|value| *value != ValueRef::Null)?)?;
        if let Ok(ValueRef::Real(total)) = SumKind::Total.of(sum) {
            Some(total)
        } else {
            Some(f64::NEG_INFINITY)
        }
    }

    fn values(&self, groups: &Spool) -> Result<Vec<f64>, Error> {
        let mut values = Vec::new();
        for rows in groups.rows() {
            values.extend(rows?.iter().filter_map(|row| self.value(row)));
        }
        Ok(values)
    }

    fn kth_greatest(&self, values: &mut [f64]) -> Option<f64> {
        let at = usize::try_from(self.limit).ok()?.checked_sub(1).filter(|at| *at < values.len())?;
        Some(*values.select_nth_unstable_by(at, |a, b| b.total_cmp(a)).1).filter(|value| value.is_finite())
    }
}

impl Scan {
    fn slots(&self) -> &[Slot] {
        if let Some(Combine::Groups(slots)) = self.fragments.first().map(|fragment| &fragment.combine) {
            slots
        } else {
            &[]
        }
    }

    /// On an owner. `None` if its groups are better sent whole.
    pub(crate) fn divide(
        &self,
        groups: &Spool,
        owner: &str,
        token: i64,
        deadline: &Deadline,
    ) -> Result<Option<Divided>, Error> {
        let Some(Round::First(ranking)) = self.round.as_deref().filter(|_| groups.size() >= MIN_BYTES) else {
            return Ok(None);
        };
        let mut values = ranking.values(groups)?;
        let threshold = ranking.kth_greatest(&mut values).unwrap_or(0.0) * THRESHOLD_SHARE
            / f64::from(ranking.owners.max(1));
        // A negative sum is always sent, so that what arrives of a group is never more than its whole.
        let is_withheld = |value: f64| (0.0..threshold).contains(&value);
        if values.iter().filter(|value| is_withheld(**value)).count() as f64
            <= MIN_WITHHELD * values.len() as f64
        {
            return Ok(None);
        }
        let (mut sent, mut withheld) = Default::default();
        for rows in merge_all(groups.rows(), self.slots(), deadline, |_| true)?.rows() {
            let (rows, mut halves) = (rows?, [Rows::default(), Rows::default()]);
            rows.iter().for_each(|row| {
                halves[usize::from(is_withheld(ranking.value(row).unwrap_or(0.0)))].push_row(row)
            });
            Spool::push(&mut sent, 0, &halves[0])?;
            Spool::push(&mut withheld, 0, &halves[1])?;
        }
        let mut notice = Rows::default();
        notice.push([ValueRef::Text(owner.as_bytes()), ValueRef::Real(threshold), ValueRef::Integer(token)]);
        sent.push(NOTICE_PART, &notice).map(|()| Some(Divided { sent, withheld }))
    }

    /// On an owner: those of its withheld groups that have one of the keys.
    pub(crate) fn look_up(&self, withheld: &Spool, keys: &Rows) -> Result<Spool, Error> {
        let blob =
            |mut row| if let Some(ValueRef::Blob(key)) = Row::next(&mut row) { Some(key) } else { None };
        let (wanted, mut found): (HashSet<&[u8]>, _) =
            (keys.iter().filter_map(blob).collect(), Spool::default());
        for rows in withheld.rows() {
            let (rows, mut kept) = (rows?, Rows::default());
            rows.iter()
                .filter(|row| wanted.contains(&self.key_of(*row)[..]))
                .for_each(|row| kept.push_row(row));
            found.push(0, &kept)?;
        }
        Ok(found)
    }

    /// On the coordinator. If owners have withheld groups, it merges the results, and returns what to ask which of them.
    /// With the answers to that, every group that may be among the greatest is whole.
    pub(crate) fn second_round(
        &self,
        results: &mut Vec<Spool>,
        deadline: &Deadline,
    ) -> Result<Option<(Self, Vec<String>)>, Error> {
        let Some(Round::First(ranking)) = self.round.as_deref() else { return Ok(None) };
        let (mut owners, mut tokens, mut doubt) = (Vec::new(), Vec::new(), 0.0);
        for notices in results.iter().flat_map(|result| result.rows_of(NOTICE_PART)) {
            for notice in notices?.iter() {
                let [ValueRef::Text(owner), ValueRef::Real(threshold), ValueRef::Integer(token)] =
                    notice.collect::<Vec<_>>()[..]
                else {
                    return Err(Error::malformed_rows());
                };
                owners.push(String::from_utf8_lossy(owner).into_owned());
                tokens.push(token);
                doubt += threshold;
            }
        }
        if owners.is_empty() {
            return Ok(None);
        }
        let merged =
            merge_all(results.iter().flat_map(|result| result.rows_of(0)), self.slots(), deadline, |_| true)?;
        // A group that is less than this so far cannot catch up. Unless it is positive, one that nobody has sent could.
        let least = ranking
            .kth_greatest(&mut ranking.values(&merged)?)
            .map(|kth| kth * (1.0 - MARGIN) - doubt * (1.0 + MARGIN));
        let (least, mut keys) = (least.filter(|least| *least > 0.0), Rows::default());
        for rows in merged.rows().filter(|_| least.is_some()) {
            for row in rows?.iter().filter(|row| ranking.value(*row) >= least) {
                keys.push([ValueRef::Blob(&self.key_of(row))]);
            }
        }
        let keys = Some(keys).filter(|keys| least.is_some() && keys.as_bytes().len() <= INPUT_BYTES);
        *results = vec![merged];
        let round = Some(Box::new(Round::Second { tokens, keys }));
        Ok(Some((Self { fragments: self.fragments.clone(), round, ..Self::default() }, owners)))
    }

    /// On the coordinator: those of the merged groups that may be among the greatest.
    pub(crate) fn greatest(&self, merged: Spool) -> Result<Spool, Error> {
        let Some(Round::First(ranking)) = self.round.as_deref().filter(|_| merged.size() >= MIN_BYTES) else {
            return Ok(merged);
        };
        let Some(kth) = ranking.kth_greatest(&mut ranking.values(&merged)?) else { return Ok(merged) };
        let (least, mut greatest) = (Some(kth - kth.abs() * MARGIN), Spool::default());
        for rows in merged.rows() {
            let (rows, mut kept) = (rows?, Rows::default());
            rows.iter().filter(|row| ranking.value(*row) >= least).for_each(|row| kept.push_row(row));
            greatest.push(0, &kept)?;
        }
        Ok(greatest)
    }

    fn key_of(&self, row: Row<'_>) -> Vec<u8> {
        let mut key = Vec::new();
        write_key(self.slots(), row, |_| true, &mut key);
        key
    }
}
