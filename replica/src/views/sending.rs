//! The sender's side: who gets what next, after section 5 of the paper.
//!
//! A live owner feeds its own targets. For an offline one its manager does, and any other replica feeds the
//! manager.

use std::collections::BTreeMap;
use std::time::Duration;

use trawl_model::{PeerId, Time, WallTime};
use trawl_sql::{Page, Progress, ReplicaId, ReplicaOp};

use super::local::ViewReplicas;
use super::message::{Body, HEADER_BYTES, Have, is_ahead, is_same_state};
use super::{Env, Message, ViewRateLimits};

/// How long a reply may take at first. It doubles, up to the second.
const REPLY_TIMEOUT: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(60));
/// An offline owner's rows do not change, so its replicas check on each other this many times more rarely.
pub(super) const RELAY_SLOWNESS: u32 = 6;
/// Pages leave this fraction of the credit to the small messages.
const RESERVE: f64 = 0.125;

#[derive(Default)]
pub(super) struct Replicator {
    /// For each copy that this peer feeds others from: those, in order of rank.
    links: BTreeMap<ReplicaId, Vec<Link>>,
    /// One page is prepared at a time, so that the most urgent gets the credit.
    next: Option<Next>,
    last_sequence: u32,
}

struct Next {
    copy: ReplicaId,
    to: PeerId,
    class: Class,
    /// `None` while it is being packed.
    page: Option<Page>,
}

struct Link {
    peer: PeerId,
    /// Its last reply, and this peer's wall clock when that came.
    heard: Option<(Have, WallTime)>,
    /// The message that it is yet to answer.
    awaited: Option<u32>,
    next_probe: Time,
    reply_timeout: Duration,
}

/// What a link needs, the most urgent first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Need {
    Changes,
    History,
}

/// Its need, and whether its view is replicated. The least goes first.
type Class = (Need, bool);

impl Link {
    fn progress(&self) -> Option<Progress> {
        self.heard?.0.progress
    }

    /// Whether its history has diverged from `own`'s, as after a restore of the owner's folder.
    fn has_diverged(&self, own: &Progress) -> bool {
        self.progress().is_some_and(|theirs| !is_same_state(own, &theirs) && !is_ahead(own, Some(theirs)))
    }

    fn need(&self, own: &Progress, is_owner: bool) -> Option<Need> {
        let is_wrong = is_owner && self.has_diverged(own);
        (!self.heard?.0.declines && (is_wrong || is_ahead(own, self.progress()))).then(|| {
            match self.progress() {
                Some(Progress { span, .. })
                    if span.epoch == own.span.epoch && span.applied < own.checkpoint.number =>
                {
                    Need::Changes
                }
                _ => Need::History,
            }
        })
    }

    /// Whether it has history to get, now or after its new rows.
    fn is_unfinished(&self, own: &Progress, is_owner: bool) -> bool {
        self.need(own, is_owner).is_some_and(|need| {
            need == Need::History || self.progress().is_some_and(|theirs| !theirs.is_whole())
        })
    }

    /// False once a second message in a row has gone unanswered.
    fn is_answering(&self) -> bool {
        self.reply_timeout <= 4 * REPLY_TIMEOUT.0
    }

    /// The changes that it lacks.
    fn backlog(&self, own: &Progress) -> u64 {
        match self.progress().filter(|theirs| theirs.span.epoch == own.span.epoch) {
            Some(theirs) if theirs.is_whole() => own.checkpoint.number.saturating_sub(theirs.span.applied),
            Some(theirs) => own
                .checkpoint
                .number
                .saturating_sub(theirs.span.applied)
                .saturating_add(own.rows.saturating_sub(theirs.rows).max(1)),
            None => own.rows,
        }
    }

    /// A time of this peer's by the other's wall clock, or earlier: that has run on since it was read.
    fn their_time(&self, time: WallTime) -> WallTime {
        self.heard.map_or(WallTime(0), |(have, then)| {
            WallTime(have.today.0.saturating_add(time.0).saturating_sub(then.0.saturating_add(1)))
        })
    }

