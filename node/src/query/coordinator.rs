//! One query's life, as a state machine.

use std::sync::Arc;
use std::task::{Poll, ready};
use std::time::Duration;

use trawl_model::WallTime;
use trawl_sql::{Error, Plan, Scan, Schema};

use super::context::{Ctx, wrong_output};
use super::cube::CubeRun;
use super::follow::Follow;
use super::scheduler::Balancing;
use super::stage::{Reach, Stage};
use crate::interface::{
    Account, Answer, FollowCheckpoint, FollowState, Output, Planner, Rows, Statement, Work,
};
use crate::scatter::MAX_TIMEOUT;
use crate::wire::{JobId, codec};

/// How often a query is run, if its tables keep changing shape under it.
const MAX_RUNS: usize = 4;
/// Every peer stores the scans of the followed queries that are waiting, so those are small.
pub const MAX_FOLLOWED_BYTES: usize = 64 * 1024;

/// What is wanted of a statement.
#[derive(Clone, Copy, Debug)]
pub enum Goal {
    /// Its rows. A cube's partitions are shared out in this way.
    Run(Balancing),
    /// Its plan alone.
    Describe,
    /// Its plan, whom the indexes would prune, and its route.
    Explain,
    /// A first answer that is stored, and completed as the missing owners return.
    Follow {
        /// To be drawn at random: a peer's own numbers are repeated after a restore from a backup.
        number: u64,
        expires: WallTime,
    },
}

pub(super) struct Coordinator {
    /// `None` if it was given its stage instead.
    statement: Option<(Arc<Statement>, Goal)>,
    timeout: Duration,
    planner: Planner,
    runs: usize,
    answer: Answer,
    phase: Phase,
}

enum Phase {
    /// With the schema that the plan is for, and whether the catalog has just been refreshed for it.
    Planning(JobId, Arc<Schema>, bool),
    /// Another program may have added a name a moment ago, so the owners look at their files.
    Refreshing(Stage),
    /// With the schema that the stage was planned for, if any.
    Scanning(Stage, Option<Arc<Schema>>),
    Partitioning(JobId, Balancing),
    ComputingCube(CubeRun),
    Finalizing(JobId),
    Storing(JobId, Arc<FollowCheckpoint>),
}

pub(super) enum Conclusion {
    Answer(Box<Answer>),
    /// It goes on from this checkpoint.
    Followed(Box<Follow>),
}

impl Coordinator {
    pub(super) fn for_statement(ctx: &mut Ctx<'_>, statement: Arc<Statement>, goal: Goal) -> Self {
        let planner =
            if matches!(goal, Goal::Describe | Goal::Explain) { Planner::Literal } else { Planner::Cached };
        let phase = plan(ctx, &statement, planner, false);
        Self {
            timeout: statement.timeout,
            statement: Some((statement, goal)),
            planner,
            ..Self::new(ctx, phase, Duration::ZERO)
        }
    }

    /// The owners' rows are the answer.
    pub(super) fn for_scan(ctx: &mut Ctx<'_>, scan: Arc<Scan>, reach: Reach, timeout: Duration) -> Self {
        let phase = Phase::Scanning(Stage::start(ctx, scan, reach, timeout), None);
        Self::new(ctx, phase, timeout)
    }

    fn new(ctx: &Ctx<'_>, phase: Phase, timeout: Duration) -> Self {
        let answer = Answer { query: ctx.query, plan: None, account: None, cube: None };
        Self { statement: None, timeout, planner: Planner::Cached, runs: 0, answer, phase }
    }

    /// Whether it must go on even if its client leaves: the followed query may already be on disk.
    pub(super) fn is_committed(&self) -> bool {
        matches!(self.phase, Phase::Storing(..))
    }

    pub(super) fn poll(&mut self, ctx: &mut Ctx<'_>) -> Poll<Result<Conclusion, Error>> {
        loop {
            let next = match &mut self.phase {
                Phase::Planning(job, schema, is_refreshed) => {
                    let (planned, schema, is_refreshed) =
                        (ready!(ctx.output(*job)), Arc::clone(schema), *is_refreshed);
                    self.after_planning(ctx, planned, schema, is_refreshed)?
                }
                Phase::Refreshing(ping) => {
                    ready!(ping.poll(ctx))?;
                    self.statement.as_ref().map(|(statement, _)| plan(ctx, statement, self.planner, true))
                }
                Phase::Scanning(stage, schema) => {
                    let (scanned, schema) = (ready!(stage.poll(ctx)), schema.take());
                    self.after_stages(ctx, scanned, schema)?
                }
                Phase::Partitioning(job, balancing) => {
                    let Output::Partitioned(sizes) = ready!(ctx.output(*job))? else {
                        return Poll::Ready(Err(wrong_output()));
                    };
                    let live = self.answer.account.as_ref().map_or(&[][..], |account| &account.answered);
                    Some(Phase::ComputingCube(CubeRun::new(ctx, live, sizes, *balancing, self.timeout)))
                }
                Phase::ComputingCube(run) => {
                    self.answer.cube =
                        Some(ready!(run.poll(ctx, self.answer.account.get_or_insert_default()))?);
                    Some(self.finalize(ctx, Rows::default()))
                }
                Phase::Finalizing(job) => ready!(ctx.output(*job)).map(|_| None)?,
                Phase::Storing(job, checkpoint) => {
                    let Output::Stored(id) = ready!(ctx.output(*job))? else {
                        return Poll::Ready(Err(wrong_output()));
                    };
                    return Poll::Ready(Ok(Conclusion::Followed(Box::new(Follow::new(
                        id,
                        Arc::clone(checkpoint),
                        ctx.env.now,
                    )))));
                }
            };
            let Some(next) = next else {
                let Answer { query, plan, account, cube } = &mut self.answer;
                let answer =
                    Answer { query: *query, plan: plan.take(), account: account.take(), cube: *cube };
                return Poll::Ready(Ok(Conclusion::Answer(Box::new(answer))));
            };
            self.phase = next;
        }
    }

