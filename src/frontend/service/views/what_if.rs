//! Pricing views before they are made, and choosing them.

use std::sync::Arc;

use trawl_node::{CollectProfiles, CollectWorkload, Goal, MAX_VIEWS, PriceViews};
use trawl_replica::BIN_SECONDS;
use trawl_replica::views::{Budgets, Mode, Placement, PriceRequest, Prices, Side, advise};
use trawl_sql::{AccessPattern, Params, Projection, Scan, Workload};

use super::{SCAN_TIMEOUT, TIMEOUT, check_copies};
use crate::driver::wall_time;
use crate::frontend::api::{
    AdviceRequest, AdvisedView, Caps, EstimateRequest, ModeEstimate, ViewAdvice, ViewEstimate, ViewMode,
};
use crate::frontend::error::Error;
use crate::frontend::service::{Service, Statement};

const DEFAULT_ADVISED: u8 = 4;
const MAX_ADVISED: u8 = 16;
const MAX_QUERIES: usize = 10_000;

type Placed = Vec<(Arc<Projection>, Placement)>;

impl Service {
    pub(crate) async fn estimate_views(
        &self,
        EstimateRequest { central, replicated, alone, caps }: EstimateRequest,
    ) -> Result<ViewEstimate, Error> {
        let (copies, mut views) =
            (check_copies(caps.copies)?, if alone { Vec::new() } else { self.existing_views() });
        match views.len() + central.len() + replicated.len() {
            0 => {
                return Err(Error::BadRequest(
                    "there is no view to price; give one with --central or --replicated".to_owned(),
                ));
            }
            1..=MAX_VIEWS => {}
            _ => return Err(trawl_sql::Error::Limit(format!("a network may have {MAX_VIEWS} views")).into()),
        }
        for (statements, placement) in
            [(central, Placement::Central), (replicated, Placement::Replicated(copies))]
        {
            for sql in statements {
                views.push((self.project("what_if", sql).await?, placement));
            }
        }
        let (views, placements): (Vec<_>, Vec<_>) = views.into_iter().unzip();
        let configurations = vec![placements.iter().copied().enumerate().collect()];
        let prices = self
            .price(PriceRequest {
                views,
                configurations,
                outbound_cap: caps.bandwidth_cap,
                is_brief: false,
                profiles: Default::default(),
            })
            .await?;
        Ok(self.describe_prices(&prices, &placements, caps))
    }

    pub(crate) async fn advise_views(
        &self,
        AdviceRequest { queries, max_views, caps }: AdviceRequest,
    ) -> Result<ViewAdvice, Error> {
        let (existing, wanted) = (self.existing_views(), max_views.unwrap_or(DEFAULT_ADVISED));
        if !(1..=MAX_ADVISED).contains(&wanted) || queries.len() > MAX_QUERIES {
            return Err(Error::BadRequest(format!(
                "advice is for 1 to {MAX_ADVISED} views, from up to {MAX_QUERIES} queries"
            )));
        }
        let budgets = Budgets {
            inbound_cap: self.inbound_cap(caps),
            outbound_cap: caps.bandwidth_cap,
            views: usize::from(wanted).min(MAX_VIEWS.saturating_sub(existing.len())),
            copies: check_copies(caps.copies)?,
        };
        let workload = self.workload(queries).await?;
        let (mut open, mut demands, mut covered_now) =
            (Vec::<&AccessPattern>::new(), Vec::<(Scan, u64)>::new(), 0);
        for demand in workload.patterns() {
            // Its table may have gone since.
            let Ok(Some(scan)) = self.scan_of(demand.sql()).await else { continue };
            if existing.iter().any(|(view, _)| view.covers(&scan, 0)) {
                covered_now += demand.queries;
            } else {
                open.push(demand);
                demands.push((scan, demand.queries));
            }
        }
        let (mut drafts, mut candidates) = (Vec::new(), Vec::new());
        for draft in Workload::candidates(open.into_iter()) {
            if let Ok(candidate) = self.project("what_if", draft.sql()).await {
                candidates.push(candidate);
                drafts.push(draft);
            }
        }
        let count = |is_covered: &dyn Fn(&Scan) -> bool| {
            demands.iter().filter(|(scan, _)| is_covered(scan)).map(|(_, count)| count).sum::<u64>()
        };
        let mut advice = ViewAdvice {
            queries: covered_now + count(&|_| true),
            covered_now,
            covered: covered_now,
            views: Vec::new(),
            estimate: None,
        };
        if candidates.is_empty() {
            return Ok(advice);
        }
        let chosen =
            advise(&demands, &candidates, &existing, budgets, |question| self.price(question)).await?;
        advice.covered += count(&|scan| chosen.views.iter().any(|(at, _)| candidates[*at].covers(scan, 0)));
        for &(at, placement) in &chosen.views {
            let (mode, copies) = if let Placement::Replicated(copies) = placement {
                (ViewMode::Replicated, copies)
            } else {
                (ViewMode::Central, 1)
            };
            let name = self.free_name(&drafts[at].table, &advice.views);
            advice.views.push(AdvisedView {
                name,
                mode,
                copies,
                sql: drafts[at].sql(),
                queries: count(&|scan| candidates[at].covers(scan, 0)),
            });
        }
        let placements: Vec<Placement> =
            chosen.views.iter().map(|(_, p)| *p).chain(existing.iter().map(|(_, p)| *p)).collect();
        advice.estimate =
            (!chosen.views.is_empty()).then(|| self.describe_prices(&chosen.prices, &placements, caps));
        Ok(advice)
    }

