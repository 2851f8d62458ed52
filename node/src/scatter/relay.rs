//! A peer in the middle of a scatter: it decides when to reply to the peer that asked it.

use trawl_model::PeerId;

use super::messages::{BranchId, GatherReply, Pending};
use super::spills::ReportedSpills;
use super::state::{OwnPart, ScatterState};
use crate::env::Env;
use crate::wire::Header;

pub(super) struct Relay {
    parent: PeerId,
    branch: BranchId,
    next_sequence: u32,
    is_heartbeat_due: bool,
    /// Whether the last reply said that no more owners would turn up.
    said_settled: bool,
}

impl Relay {
    pub(super) fn new(parent: PeerId, branch: BranchId) -> Self {
        Self { parent, branch, next_sequence: 0, is_heartbeat_due: false, said_settled: false }
    }

    pub(super) fn serves(&self, parent: PeerId, branch: BranchId) -> bool {
        (self.parent, self.branch) == (parent, branch)
    }

    pub(super) fn on_heartbeat(&mut self) {
        self.is_heartbeat_due = true;
    }

    /// Replies if it is time to, and says whether the work here is over.
    pub(super) fn advance(
        &mut self,
        env: &mut Env,
        state: &mut ScatterState,
        reported: &mut ReportedSpills,
    ) -> bool {
        if state.should_abort(env) {
            state.stop(env);
        }
        if state.is_idle() {
            self.reply(env, state, reported, None);
            return true;
        }
        // The root cannot look for missing owners until every branch has settled.
        let has_settled = self.next_sequence > 0 && !self.said_settled && state.is_settled();
        // Near the deadline, results are not held back to be combined.
        let is_urgent = state.deadline.since(env.now) < state.payload.timeout / 3
            && state.results.owners().next().is_some();
        if state.own != OwnPart::Due
            && (std::mem::take(&mut self.is_heartbeat_due) || has_settled || is_urgent)
        {
            self.said_settled = state.is_settled();
            let pending = Pending {
                owners: state.pending_owners(env.me).collect(),
                is_settled: self.said_settled,
                overtime: state.overtime(),
            };
            self.reply(env, state, reported, Some(pending));
        }
        false
    }

    fn reply(
        &mut self,
        env: &mut Env,
        state: &mut ScatterState,
        reported: &mut ReportedSpills,
        pending: Option<Pending>,
    ) {
        let (results, partial) = (state.take_results(env), state.operation.take_encoded());
        for spill in results.spills.iter().filter(|spill| spill.source == env.me) {
            reported.note(spill.id, state.header.query.origin, self.parent);
        }
        let reply =
            GatherReply { branch: self.branch, sequence: self.next_sequence, results, partial, pending };
        self.next_sequence += 1;
        state.send(env, &Header::of(state.header.query, state.header.stage), self.parent, &reply);
    }
}
