//! Wires the balancer to the index, the pings, the roll calls and the fan-outs.

use std::time::Duration;

use trawl_index::{IndexId, Indexer};
use trawl_model::{PeerId, Time};
use trawl_placement::{Balancer, CellStore, Copy, Group, LoadRequest};
use trawl_replica::Liveness;

use crate::context::Context;
use crate::fanout::{Fanouts, Origin, Task};
use crate::message::Body;
use crate::{Audience, ObjectDef, ObjectKey, Outcome};

/// Figures that take longer are too old to plan by.
const TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(crate) struct Balancing {
    /// The round whose figures are being fetched.
    errand: Option<LoadRequest>,
}

struct IndexShelves<'a> {
    me: PeerId,
    now: Time,
    indexer: &'a mut Indexer,
    liveness: &'a Liveness,
}

impl Balancing {
    pub(crate) fn tick(&mut self, context: &mut Context, fanouts: &mut Fanouts, is_member: bool) {
        if context.indexer.is_idle() && !context.balancer.is_active() {
            return;
        }
        let (average, controller) =
            (context.sampler.level() as f32, context.is_keeper().then(|| context.catalog.len()));
        let errand =
            context.with_balancer(|balancer, now, shelves| balancer.tick(now, shelves, average, controller));
        let Some(errand) = errand.filter(|_| is_member && self.errand.is_none()) else { return };
        let audience = match self.errand.insert(errand) {
            LoadRequest::Peers(peers) => Audience::Awaited { owners: peers.clone(), number: 0 },
            LoadRequest::All => Audience::Live,
        };
        fanouts.start(context, Origin::Balance, Task::Loads, TIMEOUT, audience, None);
    }

    pub(crate) fn on_finished(&mut self, context: &mut Context, outcome: Outcome) {
        if let Some(errand) = self.errand.take() {
            context.with_balancer(|balancer, now, shelves| {
                balancer.on_loads(now, shelves, errand, outcome.gleanings.hosts)
            });
        }
    }
}

impl Context {
    pub(crate) fn with_balancer<T>(
        &mut self,
        act: impl FnOnce(&mut Balancer, Time, &mut dyn CellStore) -> T,
    ) -> T {
        self.refresh_ring();
        let mut shelves =
            IndexShelves { me: self.me, now: self.now, indexer: &mut self.indexer, liveness: &self.liveness };
        let result = act(&mut self.balancer, self.now, &mut shelves);
        for (to, message) in self.balancer.take_outbox() {
            self.send(to, Body::Move(Box::new(message)));
        }
        result
    }

    pub(crate) fn tune_balancer(&mut self) {
        let tuning = match self.catalog.definition(&ObjectKey::Balance).map(|known| &known.meaning) {
            Some(ObjectDef::Balance(tuning)) if tuning.is_sound() => *tuning,
            _ => Default::default(),
        };
        self.balancer.tune(self.now, tuning);
    }
}

impl CellStore for IndexShelves<'_> {
    fn take_demand(&mut self) -> u32 {
        self.indexer.take_demand()
    }

    fn take_reads(&mut self) -> Vec<(Group, u32)> {
        self.indexer
            .take_reads()
            .into_iter()
            .map(|(IndexId(index), cell, reads)| (Group { index, cell }, reads))
            .collect()
    }

    fn take_heavy_queries(&mut self) -> Vec<(Vec<Group>, u32)> {
        let queries = self.indexer.take_heavy_queries().into_iter();
        queries
            .map(|(IndexId(index), cells, count)| {
                (cells.iter().map(|cell| Group { index, cell }).collect(), count)
            })
            .collect()
    }

    fn copy(&self, Group { index, cell }: Group) -> Option<Copy> {
        let hosting = self.indexer.hosting(IndexId(index), cell)?;
        let [bytes, rows] = [hosting.bytes, hosting.rows].map(|count| count.try_into().unwrap_or(u32::MAX));
        Some(Copy { weight: hosting.weight, bytes, rows })
    }

    fn rival(&self, Group { index, cell }: Group) -> f32 {
        self.indexer.rival(self.now, self.me, IndexId(index), cell)
    }

    fn admit(&mut self, Group { index, cell }: Group, bytes: u32) -> bool {
        self.indexer.admit(self.now, IndexId(index), cell, bytes as usize)
    }

    fn is_whole(&self, Group { index, cell }: Group) -> bool {
        let live =
            self.liveness.ring().owners().iter().copied().filter(|owner| !self.liveness.is_offline(*owner));
        self.indexer.is_whole(IndexId(index), cell, live)
    }

    fn reweigh(&mut self, Group { index, cell }: Group, weight: f32) {
        self.indexer.reweigh(self.now, IndexId(index), cell, weight);
    }
}
