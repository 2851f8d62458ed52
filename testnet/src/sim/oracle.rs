//! Judges answers against the rows themselves.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use trawl_model::{PeerId, Time, ValueRef};
use trawl_node::{Missing, RequestId, Stale};
use trawl_sql::{Batch, Deadline, Query, Spool};

use super::table::Change;
use super::{Follow, Network, Question};

/// The promise's two windows: for another program's commit, and for an owner out of reach.
const OUTSIDE_WRITE: Duration = Duration::from_secs(2);
const OUT_OF_REACH: Duration = Duration::from_secs(15);

/// What one answer has been found to be.
#[derive(Debug, Default)]
pub struct Verdict {
    /// Matching rows of the owners that were online throughout, and those of them that were counted.
    pub online_rows: i64,
    pub recalled_rows: i64,
    pub missing: usize,
    pub estimated: usize,
    /// Owners that an index ruled out, and owners whose rows came from tuple entries.
    pub pruned: usize,
    pub copied: usize,
    pub stale: usize,
}

struct Answer<'a> {
    question: &'a Question,
    asker: usize,
    began: Time,
    ended: Time,
    batches: &'a [Batch],
    answered: &'a [PeerId],
    /// Those of them for which an index spoke. No other gets the benefit of a window.
    spared: &'a [PeerId],
    missing: &'a [Missing],
    stale: &'a [Stale],
}

impl Network {
    /// `None` if there is no answer yet. An error says how the answer is wrong.
    pub fn judge(&mut self, question: &Question, request: RequestId) -> Option<Result<Verdict, String>> {
        let tally = &mut self.tallies[request.0 as usize];
        let outcome = tally.outcome.take()?;
        let batches = [outcome.batches, std::mem::take(&mut tally.fetched)].concat();
        tally.scanned = Vec::new();
        let (asker, began, ended) = (tally.asker, tally.began, tally.ended);
        let (pruned, copied) = (&outcome.verdict.pruned, &outcome.verdict.copied);
        let (answered, spared, missing) =
            (&outcome.answered, &[&pruned[..], copied].concat(), &outcome.missing);
        let verdict = self.check(&Answer {
            question,
            asker,
            began,
            ended,
            batches: &batches,
            stale: &outcome.stale,
            answered,
            spared,
            missing,
        });
        Some(verdict.map(|verdict| Verdict { pruned: pruned.len(), copied: copied.len(), ..verdict }))
    }

    pub fn judge_follow(&self, follow: &Follow) -> Option<Result<Verdict, String>> {
        let Follow { question, asker, began, batches, answered, spared, missing, .. } = follow;
        let missing = missing.as_ref()?;
        Some(self.check(&Answer {
            question,
            asker: *asker,
            began: *began,
            ended: self.now,
            batches,
            answered,
            spared,
            missing,
            stale: &[],
        }))
    }

    fn check(&self, answer: &Answer<'_>) -> Result<Verdict, String> {
        let Answer { question: Question { range, .. }, began, .. } = *answer;
        let spared: BTreeSet<PeerId> = answer.spared.iter().copied().collect();
        let counts = finish(answer).map_err(|error| error.to_string())?;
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
        let mut verdict =
            Verdict { missing: answer.missing.len(), estimated, stale: ages.len(), ..Verdict::default() };
        for (peer, machine) in self.machines.iter().enumerate() {
            let (count, has_answered) =
                (counts.get(&(peer as i64)).copied().unwrap_or(0), answered.contains(&machine.id));
            let is_spared = spared.contains(&machine.id);
            let right = match ages.get(&machine.id) {
                Some(age) => self.counts_within(answer, peer, *age),
                None if has_answered => self.right_counts(answer, peer, is_spared),
                None => vec![0],
            };
            if is_spared && self.is_long_out_of_reach(answer, peer) {
                return Err(format!("p{peer} is passed off as live"));
            }
            if !right.contains(&count) {
                return Err(format!("p{peer} has {count} rows in the answer, not {right:?}"));
            }
            let is_owner =
                machine.first_ready.is_some_and(|ready| ready < began) && !self.removed.contains(&peer);
            if is_owner && !has_answered && !named.contains(&machine.id) && !self.could_not_know(answer, peer)
            {
                return Err(format!("p{peer} is neither counted nor named"));
            }
            if is_owner && machine.is_running() && machine.is_ready && machine.changed < began {
                let mut earlier = machine
                    .rows
                    .counts(range)
                    .filter(|(_, change)| change.is_none_or(|change| change.at <= began));
                let before = earlier.next().map_or(0, |(count, _)| count);
                verdict.online_rows += before;
                verdict.recalled_rows += if has_answered { before } else { 0 };
            }
        }
        Ok(verdict)
    }

