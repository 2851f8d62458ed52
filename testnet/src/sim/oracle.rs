//! Judges answers against the rows themselves.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use trawl_model::{PeerId, Time, ValueRef};
use trawl_node::{Missing, RequestId, Stale};
use trawl_sql::{Batch, Error, Plan, Query};

use super::jobs::{finish, unlimited};
use super::table::{Aggregate, Change};
use super::{Follow, Network, Question};

/// The promise's two windows: for another program's commit, and for an owner out of reach.
const OUTSIDE_WRITE: Duration = Duration::from_secs(2);
const OUT_OF_REACH: Duration = Duration::from_secs(15);
/// The most that distance adds to the second, for a commit.
const MAX_TRAVEL: Duration = Duration::from_secs(8);
/// How long an owner that is back in reach may still be taken for offline.
const REDISCOVERY: Duration = Duration::from_secs(15);

/// What one answer has been found to be.
#[derive(Debug, Default)]
pub struct CheckResult {
    /// Matching rows of the owners that were online throughout, and those of them that were counted.
    pub online_rows: i64,
    pub recalled_rows: i64,
    /// The owners that the coordinator had no excuse to miss, and those of them that were counted live.
    pub reachable: usize,
    pub reached: usize,
    pub missing: usize,
    pub estimated: usize,
    /// Owners that an index ruled out, and owners whose rows came from tuple entries.
    pub pruned: usize,
    pub copied: usize,
    pub stale: usize,
}

struct Answer<'a> {
    question: &'a Question,
    coordinator: usize,
    began: Time,
    ended: Time,
    rows: &'a [Batch],
    /// What is left to do, if the rows are the owners' own.
    plan: Option<&'a Plan>,
    answered: &'a [PeerId],
    /// Those of them that an index answered for. No other gets the benefit of a window.
    indexed: &'a [PeerId],
    missing: &'a [Missing],
    stale: &'a [Stale],
}

impl Network {
    /// `None` if there is no answer yet. An error says how the answer is wrong.
    pub fn judge(&mut self, question: &Question, request: RequestId) -> Option<Result<CheckResult, String>> {
        let stats = &mut self.requests[request.0 as usize];
        let account = stats.account.take()?;
        let (rows, plan) = (std::mem::take(&mut stats.rows), (!stats.was_planned).then_some(&question.plan));
        stats.scanned = Vec::new();
        let (coordinator, began, ended) = (stats.coordinator, stats.began, stats.ended);
        let (pruned, copied) = (&account.pruning.pruned, &account.pruning.copied);
        let (answered, indexed, missing) =
            (&account.answered, &[&pruned[..], copied].concat(), &account.missing);
        let checked = self.check(&Answer {
            question,
            coordinator,
            began,
            ended,
            rows: &rows,
            plan,
            stale: &account.stale,
            answered,
            indexed,
            missing,
        });
        Some(checked.map(|checked| CheckResult { pruned: pruned.len(), copied: copied.len(), ..checked }))
    }

    pub fn judge_follow(&self, follow: &Follow) -> Option<Result<CheckResult, String>> {
        let stored = follow.stored(self)?;
        Some(self.check(&Answer {
            question: &follow.question,
            coordinator: follow.coordinator,
            began: self.request_stats(follow.request).began,
            ended: self.now,
            rows: &stored.rows,
            plan: Some(&stored.checkpoint.plan),
            answered: &stored.checkpoint.counted,
            indexed: &stored.indexed,
            missing: &stored.missing,
            stale: &[],
        }))
    }

