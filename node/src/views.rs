//! The questions about views that travel in fan-outs, and each peer's part in them.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use trawl_model::PeerId;
use trawl_replica::views::{Accounts, Offer, Prices, Profiles, Question, Upkeep};
use trawl_sql::{Batch, Projection, ReplicaId, ReplicaSource, Scan, Size, Workload};

use crate::context::Context;
use crate::{Effect, JobId};

#[derive(Debug, Serialize, Deserialize)]
pub enum ViewTask {
    /// Say for which of these owners your copies can run the scan.
    Offer {
        scan: Arc<Scan>,
        owners: Vec<PeerId>,
    },
    /// Run it for all of them, or fail. The offers say how old the copies are.
    StandIn {
        scan: Arc<Scan>,
        owners: Vec<PeerId>,
    },
    Profiles,
    Price(Question),
    Workload,
    Accounts,
}

/// The answers, each empty unless it was asked for.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ViewReport {
    pub offers: Vec<Offer>,
    pub profiles: Profiles,
    pub prices: Prices,
    pub workload: Workload,
    pub accounts: Accounts,
}

impl ViewReport {
    pub(crate) fn merge(&mut self, other: Self) {
        self.offers.extend(other.offers);
        self.profiles.extend(other.profiles);
        self.prices.merge(other.prices);
        self.workload.merge(other.workload);
        self.accounts.merge(other.accounts);
    }
}

impl ViewTask {
    /// What this peer has to say, and the work that the driver must do first. `None` if it cannot do as asked.
    /// `agrees` says whether it has the asker's catalog.
    pub(crate) fn begin(
        &self,
        context: &mut Context,
        job: JobId,
        budget: Duration,
        agrees: bool,
    ) -> Option<(ViewReport, Option<Effect>)> {
        let (mut report, mut work) = (ViewReport::default(), None);
        match self {
            // It might not know of a table that the owner has.
            Self::Offer { .. } | Self::StandIn { .. } if !agrees => return None,
            Self::Offer { scan, owners } | Self::StandIn { scan, owners } => {
                let roles: Vec<ReplicaSource>;
                (report.offers, roles) =
                    context.with_views(|views, world| views.offers(world, scan, owners)).into_iter().unzip();
                if matches!(self, Self::StandIn { .. }) {
                    (roles.len() == owners.len()).then_some(())?;
                    work = Some(Effect::StandIn { job, scan: Arc::clone(scan), roles, budget });
                }
            }
            Self::Price(question) => {
                let views = question.views.iter().take(Question::MAX_VIEWS).map(|view| &**view);
                let scan = Arc::new(Projection::sizing(views));
                work = Some(Effect::Scan { job, scan, budget, lot: crate::Priority::FIRST });
            }
            Self::Profiles => {
                report.profiles = Question::profiles_at(
                    context.me,
                    &context.replicas,
                    &context.liveness,
                    context.wall_time(),
                )
            }
            Self::Workload => report.workload = context.replicas.workload(&context.liveness),
            Self::Accounts => report.accounts = accounts(context),
        }
        Some((report, work))
    }
}

/// `batches` are the result of the question's sizing. The coordinator stands for the store of every central view.
pub(crate) fn price(
    context: &Context,
    question: &Question,
    batches: &[Batch],
    is_coordinator: bool,
) -> ViewReport {
    let sizes: Vec<Size> =
        (0..question.views.len().min(Question::MAX_VIEWS)).map(|at| Size::of(at, batches)).collect();
    let upkeep = Upkeep::new(context.views.pace(), is_coordinator.then_some(context.me));
    let prices = question.answer(
        context.me,
        &context.replicas,
        &context.liveness,
        context.wall_time(),
        &sizes,
        upkeep,
    );
    ViewReport { prices, ..ViewReport::default() }
}

fn accounts(context: &mut Context) -> Accounts {
    let mut accounts = context.with_views(|views, world| views.accounts(world));
    for owner in context.replicas.managed(&context.liveness) {
        for view in context.catalog.views().map(|view| &view.projection) {
            let matching = context
                .estimate(owner, std::slice::from_ref(view.selection()))
                .and_then(|estimate| estimate.matching);
            accounts.copies.entry(ReplicaId { view: view.id, owner }).or_default().estimated_rows =
                matching.map(|matching| matching.rows);
        }
    }
    accounts
}
