//! One query's life, as a state machine.

use std::sync::Arc;
use std::task::{Poll, ready};
use std::time::Duration;

use trawl_model::{Time, WallTime};
use trawl_sql::{Error, Options, Plan, Purpose, Scan, Schema, Strategy};

use super::context::{Ctx, wrong_output};
use super::cube::CubeRun;
use super::follow::Follow;
use super::ledger::StageLedger;
use super::replica_reads::ReplicaReads;
use super::scheduler::Balancing;
use super::stage::{Reach, Stage};
use crate::interface::{
    Account, Answer, FollowCheckpoint, FollowState, Output, Planner, Rows, StageStats, Statement, Work,
};
use crate::scatter::MAX_TIMEOUT;
use crate::wire::{JobId, codec};

/// How often a query is run, if its tables keep changing shape under it.
const MAX_RUNS: usize = 4;
/// How often a plan of stages is tried, if owners drop out or commit between them. Then it takes just one.
const MAX_STAGED_RUNS: usize = 3;
/// Every peer stores the scans of the followed queries that are waiting, so those are small.
pub const MAX_FOLLOWED_BYTES: usize = 64 * 1024;

/// What is wanted of a statement.
#[derive(Clone, Copy, Debug)]
pub enum Goal {
    /// Its rows. A cube's partitions are shared out in this way.
    Run(Balancing),
    /// The same, with what each stage has cost.
    Analyze,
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
    staged_runs: usize,
    ledger: StageLedger,
    /// The messages and the bytes of the attempts that have been given up.
    wasted: (u32, u64),
    answer: Answer,
    phase: Phase,
}

