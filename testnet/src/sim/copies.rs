//! Views in the simulated network. Each machine has a real store; only the owner's file and the scans are stood in for.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use trawl_model::{Rows, ValueRef};
use trawl_node::{Input, ObjectDef, ObjectKey, Request};
use trawl_replica::views::{Mode, View};
use trawl_sql::{
    Batch, Deadline, Error, Progress, Projection, ReplicaId, ReplicaOp, ReplicaSource, Scan, Schema, Spool,
    ViewId,
};

use super::jobs::unlimited;
use super::machine::TABLES;
use super::storage::{SCAN_TIME, range_of};
use super::{InjectedBug, Network};

const COPIES: u8 = 3;

impl Network {
    /// The replicated view has the lower values and the central one the higher, so that a query is covered by either, both or none.
    pub fn add_view(&mut self, peer: usize, is_central: bool) -> Result<(), String> {
        let (name, filter, mode) = match is_central {
            true => ("high", "v >= 400", Mode::Central { store: self.id(peer) }),
            false => ("low", "v < 800", Mode::Replicated { copies: COPIES }),
        };
        let (sql, schema) = (
            format!("SELECT owner, v FROM t WHERE {filter} AND v <> 100"),
            Schema::new([("any", &TABLES[..])]),
        );
        let projection = Projection::define(
            ViewId(self.requests.len() as u64),
            name,
            &sql,
            &schema,
            &Deadline::new(Duration::MAX),
        );
        let view = View { projection: Arc::new(projection.map_err(|error| error.to_string())?), sql, mode };
        self.request(peer, Request::Define(ObjectKey::view(name), ObjectDef::View(Arc::new(view))));
        Ok(())
    }

    pub fn drop_view(&mut self, peer: usize, is_central: bool) {
        self.request(
            peer,
            Request::Define(ObjectKey::view(if is_central { "high" } else { "low" }), ObjectDef::Unset),
        );
    }

    pub(super) fn run_replica_op(&mut self, peer: usize, copy: ReplicaId, op: ReplicaOp) {
        let (machine, hides) = (&self.machines[peer], self.has(InjectedBug::LaggingCopy));
        let result = machine.store.run(copy, op, |view| {
            if let Some(database) = &machine.database {
                return database
                    .scan_if_stable(&[view.scan()], &unlimited())?
                    .pop()
                    .flatten()
                    .ok_or(Error::Busy);
            }
            let (ranges, mut rows) = (view.selection().ranges(&TABLES[0].columns[1]), Rows::default());
            let hidden = machine
                .rows
                .history
                .iter()
                .filter_map(|change| change.added)
                .filter(|_| hides)
                .collect::<Vec<_>>();
            let values = machine
                .rows
                .values
                .iter()
                .filter(|value| ranges.contains(ValueRef::Integer(**value)) && !hidden.contains(value));
            values.for_each(|value| rows.push([peer as i64, *value].map(ValueRef::Integer)));
            Spool::try_from(&rows)
        });
        self.schedule(SCAN_TIME, peer, Input::Copied { copy, result, cost: SCAN_TIME }, None);
    }

    pub(super) fn scan_replicas(
        &mut self,
        peer: usize,
        scan: &Scan,
        sources: &[ReplicaSource],
    ) -> Result<Vec<Batch>, Error> {
        let (range, mut by_owner) = (range_of(scan), BTreeMap::<i64, Vec<i64>>::new());
        for ReplicaSource { owner, views, .. } in sources {
            let id = ReplicaId { view: views.iter().flatten().next().ok_or(Error::Busy)?.id, owner: *owner };
            let export = self.machines[peer]
                .store
                .export(id, None)?
                .filter(|export| export.progress.is_whole())
                .ok_or(Error::Busy)?;
            for batch in export.inserted.batches() {
                for mut row in batch?.rows.iter() {
                    if let (Some(ValueRef::Integer(owner)), Some(ValueRef::Integer(value))) =
                        (row.nth(1), row.next())
                        && range.contains(&value)
                    {
                        by_owner.entry(owner).or_default().push(value);
                    }
                }
            }
        }
        Ok(self.partial_result(scan, by_owner))
    }

    /// Every live owner's rows are current on all their targets, and nobody has a copy of what is no more.
    pub fn audit_views(&self) -> Result<(), String> {
        for (peer, node) in self.nodes() {
            let (catalog, owner) = (node.catalog(), self.id(peer));
            let is_due = |id: &ReplicaId| {
                catalog.get(id.owner).is_some() && catalog.views().any(|view| view.projection.id == id.view)
            };
            if !self.machines[peer].store.copies().is_ok_and(|copies| copies.iter().all(|(id, _)| is_due(id)))
            {
                return Err(format!("p{peer} has a copy that should have gone"));
            }
            for view in catalog.views() {
                let targets =
                    view.targets(owner, node.liveness(), |id| self.is_dialable(self.numbers[&id]), |_| true);
                let ranges = view.projection.selection().ranges(&TABLES[0].columns[1]);
                let rows = self.machines[peer]
                    .rows
                    .values
                    .iter()
                    .filter(|value| ranges.contains(ValueRef::Integer(**value)))
                    .count();
                let state = |node: &trawl_node::Node| {
                    let progress = node.views().progress(ReplicaId { view: view.projection.id, owner });
                    progress
                        .filter(Progress::is_whole)
                        .map(|progress| (progress.rows, progress.checkpoint.digest))
                };
                let own = state(node).filter(|(count, _)| *count == rows as u64);
                let mut live = targets
                    .iter()
                    .map(|id| self.numbers[id])
                    .filter(|target| self.machines[*target].is_running());
                if let Some(target) =
                    live.find(|target| own.is_none() || self.node(*target).and_then(state) != own)
                {
                    return Err(format!(
                        "p{target} lacks the latest rows of p{peer} in {}",
                        view.projection.name
                    ));
                }
            }
        }
        Ok(())
    }
}
