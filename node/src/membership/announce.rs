//! Telling every live member of a change to the catalog.

use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::Piggyback;
use crate::catalog::{Definition, MemberRecord, ObjectDef, ObjectKey};
use crate::env::Env;
use crate::scatter::{Call, Execute, Operation, Scatter, Scatters, Step, Targets, erase};
use crate::wire::{Kind, RequestId, Traffic};

/// How long an announcement waits for a peer that does not answer. Pings bring it the news later.
pub(crate) const ANNOUNCE_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub(crate) struct Announce<P: Piggyback> {
    pub(super) record: Arc<MemberRecord>,
    pub(super) arrival: Option<P::Arrival>,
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
    let announcement = erase(Announce::<P> { record, arrival: None });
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
    let definition = Arc::new(Definition { key, version, value });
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
        if !self.record.is_tombstone() {
            env.liveness.note_return(call.query.origin, env.now);
        }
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
