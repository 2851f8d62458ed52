//! The rule by which a scan reaches the owners. `EXPLAIN` states it.
//!
//! Relays save the coordinator a connection to each owner and shrink results on the way, but cost a round trip at each level.
//! Dialling an owner that is far costs more than that, so the overlay serves until the links are open.

use std::collections::BTreeSet;

use trawl_model::PeerId;
use trawl_sql::Scan;

use crate::env::{Env, link_budget};
use crate::interface::{Account, Effect, Route};
use crate::wire::codec;

/// The largest network in which a link to every member fits the budget.
pub const MAX_DIRECT_OWNERS: usize = {
    let mut members = 1;
    while members < link_budget(members + 1) {
        members += 1;
    }
    members
};

/// For a scan whose results relays could combine. Up to about this many, their round trips and their checks of the
/// request's signature cost more than the coordinator saves.
pub const MAX_DIRECT_COMBINED_OWNERS: usize = 64;

/// The coordinator sends every owner its own copy of the scan.
const MAX_DIRECT_BYTES: usize = 64 * 1024;

/// For a first stage. Along the overlay, the owners that the scan does not concern would have to pass it on.
pub(super) fn choose(env: &mut Env, scan: &Scan, account: &Account) -> Route {
    let Account { pruning, excluded, answered, .. } = account;
    let max_combined = if scan.shrinks_when_combined() { env.max_direct_combined_owners } else { usize::MAX };
    // No relay may carry a restricted table's rows, so its owners would have to be asked a second time.
    if scan.is_restricted() && env.fits_budget() {
        return Route::Direct;
    }
    // Without a recent heartbeat round it would dial owners that have long been offline.
    let may_dial_all = env.catalog.len().saturating_sub(excluded.len()) <= env.max_dials().min(max_combined)
        && (!excluded.is_empty() || env.liveness.is_current(env.now));
    // `EXPLAIN` has the holders count the owners that they would answer for.
    let would_copy = pruning.matching > 0 && pruning.is_covered_and_hot();
    let route = if !pruning.pruned.is_empty() || !pruning.copied.is_empty() || would_copy {
        Route::ByName
    } else if may_dial_all && codec::encoded_len(scan) <= MAX_DIRECT_BYTES {
        Route::Direct
    } else {
        return Route::Overlay;
    };
    // In a large network, a broadcast for a few owners would cost more than the wait.
    if !env.fits_budget() {
        return route;
    }
    let answered: BTreeSet<&PeerId> = answered.iter().collect();
    let owners: Vec<PeerId> = env.catalog.ids().filter(|owner| !answered.contains(owner)).collect();
    if warm_links(env, &owners) { route } else { Route::Overlay }
}

/// For a later stage, which goes to these owners that have just answered.
pub(super) fn to_counted(env: &mut Env, scan: &Scan, owners: &[PeerId]) -> Route {
    // A large request may take long to arrive, and that must not be taken for silence.
    if codec::encoded_len(scan) > MAX_DIRECT_BYTES {
        Route::ByName
    } else if scan.is_restricted() && owners.len() <= env.max_dials() {
        Route::Direct
    } else if owners.len() > env.max_dials() {
        if slow_dials(env, owners).next().is_some() { Route::Overlay } else { Route::ByName }
    } else if !env.fits_budget() || warm_links(env, owners) {
        Route::Direct
    } else {
        Route::Overlay
    }
}

fn slow_dials<'a>(env: &'a Env, owners: &'a [PeerId]) -> impl Iterator<Item = PeerId> {
    owners.iter().copied().filter(|owner| {
        *owner != env.me
            && env.links.needs_slow_dial(&env.catalog, *owner)
            && !env.liveness.is_offline(*owner)
    })
}

/// Opens the links that the next query will want, and says whether this one can do without waiting for any.
fn warm_links(env: &mut Env, owners: &[PeerId]) -> bool {
    let cold: Vec<PeerId> = slow_dials(env, owners).collect();
    env.effects.extend(cold.iter().copied().map(Effect::Connect));
    cold.is_empty()
}