    fn await_reply(&mut self, sequence: u32, env: &Env<'_>) {
        (self.awaited, self.next_probe) = (Some(sequence), env.now + self.reply_timeout + env.allowance);
        self.reply_timeout = (2 * self.reply_timeout).min(REPLY_TIMEOUT.1);
    }
}

impl Replicator {
    pub(super) fn plan(&mut self, local: &ViewReplicas, env: &Env<'_>) {
        let mut before = std::mem::take(&mut self.links);
        for (&id, _) in local.copies.iter().filter(|(id, copy)| copy.is_whole() && local.is_wanted(env, **id))
        {
            let Some(view) = local.views.get(&id.view) else { continue };
            if id.owner != env.me && (view.is_central() || !env.liveness.is_offline(id.owner)) {
                continue;
            }
            let mut targets = env.targets(view, id.owner);
            if id.owner != env.me && targets.first() != Some(&env.me) {
                targets.truncate(1);
            }
            let mut known = before.remove(&id).unwrap_or_default();
            let links = targets.into_iter().filter(|peer| *peer != env.me).map(|peer| {
                let new = Link {
                    peer,
                    heard: None,
                    awaited: None,
                    next_probe: env.now,
                    reply_timeout: REPLY_TIMEOUT.0,
                };
                known.extract_if(.., |link| link.peer == peer).next().unwrap_or(new)
            });
            self.links.insert(id, links.collect());
        }
    }

    fn link(&mut self, copy: ReplicaId, peer: PeerId) -> Option<&mut Link> {
        self.links.get_mut(&copy)?.iter_mut().find(|link| link.peer == peer)
    }

    pub(super) fn on_have(
        &mut self,
        env: &Env<'_>,
        limits: &ViewRateLimits,
        from: PeerId,
        (copy, sequence): (ReplicaId, u32),
        have: Have,
    ) {
        // Only the last message's reply counts, or each repeated one would have every page sent once more.
        if let Some(link) = self.link(copy, from).filter(|link| link.awaited == Some(sequence)) {
            let slowness = if copy.owner == env.me || have.declines { 1 } else { RELAY_SLOWNESS };
            (link.heard, link.awaited) = (Some((have, env.today)), None);
            (link.next_probe, link.reply_timeout) = (env.now + limits.heartbeat * slowness, REPLY_TIMEOUT.0);
        }
    }

    pub(super) fn on_packed(&mut self, local: &ViewReplicas, env: &Env<'_>, page: Option<Page>) {
        let Some(Next { copy, to, class, .. }) = self.next.take() else { return };
        let Some((link, own)) = self.link(copy, to).zip(local.progress(copy)) else { return };
        let Some(mut page) = page else {
            return (link.heard, link.next_probe) = (None, env.now + REPLY_TIMEOUT.1 / 6);
        };
        if let Some(checkpoint) = &mut page.checkpoint {
            let is_latest = (page.to.epoch, checkpoint.number, checkpoint.digest)
                == (own.span.epoch, own.checkpoint.number, own.checkpoint.digest);
            checkpoint.as_of = link.their_time(if is_latest {
                checkpoint.as_of.max(own.checkpoint.as_of)
            } else {
                checkpoint.as_of
            });
        }
        page.is_correction = copy.owner == env.me && link.has_diverged(&own);
        self.next = Some(Next { copy, to, class, page: Some(page) });
    }

    pub(super) fn advance(&mut self, local: &mut ViewReplicas, env: &Env<'_>, limits: &ViewRateLimits) {
        self.probe(local, env, limits);
        if let Some(Next { copy, to, class, page: Some(page) }) =
            self.next.take_if(|next| next.page.is_some())
        {
            self.last_sequence = self.last_sequence.wrapping_add(1);
            let sequence = self.last_sequence;
            let Some(link) = self.link(copy, to) else { return local.outbound.stop_saving() };
            match local.send(env.now, to, Message { copy, sequence, body: Body::Page(Box::new(page)) }) {
                Ok(()) => link.await_reply(sequence, env),
                // A large row may wait long for its credit, and must not keep back what is more urgent.
                Err(Message { body: Body::Page(page), .. })
                    if self.most_urgent(local, env).is_none_or(|(urgent, ..)| urgent >= class) =>
                {
                    self.next = Some(Next { copy, to, class, page: Some(*page) })
                }
                Err(_) => local.outbound.stop_saving(),
            }
        }
        let room = local.outbound.credit(env.now) * (1.0 - RESERVE) - HEADER_BYTES as f64;
        if self.next.is_none()
            && room >= HEADER_BYTES as f64
            && let Some((class, copy, link, own)) = self.most_urgent(local, env)
        {
            let from = link.progress().filter(|_| !link.has_diverged(&own)).map(|theirs| theirs.span);
            local.ops.push((copy, ReplicaOp::Pack { from, room: (room as usize).min(limits.page_bytes) }));
            self.next = Some(Next { copy, to: link.peer, class, page: None });
        }
    }

