//! Where each kind of message goes.

use trawl_model::PeerId;

use super::Node;
use super::messages::OverlayMessage;
use super::operations::OPERATIONS;
use crate::catalog::{CatalogDelta, CompareCatalog, Requester};
use crate::env::Routed;
use crate::features::Features;
use crate::features::follows::{PullFollows, PushFollows};
use crate::membership::{
    Announce, AnnounceEntries, JoinReply, JoinRequest, Removed, absorb_delta, answer_comparison,
    consider_join,
};
use crate::scatter::{CancelBranch, DiscardSpill, GatherReply, Operation, ScatterRequest};
use crate::wire::{Envelope, Message};

/// Messages that wait for a returning peer to catch up, and their bytes. Further ones are lost.
const MAX_DEFERRED: (usize, usize) = (1024, 16 << 20);

impl Node {
    pub(super) fn on_message(&mut self, from: PeerId, bytes: Vec<u8>) {
        let envelope = Envelope::open(&bytes).ok();
        if self.startup.is_catching_up() && envelope.as_ref().is_some_and(|it| !is_for_catching_up(it)) {
            let size = self.deferred.iter().fold(bytes.len(), |size, (_, other)| size + other.len());
            if self.deferred.len() < MAX_DEFERRED.0 && size <= MAX_DEFERRED.1 {
                self.deferred.push_back((from, bytes));
            }
        } else if envelope.and_then(|envelope| self.receive(from, envelope)).is_none() {
            self.malformed_messages += 1;
        }
    }

    /// A malformed one is dropped.
    fn receive(&mut self, from: PeerId, envelope: Envelope<'_>) -> Option<()> {
        let Self { env, scatters, state, startup, .. } = self;
        let features = &mut state.features;
        if envelope.is::<GatherReply>() {
            // Even from a removed member: its rows are either wholly in or out.
            scatters.on_reply(env, from, envelope.body()?, envelope.size);
        } else if envelope.is::<Removed>() {
            env.learn_entries(&envelope.body::<Removed>()?.0);
        } else if env.catalog.is_shut_out(from) {
            Removed::send(env, from);
        } else if envelope.is::<ScatterRequest>() {
            let (request, header): (ScatterRequest, _) = (envelope.body()?, envelope.header?);
            if is_announcement(&request) || !env.catalog.is_shut_out(header.query.origin) {
                scatters.on_request(env, &OPERATIONS, from, header, request, envelope.size);
            }
        } else if envelope.is::<OverlayMessage>() {
            self.on_overlay_message(from, envelope.body()?);
        } else if envelope.is::<Routed>() {
            self.on_routed(envelope.body()?)?;
        } else if envelope.is::<trawl_index::Message>() {
            let message = envelope.body()?;
            features.indexing.receive(env, scatters, from, envelope.header, message, envelope.size);
        } else if envelope.is::<trawl_replica::Message>() {
            env.refresh_ring();
            features.replication.replicas.receive(from, envelope.body()?, &env.liveness);
        } else if envelope.is::<trawl_replica::views::Message>() {
            let message = envelope.body()?;
            features.replication.with_views(env, |views, env| views.receive(env, from, message));
        } else if envelope.is::<trawl_placement::Message>() {
            features.balancing.receive(env, &mut features.indexing.indexer, from, envelope.body()?);
        } else if envelope.is::<CancelBranch>() {
            scatters.on_cancel(env, from, envelope.body()?);
        } else if envelope.is::<DiscardSpill>() {
            scatters.on_discard(env, from, envelope.body()?);
        } else if envelope.is::<CompareCatalog>() {
            answer_comparison(env, from, envelope.body()?);
        } else if envelope.is::<CatalogDelta>() {
            self.on_catalog_delta(from, envelope.body()?);
        } else if envelope.is::<JoinRequest>() {
            consider_join(env, from, envelope.body()?);
        } else if envelope.is::<JoinReply>() {
            startup.on_join_reply(env, from, envelope.body()?);
        } else if envelope.is::<PullFollows>() {
            features.follows.on_pull(env, from, envelope.body()?);
        } else if envelope.is::<PushFollows>() {
            features.follows.on_push(env, envelope.body()?);
        } else if !envelope.is_answer_to_unknown() {
            env.send(from, &envelope.unsupported());
        }
        Some(())
    }

    fn on_routed(&mut self, routed: Routed) -> Option<()> {
        let Some((origin, bytes)) = self.env.on_routed(routed) else { return Some(()) };
        let envelope = Envelope::open(&bytes).ok()?;
        // The others say something about the link that they came over.
        let may_be_routed = envelope.is::<trawl_index::Message>()
            || envelope.is::<trawl_replica::views::Message>()
            || envelope.is::<DiscardSpill>();
        may_be_routed.then(|| self.receive(origin, envelope))?
    }

    fn on_overlay_message(
        &mut self,
        from: PeerId,
        OverlayMessage { message, catalog_digest, follows_digest, sample, load }: OverlayMessage,
    ) {
        let (env, features) = (&mut self.env, &mut self.state.features);
        load.iter().for_each(|load| features.balancing.balancer.hear(env.now, load));
        env.overlay.receive(from, message);
        if let Some(sample) = sample.filter(|_| env.is_neighbour(from)) {
            env.sampler.receive(env.now, from, sample);
        }
        self.repair.observe(env.catalog.digests().all(), from, catalog_digest);
        features.follows.on_digest(from, follows_digest);
    }

    fn on_catalog_delta(&mut self, from: PeerId, delta: CatalogDelta) {
        let Self { env, scatters, state, startup, .. } = self;
        let Some(comparison) = absorb_delta(env, from, delta) else { return };
        match comparison.requester {
            Requester::Startup => {
                // It may be online only briefly, and a followed query may await it.
                state.features.follows.pull(env, from);
                startup.on_compared(env, scatters, from, comparison.is_in_overlay);
            }
            Requester::Scatter(id) => scatters.on_compared(env, id, from),
            Requester::Repair => {}
        }
    }
}

/// Those prove themselves, and may be the first news of their origin, or the last.
fn is_announcement(request: &ScatterRequest) -> bool {
    [Announce::<Features>::KIND, AnnounceEntries::KIND].contains(&request.kind())
}

fn is_for_catching_up(envelope: &Envelope<'_>) -> bool {
    envelope.is::<CompareCatalog>()
        || envelope.is::<CatalogDelta>()
        || envelope.is::<Removed>()
        || envelope.is::<OverlayMessage>()
        || envelope.is::<GatherReply>()
        || envelope.body().is_some_and(|request| is_announcement(&request))
}

/// Whether it carries an owner's entries straight to a holder.
pub fn is_publication(message: &Message) -> bool {
    let body = Envelope::open(&message.bytes).ok().and_then(|envelope| envelope.body());
    matches!(body, Some(trawl_index::Message::Updates(_) | trawl_index::Message::Changes(_)))
}

/// How many cells it confirms as moved.
pub fn confirmed_moves(message: &Message) -> usize {
    let body =
        Envelope::open(&message.bytes).ok().and_then(|envelope| envelope.body::<trawl_placement::Message>());
    body.map_or(0, |body| body.moves())
}
