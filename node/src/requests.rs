//! How each of the driver's requests begins.

use std::sync::Arc;

use trawl_index::PruneResult;

use crate::context::Context;
use crate::fanout::{ANNOUNCE_TIMEOUT, Origin, Task};
use crate::message::Body;
use crate::{Audience, MemberRecord, Node, Outcome, Request, RequestId, indexing};

impl Node {
    pub(crate) fn serve(&mut self, id: RequestId, request: Request) {
        let (context, origin) = (&mut self.context, Origin::Client(id));
        if let Request::Scan { scan, audience: Audience::Live | Audience::Everyone, .. } = &request {
            context.replicas.note_query(scan);
        }
        match request {
            Request::Views { task, peers, timeout } => {
                let audience = peers.map_or(Audience::Live, |owners| Audience::Awaited { owners, number: 0 });
                self.fanouts.start(context, origin, Task::Views(task), timeout, audience, None)
            }
            Request::Scan { scan, timeout, audience: Audience::Live } => {
                self.indexing.searches.start(context, &mut self.fanouts, id, (scan, true), timeout)
            }
            Request::Explain { scan, timeout } => {
                self.indexing.searches.start(context, &mut self.fanouts, id, (scan, false), timeout)
            }
            Request::Flush => self.indexing.writes.wait(context, id),
            Request::AddIndex(index) => self.indexing.keeper.add(context, &mut self.fanouts, id, *index),
            Request::Define(subject, meaning) => {
                indexing::define(context, &mut self.fanouts, origin, subject, meaning)
            }
            Request::Loads => {
                self.fanouts.start(context, origin, Task::Loads, ANNOUNCE_TIMEOUT, Audience::Live, None)
            }
            Request::Move(orders) => {
                context.with_balancer(|balancer, now, shelves| balancer.carry_out(now, shelves, orders));
                context.reply(id, Ok(Outcome::default()));
            }
            Request::Census => {
                self.fanouts.start(context, origin, Task::Census, ANNOUNCE_TIMEOUT, Audience::Live, None)
            }
            Request::Scan { scan, timeout, audience } => {
                self.fanouts.query(context, id, scan, timeout, audience, PruneResult::default())
            }
            Request::Work { worker, job, timeout } => {
                self.fanouts.employ(context, origin, worker, job, timeout)
            }
            Request::Locate { region, timeout } => {
                self.fanouts.visit(context, origin, Task::Locate, region, timeout)
            }
            Request::Publish { shared, confirmed } => {
                self.revise(id, |own| own.sharing(shared, confirmed.as_deref()))
            }
            Request::Follow(follows) => self.revise(id, |own| MemberRecord { follows, ..own }),
            Request::Remove(owner) => {
                let Some(tombstone) = context.catalog.record(owner).map(|entry| Arc::new(entry.tombstone()))
                else {
                    return refuse(context, id, "there is no such owner");
                };
                context.record(Arc::clone(&tombstone));
                if owner != context.me {
                    context.send(owner, Body::Removed);
                }
                self.fanouts.announce(context, origin, tombstone, None);
            }
        }
    }

    fn revise(&mut self, request: RequestId, change: impl FnOnce(MemberRecord) -> MemberRecord) {
        let Some(own) = self.context.own_entry() else {
            return refuse(&mut self.context, request, "this peer has left the network");
        };
        let entry = self.context.revise_own_entry(change(MemberRecord::clone(&own)));
        self.fanouts.announce(&mut self.context, Origin::Client(request), entry, None);
    }
}

fn refuse(context: &mut Context, request: RequestId, why: &str) {
    context.reply(request, Err(trawl_sql::Error::Sql(why.to_owned())));
}
