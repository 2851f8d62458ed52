//! What runs where, in words.

use std::time::Duration;

use super::{Finish, Merge, Plan};
use crate::base::Error;
use crate::exec::{Combine, Spool};

/// How many owners a step names before it only counts.
const NAMED_OWNERS: usize = 3;

/// One line of `EXPLAIN`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Step {
    pub place: String,
    pub action: String,
    /// If owners do it: the number of the stage, from 1.
    pub stage: Option<usize>,
    /// If the coordinator has done it: what it gave, and how long it took.
    pub rows: Option<u64>,
    pub time: Option<Duration>,
}

/// What running a query has shown.
#[derive(Clone, Debug, Default)]
pub struct Analysis {
    /// The rows that arrived in each stage.
    pub received: Vec<u64>,
    /// Those of the answer.
    pub rows: u64,
    pub last_step: Duration,
}

impl Step {
    pub fn new(place: &str, action: &str) -> Self {
        Self { place: place.to_owned(), action: action.to_owned(), ..Self::default() }
    }

    pub(super) fn here(action: &str) -> Self {
        Self::new("this peer", action)
    }

    pub(super) fn of_stage(stage: usize, place: &str, action: &str) -> Self {
        Self { stage: Some(stage), ..Self::new(place, action) }
    }

    pub(super) fn of_second_round(stage: usize, owners: &[String]) -> Self {
        Self::of_stage(
            stage,
            &place_of(owners.iter()),
            "send what was withheld of the groups that may still be among the greatest",
        )
    }
}

pub(super) fn place_of<'a>(owners: impl ExactSizeIterator<Item = &'a String>) -> String {
    match owners.len() {
        ..=NAMED_OWNERS => owners.cloned().collect::<Vec<_>>().join(", "),
        count => format!("{count} owners"),
    }
}

impl Analysis {
    pub(super) fn count(&mut self, results: &[Spool]) -> Result<(), Error> {
        Spool::count_rows(results).map(|rows| self.received.push(rows))
    }
}

impl Plan {
    /// `scanners` says who runs the first scan, and `relays` where their results are combined.
    pub fn explain(&self, scanners: &str, relays: &str) -> Vec<Step> {
        if let Some(staged) = &self.staged {
            let place = |step: &Step| {
                if step.stage == Some(1) || step.place.is_empty() {
                    scanners.to_owned()
                } else {
                    step.place.clone()
                }
            };
            return staged.steps.iter().map(|step| Step { place: place(step), ..step.clone() }).collect();
        }
        let (Self { scan, finish, .. }, step) = (self, Step::new);
        let mut steps: Vec<Step> =
            scan.fragments.iter().map(|f| Step::of_stage(1, scanners, &f.sql)).collect();
        if scan.round.is_some() {
            steps.push(step(
                scanners,
                "if the groups are many and most are far from the greatest, withhold those until asked",
            ));
        }
        if let Some(fragment) = scan.fragments.first() {
            steps.push(step(relays, &describe(&fragment.combine)));
        }
        match finish {
            Finish::Cube { cube, outer } => {
                let sets = cube.sets.len();
                steps.push(step("this peer", "if the groups are many, partition them among the live peers"));
                steps.push(step(
                    "workers",
                    &format!(
                        "hash each of {sets} grouping sets from its smallest parent, into {}",
                        cube.table.name
                    ),
                ));
                let rest = outer.explain("workers", "").into_iter().filter(|step| !step.place.is_empty());
                steps.extend(rest.map(|step| Step { stage: None, ..step }));
            }
            Finish::Nothing => steps.push(step("this peer", "pass the rows on")),
            Finish::Merge(Merge { sql, .. }) => steps.push(step("this peer", sql)),
            Finish::Original { sql, columns } => {
                if !columns.is_empty() {
                    steps.push(step("this peer", "gather the rows into temporary tables"));
                }
                steps.push(step("this peer", sql));
            }
        }
        steps
    }
}

fn describe(combine: &Combine) -> String {
    match combine {
        Combine::Groups(_) => "merge partial groups".to_owned(),
        Combine::Rows { distinct: None, limit: None, .. } => "collect the rows".to_owned(),
        Combine::Rows { distinct: Some(_), limit: None, .. } => "drop duplicate rows".to_owned(),
        Combine::Rows { distinct: None, limit: Some(limit), .. } => format!("keep the first {limit} rows"),
        Combine::Rows { distinct: Some(_), limit: Some(limit), .. } => {
            format!("keep the first {limit} distinct rows")
        }
    }
}
