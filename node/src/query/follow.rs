//! A followed query after its first round.
//!
//! It runs in rounds, each for just the owners that no earlier round has counted. An owner that is online answers itself;
//! for one that came and went, its replica set hands over its hinted result.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::task::{Poll, ready};
use std::time::Duration;

use trawl_model::{PeerId, Time, scramble};
use trawl_sql::Error;

use super::context::Ctx;
use super::stage::{Reach, Stage};
use crate::interface::{
    Account, Effect, FollowCheckpoint, FollowSpec, FollowState, Missing, Reason, Rows, Work,
};
use crate::scatter::MAX_TIMEOUT;
use crate::wire::JobId;

const ROUND_INTERVAL: Duration = Duration::from_secs(2);
/// Added to that for each missing owner, as each costs its replica set a message.
const INTERVAL_PER_OWNER: Duration = Duration::from_millis(20);
/// Rounds slow down to this while an owner is there but cannot answer.
const LONGEST_INTERVAL: Duration = Duration::from_secs(60);

pub(super) struct Follow {
    pub(super) id: u64,
    /// It changes only once that is on disk.
    stored: Arc<FollowCheckpoint>,
    interval: Duration,
    step: Step,
}

enum Step {
    Resting {
        until: Time,
    },
    Asking(Box<Stage>),
    /// It has heard from some owners long ago, and from others only through a hint. So before it may call itself
    /// complete, it pings all live owners to learn of any that are new.
    Confirming {
        ping: Box<Stage>,
        round: Box<Account>,
        rows: Rows,
    },
    Storing {
        job: JobId,
        next: Arc<FollowCheckpoint>,
        should_back_off: bool,
    },
}

impl FollowCheckpoint {
    pub(super) fn count(&mut self, round: &Account) {
        self.counted.extend(&round.answered);
        self.matched = self.matched.zip(round.matched).map(|(before, more)| before.saturating_add(more));
        let was_missing = std::mem::replace(&mut self.missing, round.missing.len());
        self.revision += u64::from(!round.answered.is_empty() || was_missing != self.missing);
        self.warnings.extend(round.filter_warning());
        if !round.awaits_anyone() {
            self.state = FollowState::Complete;
        }
    }
}

impl Follow {
    pub(super) fn new(id: u64, stored: Arc<FollowCheckpoint>, now: Time) -> Self {
        Self { id, stored, interval: ROUND_INTERVAL, step: Step::Resting { until: now } }
    }

    /// What awaited owners must know of it.
    pub(super) fn spec(&self) -> Option<FollowSpec> {
        let FollowCheckpoint { plan, number, timeout, expires, awaited, .. } = &*self.stored;
        let scan = Arc::new(plan.scan()?.clone());
        Some(FollowSpec {
            number: *number,
            scan,
            timeout: *timeout,
            awaited: awaited.clone(),
            expires: *expires,
        })
    }

    pub(super) fn number(&self) -> u64 {
        self.stored.number
    }

    /// Ready once it no longer waits.
    pub(super) fn poll(&mut self, ctx: &mut Ctx<'_>) -> Poll<()> {
        while self.stored.state == FollowState::Waiting {
            self.step = match ready!(self.advance(ctx)) {
                Ok(step) => step,
                Err(cause) if cause.is_statements_fault() && matches!(self.step, Step::Asking(_)) => {
                    self.end(ctx, FollowState::Failed(cause.to_string()))
                }
                Err(_) => self.rest(ctx, true),
            };
        }
        Poll::Ready(())
    }

