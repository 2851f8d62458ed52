//! What each kind of task means for a peer that it reaches.

use std::sync::Arc;

use trawl_index::IndexGossip;

use super::harvest::{Gleanings, Harvest, Reason};
use super::tree::Tree;
use super::wire::Task;
use crate::Effect;
use crate::context::{Context, Notice};

/// Returns this peer's part of the harvest, or `None` if the driver has been given work for it.
pub(super) fn begin(context: &mut Context, tree: &mut Tree) -> Option<Harvest> {
    let (job, budget, mut own) = (tree.id, tree.deadline.since(context.now), Harvest::default());
    match &tree.task {
        Task::Scan(scan) => {
            let managed = context.replicas.managed(&context.liveness);
            tree.harvest.estimates.extend(
                managed.filter_map(|owner| Some((owner, context.estimate(owner, scan.selections())?))),
            );
            context.notices.extend(context.is_keeper().then(|| Notice::Scanned(Arc::clone(scan))));
            context.emit(Effect::Scan { job, scan: Arc::clone(scan), budget, lot: tree.lot });
            return None;
        }
        Task::Work(work) => {
            context.emit(Effect::Work { job, work: Arc::clone(work), budget });
            return None;
        }
        Task::Views(task) => {
            match task.begin(context, job, budget, tree.digest == context.catalog.digest()) {
                Some((report, None)) => own = report.into(),
                Some((report, Some(work))) => {
                    tree.withheld = Harvest::from(report).gleanings;
                    context.emit(work);
                    return None;
                }
                None => own.failed.push((context.me, Reason::Busy)),
            }
        }
        Task::Sample(index) => {
            context.indexer.note_sampled(index.id);
            context.emit(Effect::Sample {
                job,
                index: Arc::clone(index),
                owners: context.catalog.len(),
                budget,
            });
            return None;
        }
        Task::Announce(entry, retraction) => {
            if !entry.is_tombstone() {
                context.liveness.note_return(entry.id, context.now);
            }
            context.learn(Arc::clone(entry));
            context.hear(retraction.as_slice());
        }
        Task::Define(definition) => context.define(Arc::clone(definition)),
        Task::Warn(invalidations) => context.hear(invalidations),
        Task::Locate => {
            own.holdings.extend(context.overlay.region().map(|region| (context.me, region)));
            own.gleanings.get_or_insert_default().shapes.push((context.me, context.overlay.shape()));
        }
        Task::Call(holder, call) => {
            let updates = context.with_indexer(|indexer, world| indexer.answer_pull(world, *holder, call));
            own.gleanings = Some(Box::new(Gleanings { updates, ..Gleanings::default() }));
        }
        Task::Census => own.gleanings = context.bulletin(None).map(carrying),
        Task::Loads => {
            let host = context.with_balancer(|balancer, now, shelves| balancer.host(now, shelves));
            own.gleanings.get_or_insert_default().hosts.push(host);
        }
        Task::RollCall(calling) => {
            context.notices.push_back(Notice::RollCall(Arc::clone(calling)));
            // So a holder that is believed has the same tables and indexes as every owner that it speaks for.
            let bulletin = if tree.digest == context.catalog.digest() {
                context.bulletin(calling.last.as_ref().map(|last| &last.absent))
            } else {
                Some(IndexGossip::void())
            };
            own.gleanings = bulletin.map(carrying);
            own.gleanings.iter_mut().for_each(|gleanings| gleanings.levels = context.balancer.levels());
            if context.unscattered > 0 {
                own.gleanings.get_or_insert_default().queries = std::mem::take(&mut context.unscattered);
            }
        }
    }
    Some(own)
}

fn carrying(bulletin: IndexGossip) -> Box<Gleanings> {
    Box::new(Gleanings { bulletin, ..Gleanings::default() })
}
