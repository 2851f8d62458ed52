//! The replica's side: taking in pages, and replying when it is ready for more.

use std::collections::VecDeque;

use trawl_model::{PeerId, Time};
use trawl_sql::{ReplicaId, ReplicaOp};

use super::bucket::TokenBucket;
use super::local::{CopyState, ViewReplicas};
use super::message::{Body, Have, is_ahead, is_same_state};
use super::{Env, Message, ViewRateLimits};

/// Beyond this many, senders are ignored and will try again.
const MAX_WAITING: usize = 1 << 16;
/// Pages in memory, waiting to be written.
const MAX_WRITING: usize = 64;

pub(super) struct Replies {
    /// A central store keeps to its cap by holding back its replies.
    inbound: TokenBucket,
    writing: Vec<Reply>,
    central: VecDeque<Reply>,
    others: VecDeque<Reply>,
}

struct Reply {
    to: PeerId,
    copy: ReplicaId,
    sequence: u32,
    is_central: bool,
}

impl Replies {
    pub(super) fn new(inbound: TokenBucket) -> Self {
        Self { inbound, writing: Vec::new(), central: VecDeque::new(), others: VecDeque::new() }
    }

    pub(super) fn receive(
        &mut self,
        local: &mut ViewReplicas,
        env: &Env<'_>,
        limits: &ViewRateLimits,
        from: PeerId,
        message: Message,
    ) {
        // If the view or the owner is not known here yet, the sender will try again.
        let Some(schema) = local.schema(env, message.copy).filter(|_| message.copy.owner != env.me) else {
            return;
        };
        let reply = Reply {
            to: from,
            copy: message.copy,
            sequence: message.sequence,
            is_central: schema.is_published,
        };
        if reply.is_central {
            self.inbound.charge(env.now, message.bytes());
        }
        let copy = local.copies.entry(reply.copy).or_default();
        copy.sender.take_if(|(_, last)| env.now.since(*last) > limits.heartbeat);
        let is_welcome = !declines(copy, &reply, env.now);
        match message.body {
            Body::Probe(theirs) => {
                if let Some(own) = copy.progress.as_mut().filter(|own| is_same_state(own, &theirs)) {
                    own.checkpoint.as_of = own.checkpoint.as_of.max(theirs.checkpoint.as_of.min(env.today));
                }
                if is_welcome && is_ahead(&theirs, copy.progress) {
                    copy.sender = Some((from, env.now));
                }
            }
            Body::Page(mut page) => {
                let own = copy.progress.map(|progress| progress.span);
                // A repeated first page must not undo what has followed it.
                let may_restart = own.is_none_or(|own| {
                    (own.epoch, own.applied) < (page.to.epoch, page.to.applied)
                        || (from == reply.copy.owner && own.epoch != page.to.epoch)
                });
                let fits = page.from.map_or(may_restart || page.is_correction, |from| own == Some(from));
                page.checkpoint
                    .iter_mut()
                    .for_each(|checkpoint| checkpoint.as_of = checkpoint.as_of.min(env.today));
                if is_welcome && fits && self.writing.len() < MAX_WRITING {
                    copy.sender = Some((from, env.now));
                    if local.submit(reply.copy, ReplicaOp::Apply(schema, *page)) {
                        return self.writing.push(reply);
                    }
                }
            }
            Body::Have(_) => return,
        }
        self.queue(reply);
    }

    fn queue(&mut self, reply: Reply) {
        let is_same = |other: &&mut Reply| (other.to, other.copy) == (reply.to, reply.copy);
        let queue = if reply.is_central { &mut self.central } else { &mut self.others };
        if let Some(earlier) = self.writing.iter_mut().chain(queue.iter_mut()).find(is_same) {
            earlier.sequence = reply.sequence;
        } else if queue.len() < MAX_WAITING {
            queue.push_back(reply);
        }
    }

    pub(super) fn advance(&mut self, local: &mut ViewReplicas, env: &Env<'_>) {
        let is_written = |reply: &mut Reply| local.copies.get(&reply.copy).is_none_or(|copy| !copy.is_busy);
        for reply in self.writing.extract_if(.., is_written).collect::<Vec<_>>() {
            self.queue(reply);
        }
        while self.others.pop_front_if(|reply| send(local, env, reply)).is_some() {}
        // Each reply brings another page, so few go at a time.
        let invited = if self.inbound.credit(env.now) >= 0.0 { MAX_WRITING / 2 } else { 0 };
        for _ in 0..invited.min(self.central.len()) {
            self.central.pop_front_if(|reply| send(local, env, reply));
        }
    }
}

/// The owner itself comes before any other sender.
fn declines(copy: &CopyState, reply: &Reply, now: Time) -> bool {
    copy.is_backing_off(now)
        || (reply.to != reply.copy.owner && copy.sender.is_some_and(|(sender, _)| sender != reply.to))
}

/// Says whether it is done with.
fn send(local: &mut ViewReplicas, env: &Env<'_>, reply: &Reply) -> bool {
    let Some(copy) = local.copies.get(&reply.copy) else { return true };
    let have = Have { progress: copy.progress, today: env.today, declines: declines(copy, reply, env.now) };
    local
        .send(
            env.now,
            reply.to,
            Message { copy: reply.copy, sequence: reply.sequence, body: Body::Have(have) },
        )
        .is_ok()
}
