//! A cell's rate of reads: steady enough that chance moves nothing, and quick to follow a real change.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Seconds in which the long and the short count fade by a factor of e.
const MEMORY: [f32; 2] = [120.0, 20.0];
/// Standard deviations between a count and its expectation that mean a change.
const SURPRISE: f32 = 4.5;
/// A count that fades varies less than one of the same size that does not.
const FADED_SURPRISE: f32 = 2.8;

/// Reads, and the time in which they were counted. Time is multiplied by the copy's weight, so that a rate
/// still holds when that changes.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
struct Count {
    reads: f32,
    exposure: f32,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Meter {
    long: Count,
    short: Count,
    /// False if the last period held a change, and so shows neither the old rate nor the new.
    is_settled: bool,
}

impl Count {
    fn rate(self) -> f32 {
        if self.exposure > 0.0 { self.reads / self.exposure } else { 0.0 }
    }

    fn scaled(self, factor: f32) -> Self {
        Self { reads: self.reads * factor, exposure: self.exposure * factor }
    }

    /// The square root of a Poisson count has a standard deviation of about a half.
    fn belies(self, rate: f32, surprise: f32) -> bool {
        let root = |reads: f32| (reads + 0.375).sqrt();
        2.0 * (root(self.reads) - root(rate * self.exposure)).abs() > surprise
    }
}

impl Meter {
    pub(crate) fn add(&mut self, reads: u32, period: Duration, weight: f32) {
        let seconds = period.as_secs_f32();
        let (latest, expected) =
            (Count { reads: reads as f32, exposure: seconds * weight }, self.long.rate());
        let is_change = latest.belies(expected, SURPRISE);
        if is_change || !self.is_settled {
            let is_first = self.long.exposure == 0.0;
            return *self = Self { long: latest, short: latest, is_settled: !self.is_settled && !is_first };
        }
        for (count, memory) in [&mut self.long, &mut self.short].into_iter().zip(MEMORY) {
            let faded = count.scaled((-seconds / memory).exp());
            *count = Count { reads: faded.reads + latest.reads, exposure: faded.exposure + latest.exposure };
        }
        if self.short.belies(expected, FADED_SURPRISE) {
            self.long = self.short;
        }
    }

    /// Many small cells can together show a change that none shows alone. Then all forget their past.
    pub(crate) fn review<'a>(meters: impl Iterator<Item = &'a mut Self>) {
        let meters: Vec<&mut Self> = meters.filter(|meter| meter.short.exposure > 0.0).collect();
        let reads = meters.iter().map(|meter| meter.short.reads).sum();
        if (Count { reads, exposure: 1.0 })
            .belies(meters.iter().map(|meter| meter.load(meter.short.exposure)).sum(), FADED_SURPRISE)
        {
            meters.into_iter().for_each(|meter| meter.long = meter.short);
        }
    }

    /// Reads a second of a copy with this weight.
    pub(crate) fn load(&self, weight: f32) -> f32 {
        weight * self.long.rate()
    }

    /// The standard error of the load.
    pub(crate) fn noise(&self, weight: f32) -> f32 {
        let error = weight * (self.long.reads + 0.25).sqrt() / self.long.exposure.max(f32::MIN_POSITIVE);
        if self.is_settled { error } else { error.max(self.load(weight)) }
    }

    /// For a new copy with this weight, whose own counts must be able to outweigh it.
    pub(crate) fn handed_over(&self, weight: f32) -> Self {
        let long = self.long.scaled((weight * MEMORY[0] / self.long.exposure).min(1.0));
        Self { long, short: Count::default(), is_settled: self.is_settled }
    }

    pub(crate) fn is_sound(&self) -> bool {
        let counts = [self.long, self.short].into_iter();
        counts.flat_map(|count| [count.reads, count.exposure]).all(|figure| (0.0..1e12).contains(&figure))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chance_is_averaged_away_and_a_change_is_followed_within_two_periods() {
        let (mut meter, period) = (Meter::default(), Duration::from_secs(5));
        [40, 60].into_iter().cycle().take(40).for_each(|reads| meter.add(reads, period, 1.0));
        assert!((meter.load(1.0) - 10.0).abs() < 0.2 && meter.noise(1.0) < 0.4);
        assert_eq!(meter.load(0.5), meter.load(1.0) / 2.0);
        meter.add(300, period, 1.0);
        assert!(meter.noise(1.0) >= meter.load(1.0));
        meter.add(500, period, 1.0);
        assert!(meter.load(1.0) == 100.0 && meter.noise(1.0) < 5.0);
    }
}
