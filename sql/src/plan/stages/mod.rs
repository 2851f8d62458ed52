//! Plans of several stages, for all that one scan of one table cannot do.
//!
//! The planner takes the network's tables out of the statement's tree, a few at a time. Owners compute that part in a
//! stage, the coordinator stores the result, and the tree reads that instead. Each choice is thus made with the true
//! sizes of the earlier results. What is left at the end runs on the coordinator.

mod aggregate;
mod colocation;
mod cost;
mod derived;
mod dispatch;
mod estimates;
mod gather;
mod hints;
mod indexes;
mod planner;
mod repeats;
mod semijoin;
mod statistics;
mod store;

use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};

use planner::Planner;

use super::explain::Step;
use super::tree::Tree;
use crate::base::{Deadline, Error, lock};
use crate::exec::{Scan, Spool};

/// How rows of different owners are brought together. Each gives the same answer.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Strategy {
    /// Whichever of the next three moves least, by the owners' statistics.
    #[default]
    ByCost,
    /// The smaller sides go to the owners of the largest.
    Broadcast,
    /// Each side comes to the coordinator, filtered by the keys of those before it.
    Semijoin,
    /// Each side comes to the coordinator, filtered and aggregated by itself.
    Separate,
    /// One stage, which can be repeated for owners that were away: a table's scan if that will do, or else `Gather`.
    OneStage,
    /// One stage, in which owners only filter. Their half of any other may evaluate an expression on a row that the whole
    /// statement would have skipped. So if that half fails, this tells whether the statement really does.
    Gather,
}

/// What a plan of several stages needs next.
#[derive(Clone, Debug, Default)]
pub struct Stage {
    /// Those to ask. `None` in the first stage, which settles who is counted.
    pub owners: Option<Vec<String>>,
    /// Whether there are other stages, with which it must share each owner's snapshot.
    pub is_one_of_several: bool,
}

/// The planner, which is suspended whenever it waits for a stage.
pub(super) struct Stages {
    planner: Option<Pending<'static, Vec<Spool>>>,
    mailbox: Mailbox,
    answer: Vec<Spool>,
}

/// All that the planner is told about its statement.
pub(super) struct Setting {
    /// What all its scans have in common: the parameters, the clock, and the tables' declared owners.
    pub(super) scan: Scan,
    /// The most that share one of its tables.
    pub(super) owners: u32,
    pub(super) strategy: Strategy,
    /// After the statistics it only says what it would do, by their estimates.
    pub(super) is_dry_run: bool,
}

type Pending<'a, T> = Pin<Box<dyn Future<Output = Result<T, Error>> + Send + 'a>>;
type Mailbox = Arc<Mutex<Exchange>>;

/// What passes between the planner and its caller.
struct Exchange {
    request: Option<(Scan, Stage)>,
    results: Option<Vec<Spool>>,
    deadline: Deadline,
    steps: Vec<Step>,
    warnings: Vec<String>,
}

/// Where the planner has got to.
pub(super) struct Progress {
    /// `None` once it has the answer.
    pub(super) next: Option<(Scan, Stage)>,
    /// Since the last time.
    pub(super) steps: Vec<Step>,
    pub(super) warnings: Vec<String>,
}

impl Stages {
    pub(super) fn new(tree: Tree, setting: Setting, deadline: &Deadline) -> Result<Self, Error> {
        let (request, results, steps, warnings) = Default::default();
        let mailbox =
            Arc::new(Mutex::new(Exchange { request, results, deadline: deadline.clone(), steps, warnings }));
        let planner = Planner::new(tree.names, setting, Arc::clone(&mailbox))?;
        Ok(Self { planner: Some(Box::pin(planner.answer(tree.select))), mailbox, answer: Vec::new() })
    }

    /// Takes the results of the stage that it asked for, and goes on until it needs another.
    pub(super) fn resume(
        &mut self,
        results: Option<Vec<Spool>>,
        deadline: &Deadline,
    ) -> Result<Progress, Error> {
        let mut planner = self.planner.take().ok_or_else(Error::malformed_rows)?;
        let mut exchange = lock(&self.mailbox);
        (exchange.results, exchange.deadline) = (results, deadline.clone());
        drop(exchange);
        match planner.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(answer) => self.answer = answer?,
            Poll::Pending => self.planner = Some(planner),
        }
        let Exchange { request, steps, warnings, .. } = &mut *lock(&self.mailbox);
        Ok(Progress {
            next: request.take(),
            steps: std::mem::take(steps),
            warnings: std::mem::take(warnings),
        })
    }

    pub(super) fn take_answer(&mut self) -> Result<Vec<Spool>, Error> {
        self.planner.is_none().then(|| std::mem::take(&mut self.answer)).ok_or_else(Error::malformed_rows)
    }
}

/// Like any error of the statement's in a stage, it has the coordinator start again with [`Strategy::Gather`].
fn give_up(why: &str) -> Error {
    Error::Sql(format!("the statement cannot be run in stages: {why}"))
}
