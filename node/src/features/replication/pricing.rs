//! What owners are asked in order to price views that do not exist yet.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use trawl_replica::views::{PriceRequest, Prices, Profiles, Upkeep};
use trawl_sql::{Projection, Size, Workload};

use super::Replication;
use crate::env::Env;
use crate::interface::{Output, Work};
use crate::scatter::{Call, Execute, Operation, Step};
use crate::wire::Kind;

/// When each owner is usually online.
#[derive(Serialize, Deserialize)]
pub struct CollectProfiles;

/// What owners' clients have been reading.
#[derive(Serialize, Deserialize)]
pub struct CollectWorkload;

/// The origin stands for the store of every central view.
#[derive(Serialize, Deserialize)]
pub struct PriceViews(pub PriceRequest);

impl Operation for CollectProfiles {
    const KIND: Kind = Kind(34);
    type Partial = Profiles;

    fn merge(into: &mut Profiles, other: Profiles) {
        into.extend(other);
    }
}

impl Execute for CollectProfiles {
    type State<'a> = &'a mut Replication;

    fn execute(&self, replication: &mut Replication, env: &mut Env, _: Call) -> Step<Profiles> {
        Step::Done(PriceRequest::profiles_at(env.me, &replication.replicas, &env.liveness, env.wall_time()))
    }
}

impl Operation for CollectWorkload {
    const KIND: Kind = Kind(35);
    type Partial = Workload;

    fn merge(into: &mut Workload, other: Workload) {
        into.merge(other);
    }
}

impl Execute for CollectWorkload {
    type State<'a> = &'a mut Replication;

    fn execute(&self, replication: &mut Replication, env: &mut Env, _: Call) -> Step<Workload> {
        Step::Done(replication.replicas.workload(&env.liveness))
    }
}

impl Operation for PriceViews {
    const KIND: Kind = Kind(36);
    type Partial = Prices;

    fn merge(into: &mut Prices, other: Prices) {
        into.merge(other);
    }
}

impl Execute for PriceViews {
    type State<'a> = &'a mut Replication;

    fn execute(&self, _: &mut Replication, env: &mut Env, call: Call) -> Step<Prices> {
        let views = self.0.views.iter().take(PriceRequest::MAX_VIEWS).map(|view| &**view);
        Step::Wait(Work::Scan(Arc::new(Projection::sizing(views)), call.audience(env)), Prices::default())
    }

    fn resume(
        &self,
        replication: &mut Replication,
        env: &mut Env,
        call: Call,
        own: &mut Prices,
        output: Output,
    ) -> Option<Output> {
        // No copy is made of rows that are only partly granted.
        let output = if matches!(output, Output::Filtered(_)) { Output::Denied } else { output };
        let Output::Rows(batches) = output else { return Some(output) };
        let sizes: Vec<Size> =
            (0..self.0.views.len().min(PriceRequest::MAX_VIEWS)).map(|at| Size::of(at, &batches)).collect();
        let upkeep =
            Upkeep::new(replication.views.limits(), Some(env.me).filter(|me| *me == call.query.origin));
        *own = self.0.answer(env.me, &replication.replicas, &env.liveness, env.wall_time(), &sizes, upkeep);
        None
    }
}
