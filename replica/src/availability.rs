//! An owner's availability profile: when it was online, and from that when it is likely to be back.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use trawl_model::WallTime;

const HOUR: Duration = Duration::from_secs(3600);
const DAY: Duration = Duration::from_secs(24 * 3600);
const WEEK: Duration = Duration::from_secs(7 * 24 * 3600);
const REMEMBERED_DAYS: u32 = 28;
const MAX_SESSIONS: usize = 512;
/// A shorter absence, such as a restart, is not recorded.
const SHORTEST_ABSENCE: Duration = Duration::from_secs(120);
/// Fewer past absences than this are no basis for a forecast. Two on the same weekday are enough.
const MIN_PRECEDENTS: usize = 3;

/// The sessions for which an owner was in touch with the network, by its own clock, oldest first.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Availability(Vec<(WallTime, WallTime)>);

/// What an offline owner's past says about its return.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ReturnForecast {
    /// Half of its comparable absences were over within this time.
    pub back_in: Duration,
    /// The fraction of them that were over within an hour, a day and a week.
    pub chances: [f32; 3],
}

impl Availability {
    /// Notes that the owner is online, and says whether that begins a new session.
    pub(crate) fn record(&mut self, now: WallTime) -> bool {
        // The clock may have been set back.
        while self.0.pop_if(|(start, _)| *start > now).is_some() {}
        if let Some((_, end)) = self.0.last_mut().filter(|(_, end)| now.since(*end) < SHORTEST_ABSENCE) {
            *end = now;
            return false;
        }
        self.0.push((now, now));
        let outdated = self.0.partition_point(|(_, end)| now.since(*end) > DAY * REMEMBERED_DAYS);
        self.0.drain(..outdated.max(self.0.len().saturating_sub(MAX_SESSIONS)));
        true
    }

    /// Since it was first seen.
    pub(crate) fn age(&self, now: WallTime) -> Duration {
        self.0.first().map_or(Duration::ZERO, |(start, _)| now.since(*start))
    }

    /// Whether it was online at this time, or so shortly before that it has not said yet.
    pub(crate) fn was_online(&self, time: WallTime, slack: Duration) -> bool {
        let later = self.0.partition_point(|(start, _)| *start <= time);
        let slack = if later == self.0.len() { slack } else { Duration::ZERO };
        later.checked_sub(1).is_some_and(|session| time <= self.0[session].1 + slack)
    }

    /// For an owner that went away after its last session, `away` ago. `None` if history is too short.
    ///
    /// The precedents are its absences at this time of the week, or else of the day, or else any that
    /// lasted this long. All times are on the owner's clock, so clocks need not agree.
    pub(crate) fn forecast(&self, away: Duration) -> Option<ReturnForecast> {
        let now = self.0.last()?.1 + away;
        let absences = || self.0.windows(2).map(|pair| (pair[0].1, pair[1].0));
        // An absence longer than any before it is not the usual one, whatever the time of day.
        absences().find(|(left, back)| back.since(*left) + SHORTEST_ABSENCE >= away)?;
        let at_intervals = |interval: Duration, count: u32| -> Vec<Duration> {
            let moments = (1..=count).map(|n| now.before(interval * n));
            moments
                .filter_map(|then| {
                    absences()
                        .find(|(left, back)| (*left..*back).contains(&then))
                        .map(|(_, back)| back.since(then))
                })
                .collect()
        };
        let weekly = Some(at_intervals(WEEK, REMEMBERED_DAYS / 7)).filter(|waits| waits.len() >= 2);
        let is_enough = |waits: &Vec<Duration>| waits.len() >= MIN_PRECEDENTS;
        let daily = || Some(at_intervals(DAY, REMEMBERED_DAYS)).filter(is_enough);
        let as_long = || {
            Some(absences().filter_map(|(left, back)| back.since(left).checked_sub(away)).collect())
                .filter(is_enough)
        };
        let mut waits = weekly.or_else(daily).or_else(as_long)?;
        waits.sort();
        let chance = |horizon| waits.partition_point(|wait| *wait <= horizon) as f32 / waits.len() as f32;
        Some(ReturnForecast { back_in: waits[waits.len() / 2], chances: [HOUR, DAY, WEEK].map(chance) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Online from 08:00 to 18:00 on these days.
    fn office(days: impl Iterator<Item = u64>) -> Availability {
        let mut availability = Availability::default();
        for minute in days.flat_map(|day| (day * 24 + 8) * 60..=(day * 24 + 18) * 60) {
            availability.record(WallTime(minute * 60));
        }
        availability
    }

    #[test]
    fn a_nightly_absence_ends_in_the_morning() {
        let forecast = office(0..5).forecast(HOUR * 3).unwrap();
        assert_eq!(forecast, ReturnForecast { back_in: HOUR * 11, chances: [0.0, 1.0, 1.0] });
    }

    #[test]
    fn a_weekend_is_known_from_earlier_weekends() {
        let until_friday = office((0..19).filter(|day| day % 7 < 5));
        assert_eq!(
            until_friday.forecast(HOUR * 3).unwrap(),
            ReturnForecast { back_in: HOUR * 59, chances: [0.0, 0.0, 1.0] }
        );
    }

    #[test]
    fn without_precedents_there_is_no_forecast() {
        assert_eq!(office(0..2).forecast(HOUR), None);
        // It has never been away at noon, nor for this long.
        assert_eq!(office(0..20).forecast(HOUR * 18), None);
        // Nor for days, though it is always away at this hour.
        assert_eq!(office(0..20).forecast(HOUR * 75), None);
    }
}
