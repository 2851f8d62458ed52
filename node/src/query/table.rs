//! Every query that this peer coordinates.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use trawl_index::PruneResult;
use trawl_sql::{Error, Scan};

use super::context::{Ctx, Inbox};
use super::coordinator::{Conclusion, Coordinator, Goal};
use super::follow::Follow;
use super::stage::Reach;
use crate::env::Env;
use crate::features::Features;
use crate::features::follows::AnnounceFollows;
use crate::interface::{Effect, FollowCheckpoint, Output, Reply, Statement};
use crate::scatter::{Scatters, Ticket};
use crate::wire::{JobId, QueryId, RequestId};

/// The rest of the node.
type Parts<'a> = (&'a mut Env, &'a mut Scatters, &'a mut Features);

#[derive(Default)]
pub(crate) struct Queries {
    running: BTreeMap<QueryId, Running>,
    /// Announcements of this peer's followed queries, each with the client that waits for it and the query that it is about.
    announcing: Vec<(Ticket<AnnounceFollows>, Option<RequestId>, u64)>,
    /// The list from this peer's last run has been compared with its followed queries.
    has_published: bool,
}

struct Running {
    client: Option<RequestId>,
    inbox: Inbox,
    machine: Machine,
}

enum Machine {
    Query(Box<Coordinator>),
    Follow(Box<Follow>),
}

impl Queries {
    pub(crate) fn resume_follow(&mut self, env: &mut Env, id: u64, checkpoint: FollowCheckpoint) {
        let machine = Machine::Follow(Box::new(Follow::new(id, Arc::new(checkpoint), env.now)));
        self.running.insert(env.new_query(), Running { client: None, inbox: Inbox::default(), machine });
    }

    pub(crate) fn start(
        &mut self,
        parts: Parts<'_>,
        client: RequestId,
        statement: Arc<Statement>,
        goal: Goal,
    ) {
        self.start_with(parts, client, |ctx| Coordinator::for_statement(ctx, statement, goal));
    }

    pub(crate) fn start_scan(
        &mut self,
        parts: Parts<'_>,
        client: RequestId,
        scan: Arc<Scan>,
        timeout: Duration,
    ) {
        self.start_with(parts, client, |ctx| Coordinator::for_scan(ctx, scan, Reach::Current, timeout));
    }

    pub(crate) fn start_ping(
        &mut self,
        parts: Parts<'_>,
        client: RequestId,
        is_fresh: bool,
        timeout: Duration,
    ) {
        self.start_with(parts, client, |ctx| {
            Coordinator::for_scan(ctx, Arc::default(), Reach::Ping { is_fresh }, timeout)
        });
    }

