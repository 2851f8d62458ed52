//! A table's update rate: rows changed in each five minutes of the last two weeks.

use serde::{Deserialize, Serialize};
use trawl_model::WallTime;

pub const BIN_SECONDS: u64 = 300;
pub(crate) const BINS_PER_DAY: u64 = 288;
pub const BINS_PER_WEEK: usize = 2016;
pub(crate) const REMEMBERED_BINS: usize = 2 * BINS_PER_WEEK;
/// Two weeks that end during a day touch fifteen of them.
pub(crate) const DAY_SLOTS: u8 = 15;

/// One day of the series. The series is stored and sent by the day, so that a write resends little.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Day {
    /// Days since 1970.
    number: u64,
    /// Up to the last that is not zero.
    bins: Vec<u32>,
}

impl Day {
    pub(crate) fn slot(now: WallTime) -> u8 {
        (now.0 / BIN_SECONDS / BINS_PER_DAY % u64::from(DAY_SLOTS)) as u8
    }

    /// Adds changes to what is in today's slot, unless that is left from an earlier week.
    pub(crate) fn record(in_slot: Option<&Self>, now: WallTime, changes: u64) -> Self {
        let (number, bin) =
            (now.0 / BIN_SECONDS / BINS_PER_DAY, (now.0 / BIN_SECONDS % BINS_PER_DAY) as usize);
        let mut bins =
            in_slot.filter(|day| day.number == number).map_or_else(Vec::new, |day| day.bins.clone());
        bins.resize(bins.len().max(bin + 1), 0);
        bins[bin] = bins[bin].saturating_add(changes.try_into().unwrap_or(u32::MAX));
        Self { number, bins }
    }
}

/// The two weeks that end with the bin of `now`, oldest bin first.
pub(crate) fn series<'a>(days: impl Iterator<Item = &'a Day>, now: WallTime) -> Vec<u32> {
    let mut series = vec![0; REMEMBERED_BINS];
    for day in days {
        for (bin, changes) in (0..BINS_PER_DAY).zip(&day.bins) {
            let age = (now.0 / BIN_SECONDS)
                .checked_sub(day.number.saturating_mul(BINS_PER_DAY).saturating_add(bin));
            if let Some(age) = age.filter(|age| *age < REMEMBERED_BINS as u64) {
                series[REMEMBERED_BINS - 1 - age as usize] = *changes;
            }
        }
    }
    series
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_series_covers_exactly_the_last_two_weeks() {
        let mut slots: [Option<Day>; DAY_SLOTS as usize] = Default::default();
        let end = 20 * BINS_PER_DAY + 100;
        for bin in (0..=end).flat_map(|bin| [bin, bin]) {
            let now = WallTime(bin * BIN_SECONDS);
            let slot = &mut slots[usize::from(Day::slot(now))];
            *slot = Some(Day::record(slot.as_ref(), now, bin));
        }
        let wanted: Vec<u32> = (end - 4031..=end).map(|bin| 2 * bin as u32).collect();
        assert_eq!(series(slots.iter().flatten(), WallTime(end * BIN_SECONDS)), wanted);
    }
}