enum Phase {
    /// With the schema that the plan is for, and whether the catalog has just been refreshed for it.
    Planning(JobId, Arc<Schema>, bool),
    /// Another program may have added a name a moment ago, so the owners look at their files.
    Refreshing(Stage),
    /// With the schema that the stage was planned for, if any, and when it began.
    Scanning(Stage, Option<Arc<Schema>>, Time),
    /// The driver takes in a stage's rows, and plans the next.
    Advancing(JobId, Arc<Schema>),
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
        let planner = match goal {
            Goal::Run(_) => Planner::Cached,
            Goal::Explain | Goal::Analyze => planner(goal, Strategy::ByCost),
            Goal::Describe | Goal::Follow { .. } => planner(goal, Strategy::OneStage),
        };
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
        let phase = Phase::Scanning(Stage::start(ctx, scan, reach, timeout), None, ctx.env.now);
        Self::new(ctx, phase, timeout)
    }

    fn new(ctx: &Ctx<'_>, phase: Phase, timeout: Duration) -> Self {
        let (answer, ledger) = (Answer::to(ctx.query), StageLedger::default());
        Self {
            statement: None,
            timeout,
            planner: Planner::Cached,
            runs: 0,
            staged_runs: 0,
            ledger,
            wasted: (0, 0),
            answer,
            phase,
        }
    }

    /// Once it has ended, in whatever way.
    pub(super) fn release(&mut self, ctx: &mut Ctx<'_>) {
        self.ledger.release(ctx);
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
                Phase::Scanning(stage, schema, began) => {
                    let (scanned, schema, time) =
                        (ready!(stage.poll(ctx)), schema.take(), ctx.env.now.since(*began));
                    let stats = |(account, _): &(Account, Rows)| StageStats {
                        owners: account.owners_asked(),
                        bytes: account.bytes,
                        time,
                    };
                    self.answer.stages.extend(scanned.iter().map(stats));
                    self.after_stage(ctx, scanned, schema)?
                }
                Phase::Advancing(job, schema) => match (ready!(ctx.output(*job)), Arc::clone(schema)) {
                    (Ok(Output::Planned(plan)), schema) => self.next_stage(ctx, plan, schema)?,
                    (Err(Error::Sql(_)), _) => self.fall_back(ctx, Strategy::Gather),
                    (other, _) => return Poll::Ready(Err(other.err().unwrap_or_else(wrong_output))),
                },
                Phase::Partitioning(job, balancing) => {
                    let Output::Partitioned(sizes) = ready!(ctx.output(*job))? else {
                        return Poll::Ready(Err(wrong_output()));
                    };
                    let may_share = self.answer.plan.as_ref().is_some_and(|plan| !plan.is_restricted());
                    let live = self
                        .answer
                        .account
                        .as_ref()
                        .filter(|_| may_share)
                        .map_or(&[][..], |account| &account.answered);
                    Some(Phase::ComputingCube(CubeRun::new(ctx, live, sizes, *balancing, self.timeout)))
                }
                Phase::ComputingCube(run) => {
                    self.answer.cube =
                        Some(ready!(run.poll(ctx, self.answer.account.get_or_insert_default()))?);
                    Some(self.finalize(ctx, Rows::default()))
                }
                Phase::Finalizing(job) => {
                    let Output::Finalized(analysis) = ready!(ctx.output(*job))? else {
                        return Poll::Ready(Err(wrong_output()));
                    };
                    self.answer.analysis = analysis;
                    None
                }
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
                let mut answer = std::mem::replace(&mut self.answer, Answer::to(ctx.query));
                if let Some(Account { messages, bytes, .. }) = &mut answer.account {
                    (*messages, *bytes) =
                        (messages.saturating_add(self.wasted.0), bytes.saturating_add(self.wasted.1));
                }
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
        let is_fresh = self.statement.as_ref().is_some_and(|(statement, _)| statement.fresh);
        match planned {
            Err(Error::Sql(message)) if is_fresh && !is_refreshed && message.starts_with("no such") => {
                Ok(Some(Phase::Refreshing(Stage::ping(ctx, true, self.timeout))))
            }
            Ok(Output::Planned(plan)) => self.next_stage(ctx, plan, schema),
            other => Err(other.err().unwrap_or_else(wrong_output)),
        }
    }

    fn next_stage(
        &mut self,
        ctx: &mut Ctx<'_>,
        plan: Arc<Plan>,
        schema: Arc<Schema>,
    ) -> Result<Option<Phase>, Error> {
        self.answer.plan = Some(Arc::clone(&plan));
        let Some((is_fresh, goal)) =
            self.statement.as_ref().map(|(statement, goal)| (statement.fresh, *goal))
        else {
            return Ok(None);
        };
        let Some(scan) = plan.scan().filter(|_| !matches!(goal, Goal::Describe)) else {
            self.answer.account = self.ledger.close();
            return Ok(
                matches!(goal, Goal::Run(_) | Goal::Analyze).then(|| self.finalize(ctx, Rows::default()))
            );
        };
        let several = plan.stage().filter(|stage| stage.is_one_of_several);
        let reach = match (goal, plan.stage().and_then(|stage| stage.owners.as_ref())) {
            (_, Some(names)) => match self.ledger.owners_named(ctx, names) {
                Some(owners) => Reach::Counted(owners),
                None => return Ok(self.start_stages_again(ctx)),
            },
            (Goal::Follow { .. }, _) if codec::encoded_len(scan) > MAX_FOLLOWED_BYTES => {
                let limit = MAX_FOLLOWED_BYTES / 1024;
                return Err(Error::Limit(format!(
                    "a followed query may take {limit} KiB with its parameters"
                )));
            }
            (Goal::Explain, _) if several.is_none() => Reach::Explain { is_fresh },
            _ if is_fresh => Reach::Fresh,
            (Goal::Run(_) | Goal::Analyze, _) if several.is_none() => Reach::Any,
            _ => Reach::Current,
        };
        let dropped =
            if matches!(reach, Reach::Counted(_)) { Vec::new() } else { self.ledger.dropped.clone() };
        let stage = Stage::start(ctx, Arc::new(scan.clone()), reach, self.timeout);
        let stage = if several.is_some() { stage.one_of_several(dropped) } else { stage };
        Ok(Some(Phase::Scanning(stage, Some(schema), ctx.env.now)))
    }

    fn after_stage(
        &mut self,
        ctx: &mut Ctx<'_>,
        scanned: Result<(Account, Rows), Error>,
        planned_for: Option<Arc<Schema>>,
    ) -> Result<Option<Phase>, Error> {
        let (Some((_, goal)), Some(plan)) = (self.statement.clone(), self.answer.plan.clone()) else {
            let (account, rows) = scanned?;
            self.answer.account = Some(account);
            return Ok(Some(self.finalize(ctx, rows)));
        };
        let schema = ctx.env.catalog.schema();
        let (account, rows) = match scanned {
            // An owner's half may have met a row that the whole statement would have skipped.
            Err(Error::Sql(_)) if plan.is_split() => return Ok(self.fall_back(ctx, Strategy::Gather)),
            Ok(_) if !planned_for.is_some_and(|old| Arc::ptr_eq(&old, &schema)) && !plan.fits(&schema) => {
                return self.replan_for_new_schema(ctx);
            }
            scanned => scanned?,
        };
        if plan.needs_advancing(&rows.batches, !rows.fetched.is_empty()) {
            let is_first = plan.is_staged() && self.answer.stages.len() == 1;
            // Copies are read by one scan of each table, and a stale answer is better than a partial one.
            if is_first && ReplicaReads::candidates(ctx, plan.gathering_scan(), &account).is_some() {
                return Ok(self.fall_back(ctx, Strategy::OneStage));
            }
            if !self.ledger.add(account, plan.stage().is_some_and(|stage| stage.is_one_of_several)) {
                return Ok(self.start_stages_again(ctx));
            }
            return Ok(Some(Phase::Advancing(ctx.run(Work::Advance(rows), self.timeout), schema)));
        }
        let next = match goal {
            Goal::Describe | Goal::Explain => None,
            Goal::Run(balancing) if plan.is_cube() => {
                Some(Phase::Partitioning(ctx.run(Work::PartitionCube(rows), self.timeout), balancing))
            }
            Goal::Analyze if plan.is_cube() => Some(Phase::Partitioning(
                ctx.run(Work::PartitionCube(rows), self.timeout),
                Balancing::Dynamic,
            )),
            Goal::Run(_) | Goal::Analyze => Some(self.finalize(ctx, rows)),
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

    fn replan_for_new_schema(&mut self, ctx: &mut Ctx<'_>) -> Result<Option<Phase>, Error> {
        self.runs += 1;
        if self.runs == MAX_RUNS {
            return Err(Error::Sql(
                "the tables kept changing shape while the query ran; try again".to_owned(),
            ));
        }
        Ok(self.replan(ctx))
    }

    fn start_stages_again(&mut self, ctx: &mut Ctx<'_>) -> Option<Phase> {
        self.staged_runs += 1;
        if self.staged_runs < MAX_STAGED_RUNS {
            self.replan(ctx)
        } else {
            self.fall_back(ctx, Strategy::OneStage)
        }
    }

    fn fall_back(&mut self, ctx: &mut Ctx<'_>, strategy: Strategy) -> Option<Phase> {
        self.planner = planner(self.statement.as_ref()?.1, strategy);
        self.release(ctx);
        self.replan(ctx)
    }

    fn replan(&mut self, ctx: &mut Ctx<'_>) -> Option<Phase> {
        ctx.scatters.cancel_query(ctx.env, ctx.query);
        if let Some(Account { messages, bytes, .. }) = self.ledger.close() {
            self.wasted = (self.wasted.0.saturating_add(messages), self.wasted.1.saturating_add(bytes));
        }
        self.answer.stages.clear();
        self.statement.as_ref().map(|(statement, _)| plan(ctx, statement, self.planner, false))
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

fn planner(goal: Goal, strategy: Strategy) -> Planner {
    let purpose = match goal {
        Goal::Explain => Purpose::Explain,
        Goal::Analyze => Purpose::Analyze,
        Goal::Run(_) | Goal::Describe | Goal::Follow { .. } => Purpose::Run,
    };
    Planner::Uncached(Options { strategy, purpose })
}

fn plan(ctx: &mut Ctx<'_>, statement: &Arc<Statement>, planner: Planner, is_refreshed: bool) -> Phase {
    let schema = ctx.env.catalog.schema();
    let work = Work::Plan { statement: Arc::clone(statement), schema: Arc::clone(&schema), planner };
    Phase::Planning(ctx.run(work, statement.timeout), schema, is_refreshed)
}
