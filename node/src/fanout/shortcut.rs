//! When a query for every owner leaves the overlay out.
//!
//! Relaying spares the asker a connection to each owner, and shrinks large results on the way. A peer that keeps asking
//! a small network for small results gains little by either, and waits for a round trip at each level. So it dials all
//! owners in the background, and once every live one has answered it asks them directly, for as long as that goes well.
//! A query that loses an owner that way starts over along the overlay.

use std::time::Duration;

use trawl_model::{PeerId, Time};

use super::{Outcome, Reason};
use crate::context::Context;

/// Bounds the connections that it keeps open, which in the whole network may grow with the square of this.
const MAX_OWNERS: usize = 128;
/// A handshake costs about as much as this many queries save.
const STREAK: u32 = 32;
/// Idle connections close soon after.
const MAX_PAUSE: Duration = Duration::from_secs(10);
/// A batch of rows up to this size is not worth combining.
const SMALL_BYTES: usize = 1024;

#[derive(Default)]
pub(crate) struct Shortcut {
    state: State,
    last_query: Time,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    /// So many queries in a row would have suited it.
    Closed(u32),
    Dialling,
    Open,
}

/// How one query reaches all owners.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Route {
    Overlay,
    /// Straight to each, for now.
    Direct,
    /// That has lost an owner that other peers may still reach, so the query must start over.
    Blocked,
    /// It has gone straight to each, and is too far on to start over.
    Committed,
}

impl Default for State {
    fn default() -> Self {
        Self::Closed(0)
    }
}

impl Shortcut {
    pub(super) fn route(&mut self, context: &Context) -> Route {
        let pause = context.now.since(std::mem::replace(&mut self.last_query, context.now));
        if pause > MAX_PAUSE
            || context.catalog.len() > MAX_OWNERS
            || !context.liveness.is_current(context.now)
        {
            self.close();
        }
        if self.state == State::Open { Route::Direct } else { Route::Overlay }
    }

    /// If true, the caller dials all live owners and reports to [`on_dialled`](Self::on_dialled).
    pub(super) fn begins_to_dial(&mut self, context: &mut Context) -> bool {
        let is_due =
            matches!(self.state, State::Closed(STREAK..)) && context.strain.allows_more(&mut context.random);
        if is_due {
            self.state = State::Dialling;
        }
        is_due
    }

    pub(super) fn close(&mut self) {
        self.state = State::default();
    }

    /// `was_quick` says that the query was over within one peer's patience, and that all its rows came in messages.
    pub(super) fn on_answered(&mut self, context: &Context, outcome: &Outcome, was_quick: bool) {
        let is_small = outcome.batches.iter().all(|batch| batch.rows.as_bytes().len() <= SMALL_BYTES);
        match &mut self.state {
            state if !(was_quick && is_small && has_reached_all(context, outcome)) => {
                *state = State::default()
            }
            State::Closed(streak) => *streak = streak.saturating_add(1),
            State::Dialling | State::Open => {}
        }
    }

    pub(crate) fn on_dialled(&mut self, context: &Context, outcome: Option<&Outcome>) {
        if self.state == State::Dialling {
            let is_open = outcome.is_some_and(|outcome| has_reached_all(context, outcome));
            self.state = if is_open { State::Open } else { State::default() };
        }
    }
}

pub(super) fn live_owners(context: &Context) -> Vec<PeerId> {
    context
        .catalog
        .ids()
        .filter(|owner| *owner != context.me && !context.liveness.is_offline(*owner))
        .collect()
}

/// An owner that is silent but not known to be offline may be in others' reach, though not in this peer's.
fn has_reached_all(context: &Context, outcome: &Outcome) -> bool {
    outcome.missing.iter().all(|missing| {
        matches!(missing.reason, Reason::Error(_))
            || missing.owner.is_some_and(|owner| context.liveness.is_offline(owner))
    })
}
