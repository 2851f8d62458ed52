//! Who could reach whom, and when. The oracle excuses an answer only by what really happened to its peers.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::time::Duration;

use trawl_model::Time;

use super::Network;

/// A message that takes longer than this is as good as lost to a protocol with 2 s to spare.
const LATE: Duration = Duration::from_millis(250);

type Period = RangeInclusive<Time>;

/// The links that were cut, until the next such record begins.
pub(super) struct Cuts {
    since: Time,
    partition: BTreeSet<usize>,
    one_way: BTreeSet<(usize, usize)>,
}

/// What has kept one peer out of reach.
pub(super) struct Outages {
    /// Since when it has been down, frozen, starting, stopping or without a relay.
    current: Option<Time>,
    past: Vec<Period>,
    /// Messages to or from it that were lost or late, each with the peer at the other end.
    mishaps: Vec<(usize, Period)>,
}

impl Default for Outages {
    fn default() -> Self {
        Self { current: Some(Time::START), past: Vec::new(), mishaps: Vec::new() }
    }
}

impl Outages {
    fn was_up(&self, period: &Period) -> bool {
        self.current.is_none_or(|since| since > *period.end())
            && !self.past.iter().any(|outage| overlap(outage, period))
    }
}

fn overlap(a: &Period, b: &Period) -> bool {
    a.start() <= b.end() && b.start() <= a.end()
}

impl Network {
    /// Call it whenever a peer starts or stops serving.
    pub(super) fn note_state(&mut self, peer: usize) {
        let is_within_reach = self.is_within_reach(peer);
        let machine = &mut self.machines[peer];
        if machine.is_running() && machine.is_ready && is_within_reach {
            machine.outages.past.extend(machine.outages.current.take().map(|since| since..=self.now));
        } else {
            machine.outages.current.get_or_insert(self.now);
        }
    }

    pub(super) fn note_cuts(&mut self) {
        let (partition, one_way) = (&self.links.partition, &self.links.one_way);
        if self.cuts.last().is_none_or(|last| last.partition != *partition || last.one_way != *one_way) {
            self.cuts.push(Cuts { since: self.now, partition: partition.clone(), one_way: one_way.clone() });
        }
    }

    pub(super) fn note_loss(&mut self, a: usize, b: usize) {
        self.note_mishap(a, b, self.now);
    }

    pub(super) fn note_delay(&mut self, a: usize, b: usize, delay: Duration) {
        if delay > LATE {
            self.note_mishap(a, b, self.now + delay);
        }
    }

    fn note_mishap(&mut self, a: usize, b: usize, until: Time) {
        for (peer, other) in [(a, b), (b, a)] {
            self.machines[peer].outages.mishaps.push((other, self.now..=until));
        }
    }

    fn cuts_during(&self, period: &Period) -> &[Cuts] {
        let begun_by = |time: &Time| self.cuts.partition_point(|cuts| cuts.since <= *time);
        &self.cuts[begun_by(period.start()).saturating_sub(1)..begun_by(period.end())]
    }

    /// Both were up throughout, and the link between them was not cut in either direction. Any cut may have been
    /// on the way to a relay.
    pub(super) fn were_connected(&self, a: usize, b: usize, period: &Period) -> bool {
        let needs_relay = a != b && !(self.is_dialable(a) && self.is_dialable(b));
        let is_cut = |Cuts { partition, one_way, .. }: &Cuts| {
            partition.contains(&a) != partition.contains(&b)
                || (needs_relay && !(partition.is_empty() && one_way.is_empty()))
                || (a != b && (one_way.contains(&(a, b)) || one_way.contains(&(b, a))))
        };
        [a, b].iter().all(|peer| self.machines[*peer].outages.was_up(period))
            && !self.cuts_during(period).iter().any(is_cut)
    }

    /// Some message between the two was lost or late.
    pub(super) fn had_mishap(&self, a: usize, b: usize, period: &Period) -> bool {
        let mishaps = &self.machines[a].outages.mishaps;
        mishaps.iter().rev().any(|(other, when)| *other == b && overlap(when, period))
    }

    /// Nothing can have passed between the two, not even through others.
    pub(super) fn were_apart(&self, owner: usize, coordinator: usize, period: &Period) -> bool {
        let machine = &self.machines[owner];
        let cuts = self.cuts_during(period);
        let is_split = cuts.first().is_some_and(|Cuts { since, partition, .. }| {
            since <= period.start()
                && partition.contains(&owner) != partition.contains(&coordinator)
                && cuts.iter().all(|later| later.partition == *partition)
        });
        is_split || (!machine.is_running() && machine.changed <= *period.start())
    }
}