    fn check(&self, answer: &Answer<'_>) -> Result<CheckResult, String> {
        let Answer { question: Question { range, .. }, began, .. } = *answer;
        let indexed: BTreeSet<PeerId> = answer.indexed.iter().copied().collect();
        let groups = aggregates(answer).map_err(|error| error.to_string())?;
        let ages: BTreeMap<PeerId, Duration> =
            answer.stale.iter().map(|stale| (stale.offer.owner, stale.offer.age)).collect();
        let missing: Vec<PeerId> = answer.missing.iter().filter_map(|missing| missing.owner).collect();
        let named: BTreeSet<PeerId> = missing.iter().chain(ages.keys()).copied().collect();
        let answered: BTreeSet<PeerId> = answer.answered.iter().copied().collect();
        if answered.len() + named.len() != answer.answered.len() + missing.len() + answer.stale.len()
            || !answered.is_disjoint(&named)
        {
            return Err("an owner is accounted for twice".to_owned());
        }
        let estimated = answer
            .missing
            .iter()
            .filter(|missing| missing.estimate.is_some_and(|e| e.matching.is_some()))
            .count();
        let mut checked = CheckResult {
            missing: answer.missing.len(),
            estimated,
            stale: ages.len(),
            ..CheckResult::default()
        };
        for (peer, machine) in self.machines.iter().enumerate() {
            let found = groups.get(&(peer as i64)).copied().unwrap_or_default();
            let (has_answered, is_indexed) = (answered.contains(&machine.id), indexed.contains(&machine.id));
            let right = match ages.get(&machine.id) {
                Some(age) => self.states_within(answer, peer, *age),
                None if has_answered => self.right_states(answer, peer, is_indexed),
                None => vec![Aggregate::default()],
            };
            if is_indexed && self.is_long_out_of_reach(answer, peer) {
                return Err(format!("p{peer} is passed off as live"));
            }
            if !right.contains(&found) {
                let source = if is_indexed {
                    "an index"
                } else if has_answered {
                    "its owner"
                } else {
                    "elsewhere"
                };
                return Err(format!(
                    "p{peer} {}, from {source}; p{} asked for {range:?} at {:.3?}",
                    mismatch(found, &right),
                    answer.coordinator,
                    began.since(Time::START)
                ));
            }
            let is_owner =
                machine.first_ready.is_some_and(|ready| ready < began) && !self.removed.contains(&peer);
            if is_owner && !has_answered && !named.contains(&machine.id) && !self.could_not_know(answer, peer)
            {
                return Err(format!("p{peer} is neither counted nor named"));
            }
            if is_owner && self.is_reachable(answer, peer) {
                checked.reachable += 1;
                checked.reached += usize::from(has_answered);
            }
            if is_owner && machine.is_running() && machine.is_ready && machine.changed < began {
                let mut earlier = machine
                    .rows
                    .states(range)
                    .filter(|(_, change)| change.is_none_or(|change| change.at <= began));
                let before = earlier.next().map_or(0, |(state, _)| state.count);
                checked.online_rows += before;
                checked.recalled_rows += if has_answered { before } else { 0 };
            }
        }
        Ok(checked)
    }

    /// The owner's count and sum in each state of its table that the answer may show.
    fn right_states(&self, answer: &Answer<'_>, owner: usize, is_indexed: bool) -> Vec<Aggregate> {
        let mut right = Vec::new();
        for (state, change) in self.machines[owner].rows.states(&answer.question.range) {
            right.extend(change.is_none_or(|change| change.at <= answer.ended).then_some(state));
            if change.is_some_and(|change| {
                change.at <= answer.began && (!is_indexed || self.is_due(answer, owner, change))
            }) {
                break;
            }
        }
        right
    }

    /// The owner's count and sum in each state that its table has had within a copy's age, which two clocks have measured.
    fn states_within(&self, answer: &Answer<'_>, owner: usize, age: Duration) -> Vec<Aggregate> {
        let (mut right, age) = (Vec::new(), age.mul_f64((1.0 + self.clock_skew) / (1.0 - self.clock_skew)));
        for (state, change) in self.machines[owner].rows.states(&answer.question.range) {
            right.extend(change.is_none_or(|change| change.at <= answer.ended).then_some(state));
            if change.is_some_and(|change| answer.began.since(change.at) > age) {
                break;
            }
        }
        right
    }

