//! A cell's rate of reads: steady enough that chance moves nothing, and quick to follow a real change.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Reads a second below which a cell or a query is forgotten.
pub(crate) const NEGLIGIBLE: f32 = 0.001;
/// Seconds in which the long and the short count fade by a factor of e.
const MEMORY: [f32; 2] = [120.0, 20.0];
/// Standard deviations between a count and its expectation that mean a change.
const OUTLIER: f32 = 4.5;
/// A count that fades varies less than one of the same size that does not.
const FADED_OUTLIER: f32 = 2.8;

/// Within this, a count confirms the rate from before an outlier.
const AGREEMENT: f32 = 1.5;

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
    /// The long count from before the last period, if that was an outlier. It may have been chance, and if it
    /// held a change, it shows neither the old rate nor the new.
    former: Option<Count>,
}

impl Count {
    fn rate(self) -> f32 {
        if self.exposure > 0.0 { self.reads / self.exposure } else { 0.0 }
    }

    fn plus(self, other: Self) -> Self {
        Self { reads: self.reads + other.reads, exposure: self.exposure + other.exposure }
    }

    fn scaled(self, factor: f32) -> Self {
        Self { reads: self.reads * factor, exposure: self.exposure * factor }
    }

    /// The same rate, from no more than this exposure.
    fn capped(self, exposure: f32) -> Self {
        self.scaled((exposure / self.exposure).min(1.0))
    }

    /// Whether two Poisson counts differ in rate by so many standard deviations. Their likelihood ratio tells that even
    /// for a handful of reads.
    fn differs_from(self, other: Self, deviations: f32) -> bool {
        let pooled = f64::from(self.reads + other.reads) / f64::from(self.exposure + other.exposure);
        let counts = [self, other].into_iter().filter(|count| count.reads > 0.0);
        let evidence = counts.map(|count| f64::from(count.reads) * (f64::from(count.rate()) / pooled).ln());
        2.0 * evidence.sum::<f64>() > f64::from(deviations).powi(2)
    }
}

impl Meter {
    /// Returns by how much the load has changed, if by more than chance.
    pub(crate) fn add(&mut self, reads: u32, period: Duration, weight: f32) -> f32 {
        if self.long.exposure == 0.0 {
            // What has no meter yet has not been read for long, so a stray read is no change.
            [self.long, self.short] = MEMORY.map(|memory| Count { reads: 0.0, exposure: memory * weight });
        }
        let seconds = period.as_secs_f32();
        let (latest, expected) = (Count { reads: reads as f32, exposure: seconds * weight }, self.long);
        if let Some(former) = self.former {
            let was_chance = !latest.differs_from(former, AGREEMENT);
            let long = if was_chance { former.plus(self.long).plus(latest) } else { latest };
            *self = Self { long, short: latest, former: None };
            return if was_chance { 0.0 } else { weight * (latest.rate() - former.rate()).abs() };
        }
        if latest.differs_from(expected, OUTLIER) {
            *self = Self { long: latest, short: latest, former: Some(self.long) };
            return 0.0;
        }
        for (count, memory) in [&mut self.long, &mut self.short].into_iter().zip(MEMORY) {
            *count = count.scaled((-seconds / memory).exp()).plus(latest);
        }
        if !self.short.differs_from(expected, FADED_OUTLIER) {
            return 0.0;
        }
        self.long = self.short;
        weight * (self.short.rate() - expected.rate()).abs()
    }

    /// Many small cells can together show a change that none shows alone. Then all forget their past, and this returns
    /// about how much their load has changed.
    pub(crate) fn review<'a>(meters: impl Iterator<Item = &'a mut Self>) -> f32 {
        let meters: Vec<&mut Self> = meters.filter(|meter| meter.short.exposure > 0.0).collect();
        let reads: f32 = meters.iter().map(|meter| meter.short.reads).sum();
        let expected: f32 = meters.iter().map(|meter| meter.load(meter.short.exposure)).sum();
        let past = Count { reads: expected, exposure: 1.0 }.scaled(MEMORY[0] / MEMORY[1]);
        if !(Count { reads, exposure: 1.0 }).differs_from(past, FADED_OUTLIER) {
            return 0.0;
        }
        meters.into_iter().for_each(Self::forget);
        (reads - expected).abs() / MEMORY[1]
    }

    /// Keeps only the recent past.
    pub(crate) fn forget(&mut self) {
        if self.short.exposure > 0.0 && self.is_settled() {
            self.long = self.short;
        }
    }

    pub(crate) fn is_settled(&self) -> bool {
        self.former.is_none()
    }

    /// Reads a second of a copy with this weight.
    pub(crate) fn load(&self, weight: f32) -> f32 {
        weight * self.long.rate()
    }

    /// The standard error of the load.
    pub(crate) fn noise(&self, weight: f32) -> f32 {
        let error = weight * (self.long.reads + 0.25).sqrt() / self.long.exposure.max(f32::MIN_POSITIVE);
        self.former.map_or(error, |former| error.max(self.load(weight)).max(weight * former.rate()))
    }

    /// For a new copy with this weight, whose own counts must be able to outweigh it.
    pub(crate) fn handed_over(&self, weight: f32) -> Self {
        let capped = |count: Count| count.capped(weight * MEMORY[0]);
        Self { long: capped(self.long), short: Count::default(), former: self.former.map(capped) }
    }

    pub(crate) fn is_sound(&self) -> bool {
        let counts = [self.long, self.short].into_iter().chain(self.former);
        counts.flat_map(|count| [count.reads, count.exposure]).all(|figure| (0.0..1e12).contains(&figure))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chance_is_averaged_away_and_a_change_is_followed_within_two_periods() {
        let (mut meter, period) = (Meter::default(), Duration::from_secs(5));
        [40, 60].into_iter().cycle().take(40).for_each(|reads| _ = meter.add(reads, period, 1.0));
        assert!((meter.load(1.0) - 10.0).abs() < 0.2 && meter.noise(1.0) < 0.4);
        assert_eq!(meter.load(0.5), meter.load(1.0) / 2.0);
        assert!(meter.add(0, period, 1.0) == 0.0 && meter.noise(1.0) > 9.0);
        assert_eq!(meter.handed_over(1.0).add(50, period, 1.0), 0.0);
        assert!(meter.add(50, period, 1.0) == 0.0 && (meter.load(1.0) - 10.0).abs() < 0.6);
        meter.add(300, period, 1.0);
        assert!(meter.noise(1.0) >= meter.load(1.0));
        assert!((meter.add(500, period, 1.0) - 90.0).abs() < 1.0);
        assert!(meter.load(1.0) == 100.0 && meter.noise(1.0) < 5.0);
    }

    #[test]
    fn a_stray_read_is_no_change() {
        let mut meter = Meter::default();
        assert_eq!([1, 0].map(|reads| meter.add(reads, Duration::from_secs(5), 1.0)), [0.0; 2]);
        assert!((NEGLIGIBLE..0.01).contains(&meter.load(1.0)));
    }
}
