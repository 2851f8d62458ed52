//! Telling every live member of a change to the catalog.

use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::Piggyback;
use crate::catalog::{Definition, Entry, MemberRecord, ObjectDef, ObjectKey, Role};
use crate::env::Env;
use crate::interface::Effect;
use crate::scatter::{Call, Execute, Operation, Scatter, Scatters, Step, Targets, erase};
use crate::wire::{Kind, RequestId, Traffic};

/// How long an announcement waits for a peer that does not answer. Pings bring it the news later.
pub(crate) const ANNOUNCE_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub(crate) struct Announce<P: Piggyback> {
    record: Arc<MemberRecord>,
    /// Its certificate, for a peer that has not heard of that.
    chain: Vec<Arc<Entry>>,
    arrival: Option<P::Arrival>,
}

impl<P: Piggyback> Announce<P> {
    pub(super) fn new(env: &Env, record: Arc<MemberRecord>, arrival: Option<P::Arrival>) -> Self {
        Self { record, chain: env.own_chain(), arrival }
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Define(Arc<Definition>);

/// The client learns who could not be told.
pub(crate) fn announce<P: Piggyback>(
    env: &mut Env,
    scatters: &mut Scatters,
    client: Option<RequestId>,
    record: Arc<MemberRecord>,
) {
    let announcement = erase(Announce::<P>::new(env, record, None));
    scatters.start_for(env, client, announcement, Scatter::to(Targets::Live, ANNOUNCE_TIMEOUT));
}

/// Changes a definition: for a client, or else on this peer's own account.
pub(crate) fn define(
    env: &mut Env,
    scatters: &mut Scatters,
    client: Option<RequestId>,
    key: ObjectKey,
    value: ObjectDef,
) {
    let version = env.catalog.version_of(&key).next(client.is_some(), env.random.random());
    let approval = env.catalog.definition(&key).and_then(|known| known.approval.clone());
    let definition = Definition { key, version, value, approval };
    let definition = Arc::new(match client.map(|request| (request, env.authority(Role::Admin))) {
        None => definition,
        Some((_, Ok(authority))) => definition.approved(&*env.keys, env.me, authority),
        Some((request, Err(error))) => return env.emit(Effect::Reply { request, reply: Err(error) }),
    });
    env.define(Arc::clone(&definition));
    scatters.start_for(env, client, erase(Define(definition)), Scatter::to(Targets::Live, ANNOUNCE_TIMEOUT));
}

impl<P: Piggyback> Operation for Announce<P> {
    const KIND: Kind = Kind(1);
    const TRAFFIC: Traffic = Traffic::Catalog;
    type Partial = ();

    fn merge((): &mut (), (): ()) {}
}

impl<P: Piggyback> Execute for Announce<P> {
    type State<'a> = &'a mut P;

    fn execute(&self, features: &mut P, env: &mut Env, call: Call) -> Step<()> {
        env.learn_entries(&self.chain);
        if env.catalog.is_shut_out(call.query.origin) {
            return Step::Done(());
        }
        env.liveness.note_return(call.query.origin, env.now);
        env.learn(Arc::clone(&self.record));
        self.arrival.iter().for_each(|arrival| features.on_arrival(env, arrival));
        Step::Done(())
    }
}

impl Operation for Define {
    const KIND: Kind = Kind(2);
    const TRAFFIC: Traffic = Traffic::Index;
    type Partial = ();

    fn merge((): &mut (), (): ()) {}
}

impl Execute for Define {
    type State<'a> = ();

    fn execute(&self, (): (), env: &mut Env, _: Call) -> Step<()> {
        env.define(Arc::clone(&self.0));
        Step::Done(())
    }
}