    fn probe(&mut self, local: &mut ViewReplicas, env: &Env<'_>, limits: &ViewRateLimits) {
        for (&copy, links) in &mut self.links {
            for link in links.iter_mut().filter(|link| env.now >= link.next_probe) {
                let Some(mut own) = local.progress(copy) else { break };
                // One that is only waiting for this peer's credit has nothing new to say.
                if link.awaited.is_none() && link.need(&own, copy.owner == env.me).is_some() {
                    link.next_probe = env.now + limits.heartbeat;
                    continue;
                }
                own.checkpoint.as_of = link.their_time(own.checkpoint.as_of);
                self.last_sequence = self.last_sequence.wrapping_add(1);
                if local
                    .send(
                        env.now,
                        link.peer,
                        Message { copy, sequence: self.last_sequence, body: Body::Probe(own) },
                    )
                    .is_err()
                {
                    return;
                }
                link.await_reply(self.last_sequence, env);
            }
        }
    }

    /// New rows before history; within each, central views first; then the least available object; then its first target.
    fn most_urgent(
        &self,
        local: &ViewReplicas,
        env: &Env<'_>,
    ) -> Option<(Class, ReplicaId, &Link, Progress)> {
        let candidates = self.links.iter().filter_map(|(&copy, links)| {
            let (own, view) =
                (local.progress(copy).filter(Progress::is_whole)?, local.views.get(&copy.view)?);
            let needs =
                || links.iter().filter_map(|link| Some((link.need(&own, copy.owner == env.me)?, link)));
            // One copy is made whole before the next is begun. Each begun one takes its part of the new
            // rows, and under a tight cap none would ever be finished.
            let unfinished = |link: &&Link| {
                link.is_answering()
                    && link.heard.is_none_or(|(have, _)| {
                        !have.declines && link.is_unfinished(&own, copy.owner == env.me)
                    })
            };
            let history = links
                .iter()
                .find(unfinished)
                .and_then(|link| Some((link.need(&own, copy.owner == env.me)?, link)));
            let mut due = needs().filter(|(need, _)| *need == Need::Changes).chain(history);
            let (need, link) = due.find(|(_, link)| link.awaited.is_none())?;
            let fraction = |link: &Link| {
                u128::from(own.rows.saturating_sub(link.backlog(&own))) * 1_000_000
                    / u128::from(own.rows.max(1))
            };
            let mut availability: Vec<u128> = links.iter().map(fraction).collect();
            availability.sort_by(|a, b| b.cmp(a));
            let class = (need, !view.is_central());
            Some(((class, availability), (class, copy, link, own)))
        });
        candidates.min_by(|(a, _), (b, _)| a.cmp(b)).map(|(_, found)| found)
    }

    /// Whether every target with a whole copy has this checkpoint.
    pub(super) fn has_delivered(&self, copy: ReplicaId, checkpoint: u64) -> bool {
        let has_it = |link: &Link| {
            link.heard.is_some()
                && link
                    .progress()
                    .is_none_or(|theirs| !theirs.is_whole() || theirs.checkpoint.number >= checkpoint)
        };
        self.links.get(&copy).into_iter().flatten().all(has_it)
    }

    /// The changes that a copy's targets lack, together.
    pub(super) fn backlog(&self, copy: ReplicaId, own: &Progress) -> u64 {
        self.links.get(&copy).into_iter().flatten().fold(0, |sum, link| sum.saturating_add(link.backlog(own)))
    }
}
