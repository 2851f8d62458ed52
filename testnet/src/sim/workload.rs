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
/// No query or round takes this long, unless its coordinator was stopped meanwhile.
pub(super) const OVERDUE: Duration = Duration::from_secs(12);
/// Longer than any run, plus the furthest that two calendars are apart.
const EXPIRY: Duration = Duration::from_secs(30 * 24 * 3600);

/// Counts and sums each owner's rows in a range, so that an answer shows who was counted, how often and in what state.
#[derive(Clone)]
pub struct Question {
    pub(super) range: Range<i64>,
    pub(super) plan: Plan,
    pub(super) scan: Arc<Scan>,
}

/// A query that waits, asked as the daemon asks it: in rounds, each for the owners not yet counted.
pub struct Follow {
    pub(super) question: Question,
    pub(super) coordinator: usize,
    pub(super) began: Time,
    pub(super) batches: Vec<Batch>,
    pub(super) answered: Vec<PeerId>,
    /// Those of them that an index answered for.
    pub(super) indexed: Vec<PeerId>,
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
    pub fn new(range: Range<i64>) -> Result<Self, String> {
        let sql = "SELECT owner, count(*), sum(v) FROM t WHERE v >= ? AND v < ? GROUP BY owner";
        let params = Params::Positional([range.start, range.end].map(Value::Integer).to_vec());
        let query =
            Query::prepare(sql, &params, &Schema::new([("any", &TABLES[..])]), &Deadline::new(Duration::MAX));
        let plan = query.map_err(|error| error.to_string())?.plan().clone();
        let scan = Arc::new(plan.scan().cloned().unwrap_or_default());
        Ok(Self { range, plan, scan })
    }

    pub fn ask(&self, network: &mut Network, coordinator: usize, audience: Audience) -> RequestId {
        network
            .request(coordinator, Request::Scan { scan: Arc::clone(&self.scan), timeout: TIMEOUT, audience })
    }
}

impl Follow {
    pub fn start(network: &mut Network, coordinator: usize, question: Question) -> Self {
        let round = question.ask(network, coordinator, Audience::Live);
        let (batches, answered, number) = (Vec::new(), Vec::new(), round.0);
        Self {
            question,
            coordinator,
            began: network.now,
            batches,
            answered,
            indexed: Vec::new(),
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

    /// Takes in the round that has ended, or else starts the next if the coordinator is there to do it.
    pub fn advance(&mut self, network: &mut Network) {
        let Some(round) = self.round else { return self.start_round(network) };
        let stats = &mut network.requests[round.0 as usize];
        match (stats.outcome.take(), std::mem::take(&mut stats.fetched)) {
            (Some(outcome), _) if self.is_closing => {
                let counted = self.answered.iter().copied().collect();
                let missing = outcome.uncounted(&counted, &network.machines[self.coordinator].catalog());
                (self.is_complete, self.missing) = (missing.is_empty(), Some(missing));
            }
            (Some(outcome), fetched) => {
                self.batches.extend(outcome.batches.into_iter().chain(fetched));
                self.answered.extend(outcome.answered);
                self.indexed.extend(outcome.verdict.pruned.into_iter().chain(outcome.verdict.copied));
                self.deposits += outcome.deposits;
                if self.missing.is_none() {
                    self.is_complete = outcome.missing.is_empty();
                    self.stand(network, outcome.missing.iter().filter_map(|missing| missing.owner).collect());
                }
                self.missing = Some(outcome.missing);
            }
            (None, fetched) if network.now.since(stats.began) < OVERDUE => return stats.fetched = fetched,
            (None, _) => {}
        }
        self.round = None;
    }

    fn start_round(&mut self, network: &mut Network) {
        if self.is_complete || !network.ready().any(|peer| peer == self.coordinator) {
            return;
        }
        let counted: BTreeSet<PeerId> = self.answered.iter().copied().collect();
        let catalog = network.machines[self.coordinator].catalog();
        let owners = catalog.entries().map(|entry| entry.id).filter(|id| !counted.contains(id)).collect();
        self.is_closing = self.missing.as_ref().is_some_and(Vec::is_empty);
        self.round = Some(match self.missing {
            _ if self.is_closing => network.request(
                self.coordinator,
                Request::Scan { scan: Arc::default(), timeout: TIMEOUT, audience: Audience::Live },
            ),
            Some(_) => self.question.ask(
                network,
                self.coordinator,
                Audience::Awaited { owners, number: self.number },
            ),
            None => self.question.ask(network, self.coordinator, Audience::Live),
        });
    }

    fn stand(&self, network: &mut Network, awaited: Vec<PeerId>) {
        let Some(own) =
            network.node(self.coordinator).and_then(|node| node.catalog().get(network.id(self.coordinator)))
        else {
            return;
        };
        let expires = network.machines[self.coordinator].calendar(network.now) + EXPIRY;
        let standing = FollowSpec {
            number: self.number,
            scan: Arc::clone(&self.question.scan),
            timeout: TIMEOUT,
            awaited,
            expires,
        };
        let follows = own.follows.iter().cloned().chain([standing]).collect();
        network.request(self.coordinator, Request::Follow(follows));
    }
}
