//! How each of the driver's requests begins.

use trawl_sql::Error;

use super::{Gather, Node, Request};
use crate::features::Features;
use crate::interface::{Effect, Gathered, Reply};
use crate::membership::{amend, announce, define, remove};
use crate::scatter::Scatter;
use crate::wire::RequestId;

impl Node {
    pub(super) fn serve(&mut self, id: RequestId, request: Request) -> Result<(), Error> {
        let Self { env, scatters, state, queries, .. } = self;
        let (features, refuse) = (&mut state.features, |why: &str| Error::Sql(why.to_owned()));
        match request {
            Request::Query { statement, goal } => {
                queries.start((env, scatters, features), id, statement, goal)
            }
            Request::Scan { scan, timeout } => {
                queries.start_scan((env, scatters, features), id, scan, timeout)
            }
            Request::Ping { fresh, timeout } => {
                queries.start_ping((env, scatters, features), id, fresh, timeout)
            }
            Request::CancelFollow(follow) => queries.cancel_follow((env, scatters, features), id, follow),
            Request::Gather(Gather { operation, targets, timeout }) => {
                scatters.start_for(env, Some(id), operation, Scatter::to(targets, timeout))
            }
            Request::Flush => {
                features.indexing.writes.wait(env, id);
                features.on_changed(env);
            }
            Request::AddIndex(index) => features.indexing.leader.add(env, scatters, id, *index),
            Request::Define(key, value) => define(env, scatters, Some(id), key, value),
            Request::Move(orders) => {
                let indexer = &mut features.indexing.indexer;
                features.balancing.with_balancer(env, indexer, |balancer, now, cells| {
                    balancer.carry_out(now, cells, orders)
                });
                let nothing = Gathered::<()>::default().map(|()| Box::new(()) as _);
                env.emit(Effect::Reply { request: id, reply: Ok(Reply::Gathered(nothing)) });
            }
            Request::Publish { shared, confirmed } => {
                let own = env.own_record().ok_or_else(|| refuse("this peer has left the network"))?;
                let record = env.revise_own_record(own.sharing(shared, confirmed.as_deref()));
                announce::<Features>(env, scatters, Some(id), record);
            }
            Request::Remove(member) => remove(env, scatters, Some(id), member)?,
            Request::Amend(amendment) => amend(env, scatters, id, amendment)?,
        }
        Ok(())
    }
}
