//! The clients of a simulated network.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use trawl_model::{PeerId, Time, Value};
use trawl_node::{Audience, FollowSpec, Missing, Request, RequestId};
use trawl_sql::{Batch, Deadline, Params, Plan, Query, Scan, Schema};

use super::Network;
use super::machine::TABLES;

pub(super) const TIMEOUT: Duration = Duration::from_secs(3);
/// No query or round takes this long, unless its asker was stopped meanwhile.
pub(super) const OVERDUE: Duration = Duration::from_secs(12);
/// Longer than any run, plus the furthest that two calendars are apart.
const EXPIRY: Duration = Duration::from_secs(30 * 24 * 3600);

/// Counts each owner's rows in a range, so that an answer shows who was counted and how often.
#[derive(Clone)]
pub struct Question {
    pub(super) range: Range<i64>,
    pub(super) plan: Plan,
    pub(super) scan: Arc<Scan>,
}

/// A query that waits, asked as the daemon asks it: in rounds, each for the owners not yet counted.
pub struct Follow {
    pub(super) question: Question,
    pub(super) asker: usize,
    pub(super) began: Time,
    pub(super) batches: Vec<Batch>,
    pub(super) answered: Vec<PeerId>,
    /// Those of them for which an index spoke.
    pub(super) spared: Vec<PeerId>,
    /// Of the last round that ended.
    pub(super) missing: Option<Vec<Missing>>,
    pub deposits: usize,
    round: Option<RequestId>,
    /// The round in progress only checks that nobody has been overlooked.
    is_closing: bool,
    is_complete: bool,
    number: u64,
}

impl Question {
    pub fn new(network: &mut Network, range: Range<i64>) -> Result<Self, String> {
        let sql = "SELECT owner, count(*) FROM t WHERE v >= ? AND v < ? GROUP BY owner";
        let params = Params::Positional([range.start, range.end].map(Value::Integer).to_vec());
        let query =
            Query::prepare(sql, &params, &Schema::new([("any", &TABLES[..])]), &Deadline::new(Duration::MAX));
        let plan = query.map_err(|error| error.to_string())?.plan().clone();
        let scan = Arc::new(plan.scan().cloned().unwrap_or_default());
        network.scans.push((Arc::clone(&scan), range.clone()));
        Ok(Self { range, plan, scan })
    }

    pub fn ask(&self, network: &mut Network, asker: usize, audience: Audience) -> RequestId {
        network.request(asker, Request::Scan { scan: Arc::clone(&self.scan), timeout: TIMEOUT, audience })
    }
}

impl Follow {
    pub fn start(network: &mut Network, asker: usize, question: Question) -> Self {
        let round = question.ask(network, asker, Audience::Live);
        let (batches, answered, number) = (Vec::new(), Vec::new(), round.0);
        Self {
            question,
            asker,
            began: network.now,
            batches,
            answered,
            spared: Vec::new(),
            missing: None,
            deposits: 0,
            round: Some(round),
            is_closing: false,
            is_complete: false,
            number,
        }
    }

    pub fn is_complete(&self) -> bool {
        self.is_complete
    }

    /// Takes in the round that has ended, or else starts the next if the asker is there to do it.
    pub fn advance(&mut self, network: &mut Network) {
        let Some(round) = self.round else { return self.start_round(network) };
        let tally = &mut network.tallies[round.0 as usize];
        match (tally.outcome.take(), std::mem::take(&mut tally.fetched)) {
            (Some(outcome), _) if self.is_closing => {
                let counted = self.answered.iter().copied().collect();
                let missing = outcome.uncounted(&counted, network.machines[self.asker].catalog());
                (self.is_complete, self.missing) = (missing.is_empty(), Some(missing));
            }
            (Some(outcome), fetched) => {
                self.batches.extend(outcome.batches.into_iter().chain(fetched));
                self.answered.extend(outcome.answered);
                self.spared.extend(outcome.verdict.pruned.into_iter().chain(outcome.verdict.copied));
                self.deposits += outcome.deposits;
                if self.missing.is_none() {
                    self.is_complete = outcome.missing.is_empty();
                    self.stand(network, outcome.missing.iter().filter_map(|missing| missing.owner).collect());
                }
                self.missing = Some(outcome.missing);
            }
            (None, fetched) if network.now.since(tally.began) < OVERDUE => return tally.fetched = fetched,
            (None, _) => {}
        }
        self.round = None;
    }

    fn start_round(&mut self, network: &mut Network) {
        if self.is_complete || !network.ready().any(|peer| peer == self.asker) {
            return;
        }
        let counted: BTreeSet<PeerId> = self.answered.iter().copied().collect();
        let enrolled = network.machines[self.asker].catalog().entries().map(|entry| entry.id);
        let owners = enrolled.filter(|id| !counted.contains(id)).collect();
        self.is_closing = self.missing.as_ref().is_some_and(Vec::is_empty);
        self.round = Some(match self.missing {
            _ if self.is_closing => network.request(
                self.asker,
                Request::Scan { scan: Arc::default(), timeout: TIMEOUT, audience: Audience::Live },
            ),
            Some(_) => {
                self.question.ask(network, self.asker, Audience::Awaited { owners, number: self.number })
            }
            None => self.question.ask(network, self.asker, Audience::Live),
        });
    }

    fn stand(&self, network: &mut Network, awaited: Vec<PeerId>) {
        let Some(own) = network.node(self.asker).and_then(|node| node.catalog().get(network.id(self.asker)))
        else {
            return;
        };
        let expires = network.machines[self.asker].calendar(network.now) + EXPIRY;
        let standing = FollowSpec {
            number: self.number,
            scan: Arc::clone(&self.question.scan),
            timeout: TIMEOUT,
            awaited,
            expires,
        };
        let follows = own.follows.iter().cloned().chain([standing]).collect();
        network.request(self.asker, Request::Follow(follows));
    }
}