    /// The owner's count in each state of its table that the answer may show.
    fn right_counts(&self, answer: &Answer<'_>, owner: usize, is_spared: bool) -> Vec<i64> {
        let mut right = Vec::new();
        for (count, change) in self.machines[owner].rows.counts(&answer.question.range) {
            right.extend(change.is_none_or(|change| change.at <= answer.ended).then_some(count));
            if change.is_some_and(|change| {
                change.at <= answer.began && (!is_spared || self.is_due(answer, owner, change))
            }) {
                break;
            }
        }
        right
    }

    /// The owner's count in each state that its table has had within a copy's age, which two clocks have measured.
    fn counts_within(&self, answer: &Answer<'_>, owner: usize, age: Duration) -> Vec<i64> {
        let (mut right, age) = (Vec::new(), age.mul_f64((1.0 + self.clock_skew) / (1.0 - self.clock_skew)));
        for (count, change) in self.machines[owner].rows.counts(&answer.question.range) {
            right.extend(change.is_none_or(|change| change.at <= answer.ended).then_some(count));
            if change.is_some_and(|change| answer.began.since(change.at) > age) {
                break;
            }
        }
        right
    }

    /// Whether even an index must show the change.
    fn is_due(&self, answer: &Answer<'_>, owner: usize, change: &Change) -> bool {
        let (age, asker) = (answer.began.since(change.at), &self.machines[answer.asker]);
        let were_in_reach = self.troubled < change.at
            && [asker, &self.machines[owner]]
                .iter()
                .all(|machine| machine.is_running() && machine.changed < change.at);
        match &change.acknowledged {
            Some((when, unaware)) if *when <= answer.began && !unaware.contains(&asker.id) => true,
            _ => age >= if were_in_reach { OUTSIDE_WRITE } else { OUT_OF_REACH },
        }
    }

    fn is_long_out_of_reach(&self, answer: &Answer<'_>, owner: usize) -> bool {
        let (machine, (side, since)) = (&self.machines[owner], &self.partitioned);
        let is_apart = side.contains(&owner) != side.contains(&answer.asker);
        (!machine.is_running() && answer.began.since(machine.changed) >= OUT_OF_REACH)
            || (is_apart && answer.began.since(*since) >= OUT_OF_REACH)
    }

    /// A peer cannot name an owner that enrolled out of its sight. Its answer must still be partial, unless it
    /// is from an index and within the window for an owner out of reach.
    fn could_not_know(&self, answer: &Answer<'_>, owner: usize) -> bool {
        let (asker, id) = (&self.machines[answer.asker], self.id(owner));
        let heard =
            asker.heard_of.get(&id).copied().or_else(|| asker.catalog().record(id).map(|_| Time::START));
        let is_new =
            self.machines[owner].first_ready.is_some_and(|ready| answer.began.since(ready) < OUT_OF_REACH);
        (!answer.missing.is_empty() || !answer.stale.is_empty() || (is_new && !answer.spared.is_empty()))
            && heard.is_none_or(|heard| heard >= answer.began)
    }
}

/// Each owner's count, by the asker's real last step.
fn finish(answer: &Answer<'_>) -> Result<BTreeMap<i64, i64>, trawl_sql::Error> {
    let budget = Deadline::new(Duration::MAX);
    let results = Query::resume(answer.question.plan.clone(), &budget)?
        .finish(vec![Spool::of(answer.batches)?], &budget)?;
    let mut counts = BTreeMap::new();
    for batch in results.iter().flat_map(Spool::batches) {
        counts.extend(batch?.rows.iter().filter_map(|mut row| match (row.next()?, row.next()?) {
            (ValueRef::Integer(owner), ValueRef::Integer(count)) => Some((owner, count)),
            _ => None,
        }));
    }
    Ok(counts)
}
