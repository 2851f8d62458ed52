//! The rule by which a scan reaches the owners. `EXPLAIN` states it.
//!
//! Relays save the coordinator a connection to each owner and shrink results on the way, but cost a round trip at each level.

use trawl_index::PruneResult;
use trawl_sql::Scan;

use crate::env::Env;
use crate::interface::Route;
use crate::wire::codec;

/// Bounds the connections that a coordinator keeps open, which in the whole network may grow with the square of this.
pub const MAX_DIRECT_OWNERS: usize = 128;

/// For a scan whose results relays could combine. Up to about this many, their round trips and their checks of the
/// request's signature cost more than the coordinator saves.
pub const MAX_DIRECT_COMBINED_OWNERS: usize = 64;

/// The coordinator sends every owner its own copy of the scan.
const MAX_DIRECT_BYTES: usize = 64 * 1024;

/// `excluded` counts the owners that the scan does not concern. Along the overlay, those would have to pass it on.
pub(super) fn choose(env: &Env, scan: &Scan, pruning: &PruneResult, excluded: usize) -> Route {
    let max_owners =
        if scan.shrinks_when_combined() { env.max_direct_combined_owners } else { MAX_DIRECT_OWNERS };
    // Without a recent heartbeat round it would dial owners that have long been offline.
    let may_dial_all = env.catalog.len().saturating_sub(excluded) <= max_owners
        && (excluded > 0 || env.liveness.is_current(env.now));
    // `EXPLAIN` has the holders count the owners that they would answer for.
    let would_copy = pruning.matching > 0 && pruning.is_covered_and_hot();
    if !pruning.pruned.is_empty() || !pruning.copied.is_empty() || would_copy {
        Route::ByName
    } else if may_dial_all && codec::encoded_len(scan) <= MAX_DIRECT_BYTES {
        Route::Direct
    } else {
        Route::Overlay
    }
}

/// For a later stage, which goes to so many owners that have just answered.
pub(super) fn to_counted(scan: &Scan, owners: usize) -> Route {
    // A large request may take long to arrive, and that must not be taken for silence.
    if owners <= MAX_DIRECT_OWNERS && codec::encoded_len(scan) <= MAX_DIRECT_BYTES {
        Route::Direct
    } else {
        Route::ByName
    }
}
