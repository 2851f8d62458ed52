//! The rule by which a scan reaches the owners. `EXPLAIN` states it.
//!
//! Relays save the coordinator a connection to each owner and shrink results on the way, but cost a round trip at each level.

use trawl_index::PruneResult;
use trawl_sql::Scan;

use crate::env::Env;
use crate::interface::Route;

/// Bounds the connections that a coordinator keeps open, which in the whole network may grow with the square of this.
pub const MAX_DIRECT_OWNERS: usize = 128;

pub(super) fn choose(env: &Env, scan: &Scan, pruning: &PruneResult) -> Route {
    // Without a recent heartbeat round it would dial owners that have long been offline.
    let may_dial_all = env.catalog.len() <= MAX_DIRECT_OWNERS && env.liveness.is_current(env.now);
    if !pruning.pruned.is_empty() || !pruning.copied.is_empty() {
        Route::ByName
    } else if may_dial_all && !scan.shrinks_when_combined() {
        Route::Direct
    } else {
        Route::Overlay
    }
}