    /// Of these queries, or else of every peer's log.
    async fn workload(&self, queries: Vec<String>) -> Result<Workload, Error> {
        if queries.is_empty() {
            return Ok(self.ask_all(CollectWorkload, TIMEOUT).await?);
        }
        let mut workload = Workload::default();
        for (number, sql) in (1..).zip(queries) {
            let scan = self
                .scan_of(sql)
                .await
                .map_err(|error| Error::BadRequest(format!("query {number}: {error}")))?;
            scan.iter().for_each(|scan| workload.note(scan));
        }
        Ok(workload)
    }

    async fn scan_of(&self, sql: String) -> Result<Option<Scan>, Error> {
        let statement = Statement { sql, params: Params::default(), fresh: false, timeout: TIMEOUT };
        Ok(self.query(statement, Goal::Describe).await?.plan.scan().cloned())
    }

    fn free_name(&self, table: &str, advised: &[AdvisedView]) -> String {
        let stem: String = table.chars().filter(char::is_ascii_alphanumeric).take(40).collect();
        let names = (1..).map(|number| format!("kept_{stem}_{number}"));
        let is_free = |name: &String| {
            self.check_view_name(name).is_ok() && advised.iter().all(|view| view.name != *name)
        };
        names.take(1000).find(is_free).unwrap_or(stem)
    }

    fn existing_views(&self) -> Placed {
        let placement = |mode| {
            if let Mode::Replicated { copies } = mode {
                Placement::Replicated(copies)
            } else {
                Placement::Central
            }
        };
        self.driver.inspect(|node| {
            node.catalog().views().map(|view| (Arc::clone(&view.projection), placement(view.mode))).collect()
        })
    }

    fn inbound_cap(&self, caps: Caps) -> u64 {
        caps.inbound_cap.unwrap_or_else(|| self.driver.inspect(|node| node.views().limits().inbound_cap))
    }

    async fn price(&self, mut question: PriceRequest) -> Result<Prices, trawl_sql::Error> {
        if self.driver.inspect(|node| node.catalog().len()) <= PriceRequest::MAX_PROFILES {
            question.profiles = self.ask_all(CollectProfiles, TIMEOUT).await?;
        }
        self.ask_all(PriceViews(question), SCAN_TIMEOUT).await
    }

    fn describe_prices(&self, prices: &Prices, placements: &[Placement], caps: Caps) -> ViewEstimate {
        let (price, inbound_cap) = (prices.each.first().cloned().unwrap_or_default(), self.inbound_cap(caps));
        let kibibytes = |bytes: f64| format!("{:.1} KiB/s", bytes / 1024.0);
        let (peak, overloaded) =
            (price.central.peak_bandwidth(), price.central.overloaded.max(price.replicated.overloaded));
        let obstacles = [
            (peak > inbound_cap as f64).then(|| {
                format!(
                    "the store would take in up to {}, and its cap is {}",
                    kibibytes(peak),
                    kibibytes(inbound_cap as f64)
                )
            }),
            (overloaded > 0).then(|| {
                format!(
                    "{overloaded} of {} owners need more for new rows and upkeep than their cap can send",
                    prices.owners
                )
            }),
        ];
        let obstacles: Vec<String> = obstacles.into_iter().flatten().collect();
        let enrolled = self.driver.inspect(|node| node.catalog().len() as u32);
        let (&Prices { owners, offline, short, new, .. }, absent) =
            (prices, enrolled.saturating_sub(prices.owners));
        let warnings = [
            (new > 0).then(|| {
                format!("history is too short: {new} of {owners} owners have less than a day, so only upkeep and the rows that they have now are counted")
            }),
            (short > new).then(|| {
                format!("history is short: {} of {owners} owners have less than a week, so their last days stand for all of it", short - new)
            }),
            (absent > 0).then(|| format!("{absent} of {enrolled} owners did not answer, and no manager spoke for them; they are left out")),
        ];
        let is_central = |placement: &Placement| *placement == Placement::Central;
        ViewEstimate {
            feasible: (new < owners).then_some(obstacles.is_empty()),
            obstacles,
            inbound_cap,
            starts_at: (wall_time().0 / BIN_SECONDS + 1) * BIN_SECONDS,
            step_s: BIN_SECONDS,
            central: placements.iter().any(is_central).then(|| describe_side(&price.central)),
            replicated: (!placements.iter().all(is_central)).then(|| describe_side(&price.replicated)),
            owners,
            owners_offline: offline,
            owners_under_a_week: short,
            owners_under_a_day: new,
            warnings: warnings.into_iter().flatten().collect(),
        }
    }
}

fn describe_side(side: &Side) -> ModeEstimate {
    let (answerable_without, answerable) = side.answerable().unzip();
    ModeEstimate {
        bandwidth: side.bandwidth().into(),
        availability: side.availability().map(Into::into),
        history_bytes: side.history_bytes.round() as u64,
        answerable_without,
        answerable,
    }
}