    /// Whether even an index must show the change.
    fn is_due(&self, answer: &Answer<'_>, owner: usize, change: &Change) -> bool {
        let Answer { coordinator, began, .. } = *answer;
        let (age, since_change) = (began.since(change.at), change.at..=began);
        let was_in_reach = || {
            self.were_connected(owner, coordinator, &since_change)
                && !self.had_mishap(owner, coordinator, &since_change)
        };
        match &change.acknowledged {
            Some((when, lagging)) if *when <= began && !lagging.contains(&self.id(coordinator)) => true,
            _ => {
                age >= OUT_OF_REACH + self.travel().min(MAX_TRAVEL)
                    || (age >= OUTSIDE_WRITE + self.travel() && was_in_reach())
            }
        }
    }

    fn is_long_out_of_reach(&self, answer: &Answer<'_>, owner: usize) -> bool {
        self.were_apart(owner, answer.coordinator, &(before(answer.began, OUT_OF_REACH)..=answer.ended))
    }

    fn is_reachable(&self, answer: &Answer<'_>, owner: usize) -> bool {
        let Answer { coordinator, began, ended, .. } = *answer;
        owner != coordinator
            && self.were_connected(owner, coordinator, &(before(began, REDISCOVERY + self.travel())..=ended))
            && !self.had_mishap(owner, coordinator, &(began..=ended))
    }

    /// A peer cannot name an owner that joined out of its sight. Its answer must still be partial, unless it
    /// is from an index and within the window for an owner out of reach.
    fn could_not_know(&self, answer: &Answer<'_>, owner: usize) -> bool {
        let (coordinator, id) = (&self.machines[answer.coordinator], self.id(owner));
        let heard = coordinator
            .heard_of
            .get(&id)
            .copied()
            .or_else(|| coordinator.disk.prebuilt.record(id).map(|_| Time::START));
        let is_new =
            self.machines[owner].first_ready.is_some_and(|ready| answer.began.since(ready) < OUT_OF_REACH);
        (!answer.missing.is_empty() || !answer.stale.is_empty() || (is_new && !answer.indexed.is_empty()))
            && heard.is_none_or(|heard| heard >= answer.began)
    }
}

fn before(time: Time, by: Duration) -> Time {
    Time::START + time.since(Time::START).saturating_sub(by)
}

fn mismatch(found: Aggregate, right: &[Aggregate]) -> String {
    let sums: Vec<i64> =
        right.iter().filter(|state| state.count == found.count).map(|state| state.sum).collect();
    if sums.is_empty() {
        let counts: Vec<i64> = right.iter().map(|state| state.count).collect();
        format!("has {} rows in the answer, not {counts:?}", found.count)
    } else {
        format!("has a sum of {} in the answer, not {sums:?}", found.sum)
    }
}

/// Each owner's count and sum, after the coordinator's real last step.
fn aggregates(answer: &Answer<'_>) -> Result<BTreeMap<i64, Aggregate>, Error> {
    let resume = |plan: &Plan| finish(&mut Query::resume(plan.clone(), &unlimited())?, answer.rows);
    let (finished, mut groups) = (answer.plan.map(resume).transpose()?, BTreeMap::<i64, Aggregate>::new());
    for mut row in finished.as_deref().unwrap_or(answer.rows).iter().flat_map(|batch| batch.rows.iter()) {
        let mut number =
            || if let Some(ValueRef::Integer(number)) = row.next() { Some(number) } else { None };
        match [number(), number(), number()] {
            [Some(owner), Some(count), Some(sum)] => {
                *groups.entry(owner).or_default() += Aggregate { count, sum }
            }
            [Some(owner), Some(sum), None] => {
                *groups.entry(owner).or_default() += Aggregate { count: 1, sum }
            }
            _ => return Err(Error::Storage("the answer has a malformed row".to_owned())),
        }
    }
    Ok(groups)
}