    fn start_with(
        &mut self,
        (env, scatters, features): Parts<'_>,
        client: RequestId,
        begin: impl FnOnce(&mut Ctx<'_>) -> Coordinator,
    ) {
        let (query, mut inbox) = (env.new_query(), Inbox::default());
        let machine =
            Machine::Query(Box::new(begin(&mut Ctx { env, scatters, features, query, inbox: &mut inbox })));
        self.running.insert(query, Running { client: Some(client), inbox, machine });
        self.advance((env, scatters, features), query);
    }

    pub(crate) fn on_done(
        &mut self,
        parts: Parts<'_>,
        query: QueryId,
        job: JobId,
        result: Result<Output, Error>,
    ) {
        if let Some(output) =
            self.running.get_mut(&query).and_then(|running| running.inbox.jobs.get_mut(&job))
        {
            *output = Some(result);
            self.advance(parts, query);
        }
    }

    pub(crate) fn on_pruned(&mut self, parts: Parts<'_>, query: QueryId, result: PruneResult) {
        self.running.entry(query).and_modify(|running| running.inbox.pruned = Some(result));
        self.advance(parts, query);
    }

    /// A scatter has finished. Says whether it was for one of these queries.
    pub(crate) fn on_gathered(&mut self, (env, scatters, features): Parts<'_>, query: QueryId) -> bool {
        if self.running.contains_key(&query) {
            self.advance((env, scatters, features), query);
            return true;
        }
        for (_, client, id) in self.announcing.extract_if(.., |(ticket, ..)| scatters.take(ticket).is_some())
        {
            reply(env, client, Ok(Reply::Followed(id)));
        }
        false
    }

    pub(crate) fn tick(&mut self, (env, scatters, features): Parts<'_>) {
        if !std::mem::replace(&mut self.has_published, true) {
            self.publish((env, scatters, features), None, 0);
        }
        for query in self.follows().map(|(query, _)| query).collect::<Vec<_>>() {
            self.advance((env, scatters, features), query);
        }
    }

    pub(crate) fn cancel(&mut self, parts: Parts<'_>, request: RequestId) {
        let Some((&query, running)) =
            self.running.iter_mut().find(|(_, running)| running.client == Some(request))
        else {
            return;
        };
        running.client = None;
        if !matches!(&running.machine, Machine::Query(coordinator) if coordinator.is_committed()) {
            self.end(parts, query);
        }
    }

    pub(crate) fn cancel_follow(&mut self, (env, scatters, features): Parts<'_>, client: RequestId, id: u64) {
        let query = self.follows().find(|(_, follow)| follow.id == id).map(|(query, _)| query);
        query.into_iter().for_each(|query| self.end((env, scatters, features), query));
        self.publish((env, scatters, features), Some(client), id);
    }

    fn follows(&self) -> impl Iterator<Item = (QueryId, &Follow)> {
        self.running.iter().filter_map(|(query, running)| match &running.machine {
            Machine::Follow(follow) => Some((*query, &**follow)),
            Machine::Query(_) => None,
        })
    }

    fn advance(&mut self, (env, scatters, features): Parts<'_>, query: QueryId) {
        let Some(Running { client, inbox, machine }) = self.running.get_mut(&query) else { return };
        let ctx = &mut Ctx { env, scatters, features, query, inbox };
        match machine {
            Machine::Query(coordinator) => match coordinator.poll(ctx) {
                Poll::Pending => {}
                Poll::Ready(Ok(Conclusion::Followed(follow))) => {
                    let (client, id) = (client.take(), follow.id);
                    *machine = Machine::Follow(follow);
                    env.emit(Effect::Release(query));
                    self.advance((env, scatters, features), query);
                    self.publish((env, scatters, features), client, id);
                }
                Poll::Ready(Ok(Conclusion::Answer(answer))) => {
                    reply(env, *client, Ok(Reply::Answer(answer)));
                    self.end((env, scatters, features), query);
                }
                Poll::Ready(Err(error)) => {
                    reply(env, *client, Err(error));
                    self.end((env, scatters, features), query);
                }
            },
            Machine::Follow(follow) => {
                let (id, number, has_ended) = (follow.id, follow.number(), follow.poll(ctx).is_ready());
                let has_changed = has_ended || follow.number() != number;
                if has_ended {
                    self.end((env, scatters, features), query);
                }
                if has_changed {
                    self.publish((env, scatters, features), None, id);
                }
            }
        }
    }

    /// Stops all its work, here and on other peers.
    fn end(&mut self, (env, scatters, features): Parts<'_>, query: QueryId) {
        if let Some(Running { mut inbox, machine, .. }) = self.running.remove(&query) {
            if let Machine::Query(mut coordinator) = machine {
                coordinator.release(&mut Ctx { env, scatters, features, query, inbox: &mut inbox });
            }
            env.effects.extend(inbox.jobs.into_keys().map(Effect::Abandon));
        }
        features.indexing.cancel(query);
        scatters.cancel_query(env, query);
        env.emit(Effect::Release(query));
    }

    /// Tells the network which followed queries are waiting, and then the client that this is so for the one with this id.
    fn publish(&mut self, (env, scatters, features): Parts<'_>, client: Option<RequestId>, id: u64) {
        let specs = self.follows().filter_map(|(_, follow)| follow.spec()).collect();
        match features.follows.publish(env, scatters, specs) {
            Some(ticket) => self.announcing.push((ticket, client, id)),
            None => reply(env, client, Ok(Reply::Followed(id))),
        }
    }
}

fn reply(env: &mut Env, client: Option<RequestId>, reply: Result<Reply, Error>) {
    env.effects.extend(client.map(|request| Effect::Reply { request, reply }));
}
