//! Moving hot cells between hosts.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use trawl_index::{IndexId, Indexer};
use trawl_model::{PeerId, Time};
use trawl_placement::{Balancer, CellStore, Copy, Group, Host, LoadRequest, Message};
use trawl_replica::Liveness;

use crate::catalog::{ObjectDef, ObjectKey, Role};
use crate::env::Env;
use crate::scatter::{Call, Execute, Operation, Scatter, Scatters, Step, Targets, Ticket};
use crate::wire::{Kind, Traffic, Wire};

/// Loads that take longer to collect are too old to plan by.
const TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) struct Balancing {
    pub(crate) balancer: Box<Balancer>,
    collecting: Option<(LoadRequest, Ticket<CollectLoads>)>,
}

/// Each peer's load and hot cells.
#[derive(Serialize, Deserialize)]
pub struct CollectLoads;

struct IndexCells<'a> {
    me: PeerId,
    now: Time,
    indexer: &'a mut Indexer,
    liveness: &'a Liveness,
}

impl Wire for Message {
    const KIND: Kind = Kind(33);
    const TRAFFIC: Traffic = Traffic::Balance;
}

impl Balancing {
    pub(crate) fn new(balancer: Balancer) -> Self {
        Self { balancer: Box::new(balancer), collecting: None }
    }

    pub(crate) fn with_balancer<T>(
        &mut self,
        env: &mut Env,
        indexer: &mut Indexer,
        act: impl FnOnce(&mut Balancer, Time, &mut dyn CellStore) -> T,
    ) -> T {
        env.refresh_ring();
        let result = act(
            &mut self.balancer,
            env.now,
            &mut IndexCells { me: env.me, now: env.now, indexer, liveness: &env.liveness },
        );
        self.balancer.take_outbox().iter().for_each(|(to, message)| env.send(*to, message));
        result
    }

    /// Under an automatic policy any peer may be the one that plans. Otherwise only an admin orders moves.
    pub(crate) fn receive(&mut self, env: &mut Env, indexer: &mut Indexer, from: PeerId, message: Message) {
        if !message.is_order() || self.balancer.is_active() || env.catalog.role_of(from) == Role::Admin {
            self.with_balancer(env, indexer, |balancer, now, cells| {
                balancer.receive(now, cells, from, message)
            });
        }
    }

    pub(crate) fn on_defined(&mut self, env: &Env) {
        let tuning = match env.catalog.definition(&ObjectKey::Balance).map(|known| &known.value) {
            Some(ObjectDef::Balance(tuning)) if tuning.is_sound() => *tuning,
            _ => Default::default(),
        };
        self.balancer.tune(env.now, tuning);
    }

    pub(super) fn tick(
        &mut self,
        env: &mut Env,
        scatters: &mut Scatters,
        indexer: &mut Indexer,
        is_member: bool,
    ) {
        if indexer.is_idle() && !self.balancer.is_active() {
            return;
        }
        let (average, controller) =
            (env.sampler.utilisation() as f32, env.is_leader().then(|| env.catalog.len()));
        let request = self.with_balancer(env, indexer, |balancer, now, cells| {
            balancer.tick(now, cells, average, controller)
        });
        let Some(request) = request.filter(|_| is_member && self.collecting.is_none()) else { return };
        let targets = match &request {
            LoadRequest::Peers(peers) => Targets::Only(peers.clone()),
            LoadRequest::All => Targets::Live,
        };
        self.collecting = Some((request, scatters.start(env, CollectLoads, Scatter::to(targets, TIMEOUT))));
    }

    pub(crate) fn poll(&mut self, env: &mut Env, scatters: &mut Scatters, indexer: &mut Indexer) {
        if let Some(outcome) = self.collecting.as_ref().and_then(|(_, ticket)| scatters.take(ticket))
            && let Some((request, _)) = self.collecting.take()
        {
            let hosts = outcome.unwrap_or_default().partial;
            self.with_balancer(env, indexer, |balancer, now, cells| {
                balancer.on_loads(now, cells, request, hosts)
            });
        }
    }
}

impl Operation for CollectLoads {
    const KIND: Kind = Kind(20);
    const TRAFFIC: Traffic = Traffic::Balance;
    type Partial = Vec<Host>;

    fn merge(into: &mut Vec<Host>, other: Vec<Host>) {
        into.extend(other);
    }
}

impl Execute for CollectLoads {
    type State<'a> = (&'a mut Balancing, &'a mut Indexer);

    fn execute(&self, (balancing, indexer): Self::State<'_>, env: &mut Env, _: Call) -> Step<Vec<Host>> {
        Step::Done(vec![
            balancing.with_balancer(env, indexer, |balancer, now, cells| balancer.host(now, cells)),
        ])
    }
}

impl CellStore for IndexCells<'_> {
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

    fn max_other_weight(&self, Group { index, cell }: Group) -> f32 {
        self.indexer.max_other_weight(self.now, self.me, IndexId(index), cell)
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