    fn advance(&mut self, ctx: &mut Ctx<'_>) -> Poll<Result<Step, Error>> {
        let timeout = self.stored.timeout;
        Poll::Ready(Ok(match &mut self.step {
            Step::Resting { until } if ctx.env.now < *until => return Poll::Pending,
            Step::Resting { .. } if ctx.env.wall_time() >= self.stored.expires => {
                self.end(ctx, FollowState::Expired)
            }
            Step::Resting { .. } => {
                let counted: BTreeSet<&PeerId> = self.stored.counted.iter().collect();
                let owners = ctx.env.catalog.ids().filter(|owner| !counted.contains(owner)).collect();
                let scan = Arc::new(self.stored.plan.scan().cloned().unwrap_or_default());
                Step::Asking(Box::new(Stage::start(
                    ctx,
                    scan,
                    Reach::Awaited { owners, follow: self.stored.number },
                    timeout,
                )))
            }
            Step::Asking(stage) => match ready!(stage.poll(ctx))? {
                (round, rows) if !round.awaits_anyone() => Step::Confirming {
                    ping: Box::new(Stage::ping(ctx, false, timeout)),
                    round: Box::new(round),
                    rows,
                },
                (round, rows) => self.store(ctx, round, rows),
            },
            Step::Confirming { ping, round, rows } => {
                let (all, _) = ready!(ping.poll(ctx))?;
                let (mut round, rows) = (std::mem::take(&mut **round), std::mem::take(rows));
                let denying = round.missing.iter().filter_map(|missing| missing.owner.as_ref());
                let settled: BTreeSet<&PeerId> =
                    self.stored.counted.iter().chain(&round.answered).chain(denying).collect();
                let known = all
                    .answered
                    .into_iter()
                    .map(|owner| ctx.env.missing(owner, Reason::Timeout))
                    .chain(all.missing);
                let unsettled =
                    known.filter(|missing| missing.owner.is_none_or(|owner| !settled.contains(&owner)));
                let unsettled: Vec<Missing> =
                    unsettled.map(|missing| Missing { estimate: None, ..missing }).collect();
                round.missing.extend(unsettled);
                self.store(ctx, round, rows)
            }
            Step::Storing { job, next, should_back_off } => {
                ready!(ctx.output(*job))?;
                let should_back_off = *should_back_off;
                self.stored = Arc::clone(next);
                self.rest(ctx, should_back_off)
            }
        }))
    }

    fn store(&self, ctx: &mut Ctx<'_>, mut round: Account, mut rows: Rows) -> Step {
        let (catalog, mut next) = (&ctx.env.catalog, FollowCheckpoint::clone(&self.stored));
        let should_back_off =
            round.missing.iter().any(|missing| !matches!(missing.reason, Reason::Offline | Reason::Denied));
        if next.counted.iter().chain(&round.answered).any(|owner| catalog.is_removed(*owner)) {
            // An owner that has left cannot be taken out of rows that were combined, and may be back under another identity
            // with the same rows. So the query starts again.
            (next.counted, next.matched, next.awaited) = (Vec::new(), Some(0), catalog.ids().collect());
            (next.number, next.revision) = (scramble(next.number.wrapping_add(1)), next.revision + 1);
            let missing = next.awaited.iter().map(|owner| ctx.env.missing(*owner, Reason::Timeout)).collect();
            (round, rows, next.missing) =
                (Account { missing, ..Account::default() }, Rows::default(), next.awaited.len());
        } else {
            next.count(&round);
        }
        if !round.answered.is_empty() {
            let mut warnings = next.plan.warnings(&catalog.schema());
            warnings.retain(|warning| !next.warnings.contains(warning));
            next.warnings.extend(warnings);
        }
        self.checkpoint(ctx, next, Some(Box::new(round)), rows, should_back_off)
    }

    fn end(&self, ctx: &mut Ctx<'_>, state: FollowState) -> Step {
        let next = FollowCheckpoint {
            state,
            revision: self.stored.revision + 1,
            ..FollowCheckpoint::clone(&self.stored)
        };
        self.checkpoint(ctx, next, None, Rows::default(), false)
    }

    fn checkpoint(
        &self,
        ctx: &mut Ctx<'_>,
        next: FollowCheckpoint,
        round: Option<Box<Account>>,
        rows: Rows,
        should_back_off: bool,
    ) -> Step {
        let next = Arc::new(next);
        let job = ctx.run(
            Work::Checkpoint { id: Some(self.id), checkpoint: Arc::clone(&next), round, rows },
            MAX_TIMEOUT,
        );
        Step::Storing { job, next, should_back_off }
    }

    fn rest(&mut self, ctx: &mut Ctx<'_>, should_back_off: bool) -> Step {
        ctx.scatters.cancel_query(ctx.env, ctx.query);
        ctx.env.emit(Effect::Release(ctx.query));
        self.interval =
            if should_back_off { (2 * self.interval).min(LONGEST_INTERVAL) } else { ROUND_INTERVAL };
        let pause = self.interval + INTERVAL_PER_OWNER * self.stored.missing as u32;
        Step::Resting {
            until: ctx.env.now
                + pause.min(self.stored.expires.since(ctx.env.wall_time()).max(ROUND_INTERVAL)),
        }
    }
}
