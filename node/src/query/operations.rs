//! What a coordinator asks of owners and workers.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use trawl_model::PeerId;
use trawl_replica::Estimate;
use trawl_sql::{Batch, CubePartition, Scan, Snapshot};

use crate::env::Env;
use crate::features::Features;
use crate::interface::{Output, Work};
use crate::scatter::{Call, Execute, Operation, Step};
use crate::wire::{Kind, QueryId};

/// Has each owner run the scan on its own database.
#[derive(Serialize, Deserialize)]
pub(crate) struct ScanOwners {
    pub(super) scan: Arc<Scan>,
    /// It is one of several stages, which are to read one snapshot.
    pub(super) shares_snapshot: bool,
}

/// The query needs no more stages.
#[derive(Serialize, Deserialize)]
pub(crate) struct ReleaseSnapshot(pub(super) QueryId);

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Matches {
    /// About how many rows of the owners that answered match.
    rows: u64,
    /// Some owner could not tell.
    is_unknown: bool,
    /// What managers say about their offline owners.
    pub(super) offline: Vec<(PeerId, Estimate)>,
    /// What each owner has read, if the scan shares its snapshot.
    pub(super) snapshots: Vec<(PeerId, Snapshot)>,
    /// The owners that show only some rows.
    pub(super) filtered: Vec<PeerId>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct RunPartition(pub(super) Arc<CubePartition>);

impl Matches {
    pub(super) fn rows(&self) -> Option<u64> {
        (!self.is_unknown).then_some(self.rows)
    }
}

impl Operation for ScanOwners {
    const KIND: Kind = Kind(50);
    const HAS_ROWS: bool = true;
    type Partial = Matches;

    fn merge(into: &mut Matches, other: Matches) {
        (into.rows, into.is_unknown) =
            (into.rows.saturating_add(other.rows), into.is_unknown || other.is_unknown);
        into.offline.extend(other.offline);
        into.snapshots.extend(other.snapshots);
        into.filtered.extend(other.filtered);
    }

    fn combine(&self, batches: Vec<Batch>) -> Vec<Batch> {
        self.scan.combine(batches)
    }
}

impl Execute for ScanOwners {
    type State<'a> = &'a mut Features;

    fn execute(
        &self,
        Features { replication, indexing, .. }: &mut Features,
        env: &mut Env,
        call: Call,
    ) -> Step<Matches> {
        indexing.leader.on_scan(env, &self.scan);
        let estimate = |owner| Some((owner, replication.estimate(env, owner, self.scan.selections())?));
        let offline = replication.replicas.managed(&env.liveness).filter_map(estimate).collect();
        let work = if self.shares_snapshot { Work::ScanStage } else { Work::Scan };
        Step::Wait(
            work(Arc::clone(&self.scan), call.audience(env)),
            Matches { offline, ..Matches::default() },
        )
    }

    fn resume(
        &self,
        features: &mut Features,
        env: &mut Env,
        _: Call,
        own: &mut Matches,
        output: Output,
    ) -> Option<Output> {
        let output = match output {
            Output::Denied => return Some(output),
            Output::Filtered(shown) => (own.filtered.push(env.me), *shown).1,
            all => all,
        };
        let output = match output {
            Output::Stage { rows, snapshot } => (own.snapshots.push((env.me, snapshot)), *rows).1,
            rows => rows,
        };
        let counted =
            if let Output::Rows(batches) = &output { self.scan.rows_counted(batches) } else { None };
        let rows = counted.or_else(|| {
            Some(features.replication.estimate(env, env.me, self.scan.selections())?.matching?.rows)
        });
        (own.rows, own.is_unknown) = (rows.unwrap_or(0), rows.is_none());
        Some(output)
    }
}

impl Operation for RunPartition {
    const KIND: Kind = Kind(51);
    const HAS_ROWS: bool = true;
    type Partial = ();

    fn merge((): &mut (), (): ()) {}
}

impl Execute for RunPartition {
    type State<'a> = ();

    fn execute(&self, (): (), _: &mut Env, _: Call) -> Step<()> {
        Step::Wait(Work::RunPartition(Arc::clone(&self.0)), ())
    }
}

impl Operation for ReleaseSnapshot {
    const KIND: Kind = Kind(55);
    type Partial = ();

    fn merge((): &mut (), (): ()) {}
}

impl Execute for ReleaseSnapshot {
    type State<'a> = ();

    fn execute(&self, (): (), _: &mut Env, call: Call) -> Step<()> {
        if call.query.origin == self.0.origin {
            Step::Wait(Work::ReleaseSnapshot(self.0), ())
        } else {
            Step::Done(())
        }
    }
}
