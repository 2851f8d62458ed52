//! What has lately passed through this peer.

use std::collections::VecDeque;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use trawl_model::Time;

/// How far back the rates of queries, joins and departures look. Churn is rare, and needs longer.
const WINDOWS: [Duration; 3] = [Duration::from_secs(20), Duration::from_secs(600), Duration::from_secs(600)];
/// Footprints are added up in this many bins a window, which bounds their memory.
const BINS: u32 = 40;
/// A footprint fades in and out over the time between two heartbeat rounds, which bring some of them in
/// lumps.
const FADE: Duration = Duration::from_millis(3500);
/// A peer that has just started does not take its first footprint for a rate.
const SHORTEST_OBSERVATION: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Event {
    Query,
    Join,
    Departure,
}

/// A part of one or more events. The parts of one event add up to one, however many peers it passes.
/// The paper divides by log N instead, which is biased because paths differ in length.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Footprint {
    event: Event,
    weight: f32,
}

#[derive(Default)]
pub(crate) struct Footprints {
    since: Option<Time>,
    /// For each kind of event: when each bin began, and its weight.
    bins: [VecDeque<(Time, f64)>; 3],
}

impl Footprint {
    pub fn of(event: Event, weight: f32) -> Self {
        Self { event, weight }
    }

    /// Takes a fraction of this away, to be passed on.
    pub fn split_off(&mut self, fraction: f64) -> Self {
        let weight = self.weight * fraction.clamp(0.0, 1.0) as f32;
        self.weight -= weight;
        Self { weight, ..*self }
    }
}

impl Footprints {
    pub(crate) fn record(&mut self, now: Time, Footprint { event, weight }: Footprint) {
        if !(weight.is_normal() && weight > 0.0) {
            return;
        }
        let (bins, width) = (&mut self.bins[event as usize], WINDOWS[event as usize] / BINS);
        match bins.back_mut().filter(|(began, _)| now.since(*began) < width) {
            Some((_, total)) => *total += f64::from(weight),
            None => bins.push_back((now, weight.into())),
        }
    }

    /// Of queries, joins and departures, a second.
    pub(crate) fn rates(&mut self, now: Time) -> [f64; 3] {
        let observed = now.since(*self.since.get_or_insert(now)).max(SHORTEST_OBSERVATION);
        [0, 1, 2].map(|kind| {
            let (bins, window) = (&mut self.bins[kind], WINDOWS[kind]);
            while bins.pop_front_if(|(began, _)| now.since(*began) > window + FADE).is_some() {}
            let faded_in = |age: Duration| age.div_duration_f64(FADE).min(1.0);
            let weighed = bins.iter().map(|(began, weight)| {
                weight * (faded_in(now.since(*began)) - faded_in(now.since(*began + window)))
            });
            weighed.sum::<f64>() / window.min(observed).as_secs_f64()
        })
    }
}
