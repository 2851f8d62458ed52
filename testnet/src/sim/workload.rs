//! The clients of a simulated network.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use trawl_model::{PeerId, Value};
use trawl_node::{Balancing, FollowState, Goal, Request, RequestId, Statement};
use trawl_sql::{Params, Plan, Query, Scan, Schema};

use super::Network;
use super::disk::StoredFollow;
use super::jobs::unlimited;
use super::machine::TABLES;

pub(super) const TIMEOUT: Duration = Duration::from_secs(3);
/// No query or round takes this long, unless its coordinator was stopped meanwhile.
pub(super) const OVERDUE: Duration = Duration::from_secs(12);
/// Longer than any run, plus the furthest that two calendars are apart.
const EXPIRY: Duration = Duration::from_secs(30 * 24 * 3600);

/// Asks for each owner's rows in a range, so that an answer shows who was counted, how often and in what state.
#[derive(Clone)]
pub struct Question {
    pub(super) range: Range<i64>,
    sql: &'static str,
    pub(super) plan: Plan,
    scan: Arc<Scan>,
}

/// The client of a followed query. The coordinator runs its rounds.
pub struct Follow {
    pub(super) question: Question,
    pub(super) coordinator: usize,
    pub(super) request: RequestId,
    /// The coordinator's run that was asked.
    incarnation: u32,
}

impl Question {
    /// Their count and sum. Relays merge groups, so by default it goes along the overlay.
    pub fn new(range: Range<i64>) -> Result<Self, String> {
        Self::of("SELECT owner, count(*), sum(v) FROM t WHERE v >= ? AND v < ? GROUP BY owner", range)
    }

    /// The rows themselves. In a small network it goes straight to the owners.
    pub fn for_rows(range: Range<i64>) -> Result<Self, String> {
        Self::of("SELECT owner, v FROM t WHERE v >= ? AND v < ?", range)
    }

    fn of(sql: &'static str, range: Range<i64>) -> Result<Self, String> {
        let query = Query::prepare(sql, &params(&range), &Schema::new([("any", &TABLES[..])]), &unlimited());
        let plan = query.map_err(|error| error.to_string())?.plan().clone();
        let scan = Arc::new(plan.scan().cloned().unwrap_or_default());
        Ok(Self { range, sql, plan, scan })
    }

    pub fn ask(&self, network: &mut Network, coordinator: usize) -> RequestId {
        network.request(coordinator, self.request(Goal::Run(Balancing::Dynamic), false))
    }

    /// Every owner is asked itself, whatever is known of it.
    pub fn ask_fresh(&self, network: &mut Network, coordinator: usize) -> RequestId {
        network.request(coordinator, self.request(Goal::Run(Balancing::Dynamic), true))
    }

    /// Skips planning and finalizing, which would take most of the time of a run with very many queries.
    pub(super) fn ask_planned(&self, network: &mut Network, coordinator: usize) -> RequestId {
        network.request(coordinator, Request::Scan { scan: Arc::clone(&self.scan), timeout: TIMEOUT })
    }

    fn request(&self, goal: Goal, fresh: bool) -> Request {
        let (sql, params) = (self.sql.to_owned(), params(&self.range));
        Request::Query { statement: Arc::new(Statement { sql, params, fresh, timeout: TIMEOUT }), goal }
    }
}

fn params(range: &Range<i64>) -> Params {
    Params::Positional([range.start, range.end].map(Value::Integer).to_vec())
}

impl Follow {
    pub fn start(network: &mut Network, coordinator: usize, question: Question) -> Self {
        let machine = &network.machines[coordinator];
        // Its number is that of the request, by which it is found on disk even if no reply comes.
        let (number, incarnation) = (network.requests.len() as u64, machine.incarnation);
        let goal = Goal::Follow { number, expires: machine.calendar(network.now) + EXPIRY };
        let request = network.request(coordinator, question.request(goal, false));
        Self { question, coordinator, request, incarnation }
    }

    /// Asks again if the coordinator has restarted without having stored it.
    pub fn retry_if_lost(&mut self, network: &mut Network) {
        if network.machines[self.coordinator].incarnation != self.incarnation
            && self.stored(network).is_none()
            && !network.request_stats(self.request).has_ended()
            && network.ready().any(|peer| peer == self.coordinator)
        {
            *self = Self::start(network, self.coordinator, self.question.clone());
        }
    }

    pub fn is_complete(&self, network: &Network) -> bool {
        self.stored(network).is_some_and(|stored| stored.checkpoint.state == FollowState::Complete)
    }

    pub fn counted<'a>(&self, network: &'a Network) -> &'a [PeerId] {
        self.stored(network).map_or(&[], |stored| &stored.checkpoint.counted)
    }

    /// How many owners' results came from their replica sets.
    pub fn hinted(&self, network: &Network) -> usize {
        self.stored(network).map_or(0, |stored| stored.hinted)
    }

    pub(super) fn stored<'a>(&self, network: &'a Network) -> Option<&'a StoredFollow> {
        network.machines[self.coordinator]
            .disk
            .follows
            .iter()
            .find(|stored| stored.first_number == self.request.0)
    }
}
