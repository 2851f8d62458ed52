//! What the index asks of all owners.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use trawl_index::{Index, IndexGossip, Indexer, Invalidation, KeySample, Update};
use trawl_overlay::Key;

use super::environment::{for_index, gossip};
use crate::env::Env;
use crate::interface::{Output, Work};
use crate::scatter::{Call, Execute, Operation, Step};
use crate::wire::{Kind, Traffic};

/// A holder wants owners' entries. They can reach it at this key.
#[derive(Serialize, Deserialize)]
pub(crate) struct PullEntries(pub(super) trawl_index::PullEntries, pub(super) Option<Key>);

#[derive(Serialize, Deserialize)]
pub(crate) struct Invalidate(pub(super) Vec<Invalidation>);

/// A sample of each owner's keys, to cut the index's cells by.
#[derive(Serialize, Deserialize)]
pub(crate) struct SampleKeys(pub(super) Arc<Index>);

#[derive(Serialize, Deserialize)]
pub struct CollectIndexStats;

impl Operation for PullEntries {
    const KIND: Kind = Kind(10);
    const TRAFFIC: Traffic = Traffic::Index;
    type Partial = Vec<Update>;

    fn merge(into: &mut Vec<Update>, other: Vec<Update>) {
        into.extend(other);
    }
}

impl Execute for PullEntries {
    type State<'a> = &'a mut Indexer;

    fn execute(&self, indexer: &mut Indexer, env: &mut Env, call: Call) -> Step<Vec<Update>> {
        env.note_key(call.query.origin, self.1);
        let updates = indexer.answer_pull(&for_index(env), call.query.origin, &self.0);
        if call.is_relayed && !updates.iter().all(|update| update.is_public()) {
            indexer.send_updates(call.query.origin, updates);
            return Step::Done(Vec::new());
        }
        Step::Done(updates)
    }
}

impl Operation for Invalidate {
    const KIND: Kind = Kind(11);
    const TRAFFIC: Traffic = Traffic::Index;
    type Partial = ();

    fn merge((): &mut (), (): ()) {}
}

impl Execute for Invalidate {
    type State<'a> = &'a mut Indexer;

    fn execute(&self, indexer: &mut Indexer, env: &mut Env, _: Call) -> Step<()> {
        if !indexer.is_idle() {
            indexer.apply_invalidations(&for_index(env), &self.0);
        }
        Step::Done(())
    }
}

impl Operation for SampleKeys {
    const KIND: Kind = Kind(12);
    const TRAFFIC: Traffic = Traffic::Index;
    type Partial = KeySample;

    fn merge(into: &mut KeySample, other: KeySample) {
        into.merge(other);
    }
}

impl Execute for SampleKeys {
    type State<'a> = &'a mut Indexer;

    fn execute(&self, indexer: &mut Indexer, env: &mut Env, _: Call) -> Step<KeySample> {
        indexer.note_sampled(self.0.id);
        // The cells' bounds are in every peer's catalog.
        if !env.catalog.may_copy(None, env.me, &self.0.tuple()) {
            return Step::Done(KeySample::default());
        }
        Step::Wait(
            Work::Sample { index: Arc::clone(&self.0), owners: env.catalog.len() },
            KeySample::default(),
        )
    }

    fn resume(
        &self,
        _: &mut Indexer,
        _: &mut Env,
        _: Call,
        own: &mut KeySample,
        output: Output,
    ) -> Option<Output> {
        if let Output::Sample(sample) = output {
            *own = sample;
        }
        None
    }
}

impl Operation for CollectIndexStats {
    const KIND: Kind = Kind(13);
    type Partial = IndexGossip;

    fn merge(into: &mut IndexGossip, other: IndexGossip) {
        into.merge(other);
    }
}

impl Execute for CollectIndexStats {
    type State<'a> = &'a mut Indexer;

    fn execute(&self, indexer: &mut Indexer, env: &mut Env, _: Call) -> Step<IndexGossip> {
        Step::Done(gossip(indexer, env, None).unwrap_or_default())
    }
}
