//! A token bucket: a cap on bytes a second.

use std::time::Duration;

use trawl_model::Time;

pub(super) struct TokenBucket {
    rate: f64,
    /// The most that is saved up, unless something larger is waiting.
    burst: f64,
    credit: f64,
    /// What was last refused for being more than the burst.
    saving_for: f64,
    refilled: Option<Time>,
}

impl TokenBucket {
    /// It starts empty, so that restarting a peer gains it nothing.
    pub(super) fn new(rate: u64, period: Duration) -> Self {
        let rate = rate as f64;
        Self { rate, burst: rate * period.as_secs_f64(), credit: 0.0, saving_for: 0.0, refilled: None }
    }

    pub(super) fn credit(&mut self, now: Time) -> f64 {
        let elapsed = self.refilled.replace(now).map_or(Duration::ZERO, |before| now.since(before));
        self.credit = (self.credit + self.rate * elapsed.as_secs_f64()).min(self.burst.max(self.saving_for));
        self.credit
    }

    /// Says whether there was that much.
    pub(super) fn take(&mut self, now: Time, bytes: u64) -> bool {
        let bytes = bytes as f64;
        if self.credit(now) < bytes {
            self.saving_for = self.saving_for.max(bytes);
            return false;
        }
        self.credit -= bytes;
        if bytes >= self.saving_for {
            self.saving_for = 0.0;
        }
        true
    }

    /// For what has arrived already, so the credit may go negative.
    pub(super) fn charge(&mut self, now: Time, bytes: u64) {
        self.credit = self.credit(now) - bytes as f64;
    }

    pub(super) fn stop_saving(&mut self) {
        self.saving_for = 0.0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_larger_than_the_burst_is_saved_up_for() {
        let (mut bucket, at) =
            (TokenBucket::new(100, Duration::from_secs(1)), |s| Time::START + Duration::from_secs(s));
        let asked = [(0, 1), (60, 100), (60, 1), (120, 450), (123, 450), (124, 450), (180, 100), (180, 1)];
        assert_eq!(
            asked.map(|(second, bytes)| bucket.take(at(second), bytes)),
            [false, true, false, false, false, true, true, false]
        );
    }
}