    /// Like the steps that follow, it returns the next phase, or `None` if the answer is whole.
    fn after_planning(
        &mut self,
        ctx: &mut Ctx<'_>,
        planned: Result<Output, Error>,
        schema: Arc<Schema>,
        is_refreshed: bool,
    ) -> Result<Option<Phase>, Error> {
        let Some((statement, goal)) = &self.statement else { return Ok(None) };
        let is_fresh = statement.fresh;
        let plan = match planned {
            Err(Error::Sql(message)) if is_fresh && !is_refreshed && message.starts_with("no such") => {
                return Ok(Some(Phase::Refreshing(Stage::ping(ctx, true, self.timeout))));
            }
            Ok(Output::Planned(plan)) => self.answer.plan.insert(plan),
            other => return Err(other.err().unwrap_or_else(wrong_output)),
        };
        let (reach, scan) = match (*goal, plan.scan()) {
            (Goal::Run(_), None) => return Ok(Some(self.finalize(ctx, Rows::default()))),
            (Goal::Describe, _) | (_, None) => return Ok(None),
            (Goal::Follow { .. }, Some(scan)) if codec::encoded_len(scan) > MAX_FOLLOWED_BYTES => {
                let limit = MAX_FOLLOWED_BYTES / 1024;
                return Err(Error::Limit(format!(
                    "a followed query may take {limit} KiB with its parameters"
                )));
            }
            (Goal::Explain, Some(scan)) => (Reach::Explain { is_fresh }, scan),
            (_, Some(scan)) if is_fresh => (Reach::Fresh, scan),
            (Goal::Follow { .. }, Some(scan)) => (Reach::Current, scan),
            (Goal::Run(_), Some(scan)) => (Reach::Any, scan),
        };
        Ok(Some(Phase::Scanning(
            Stage::start(ctx, Arc::new(scan.clone()), reach, self.timeout),
            Some(schema),
        )))
    }

    fn after_stages(
        &mut self,
        ctx: &mut Ctx<'_>,
        scanned: Result<(Account, Rows), Error>,
        planned_for: Option<Arc<Schema>>,
    ) -> Result<Option<Phase>, Error> {
        let (Some((_, goal)), Some(plan)) = (&self.statement, self.answer.plan.clone()) else {
            let (account, rows) = scanned?;
            self.answer.account = Some(account);
            return Ok(Some(self.finalize(ctx, rows)));
        };
        let schema = ctx.env.catalog.schema();
        let (account, rows) = match scanned {
            // An owner's half may have met a row that the whole statement would have skipped.
            Err(Error::Sql(_)) if plan.is_split() => return self.replan(ctx, Planner::Unsplit),
            Ok(_) if !planned_for.is_some_and(|old| Arc::ptr_eq(&old, &schema)) && !plan.fits(&schema) => {
                return self.replan(ctx, self.planner);
            }
            scanned => scanned?,
        };
        let next = match *goal {
            Goal::Describe | Goal::Explain => None,
            Goal::Run(balancing) if plan.is_cube() => {
                Some(Phase::Partitioning(ctx.run(Work::PartitionCube(rows), self.timeout), balancing))
            }
            Goal::Run(_) => Some(self.finalize(ctx, rows)),
            Goal::Follow { number, expires } => {
                let checkpoint = Arc::new(self.first_checkpoint(plan, &schema, &account, number, expires));
                let work = Work::Checkpoint {
                    id: None,
                    checkpoint: Arc::clone(&checkpoint),
                    round: Some(Box::new(account)),
                    rows,
                };
                return Ok(Some(Phase::Storing(ctx.run(work, MAX_TIMEOUT), checkpoint)));
            }
        };
        self.answer.account = Some(account);
        Ok(next)
    }

    fn replan(&mut self, ctx: &mut Ctx<'_>, planner: Planner) -> Result<Option<Phase>, Error> {
        (self.runs, self.planner) = (self.runs + 1, planner);
        if self.runs == MAX_RUNS {
            return Err(Error::Sql(
                "the tables kept changing shape while the query ran; try again".to_owned(),
            ));
        }
        ctx.scatters.cancel_query(ctx.env, ctx.query);
        Ok(self.statement.as_ref().map(|(statement, _)| plan(ctx, statement, planner, false)))
    }

    fn finalize(&self, ctx: &mut Ctx<'_>, rows: Rows) -> Phase {
        Phase::Finalizing(ctx.run(Work::Finalize(rows), self.timeout))
    }

    fn first_checkpoint(
        &self,
        plan: Arc<Plan>,
        schema: &Schema,
        round: &Account,
        number: u64,
        expires: WallTime,
    ) -> FollowCheckpoint {
        let mut checkpoint = FollowCheckpoint {
            warnings: plan.warnings(schema),
            plan,
            number,
            timeout: self.timeout,
            expires,
            awaited: round.missing.iter().filter_map(|missing| missing.owner).collect(),
            counted: Vec::new(),
            missing: 0,
            matched: Some(0),
            state: FollowState::Waiting,
            revision: 1,
        };
        checkpoint.count(round);
        checkpoint
    }
}

fn plan(ctx: &mut Ctx<'_>, statement: &Arc<Statement>, planner: Planner, is_refreshed: bool) -> Phase {
    let schema = ctx.env.catalog.schema();
    let work = Work::Plan { statement: Arc::clone(statement), schema: Arc::clone(&schema), planner };
    Phase::Planning(ctx.run(work, statement.timeout), schema, is_refreshed)
}
