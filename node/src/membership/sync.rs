//! Both sides of a comparison of catalogs.

use trawl_model::PeerId;

use crate::catalog::{CatalogDelta, CompareCatalog, Comparison, Requester};
use crate::env::Env;

pub(crate) fn answer_comparison(env: &mut Env, peer: PeerId, request: CompareCatalog) {
    env.refresh_ring();
    let liveness = env.liveness.snapshot(env.now).filter(|_| request.requester == Requester::Startup);
    env.send(peer, &request.answer(&env.catalog, peer, env.overlay.is_joined(), liveness));
}

/// Merges it, and returns the comparison if that has thereby ended.
pub(crate) fn absorb_delta(env: &mut Env, peer: PeerId, delta: CatalogDelta) -> Option<Comparison> {
    let before = env.catalog.digests();
    env.learn_entries(&delta.entries);
    delta.records.into_iter().for_each(|record| env.learn(record));
    delta.definitions.into_iter().for_each(|definition| env.define(definition));
    let mut comparison = delta.comparison?;
    if comparison.has_more && env.catalog.digests() != before {
        env.send(peer, &CompareCatalog::new(&env.catalog, comparison.requester));
        return None;
    }
    if let Some((offline, age)) = comparison.liveness.take() {
        env.refresh_ring();
        if env.liveness.read(&offline, env.me).is_some() && !env.liveness.is_current(env.now) {
            env.liveness.adopt(offline, env.now, age);
            env.liveness.note_return(env.me, env.now);
        }
    }
    comparison.wanted(&env.catalog).iter().for_each(|wanted| env.send(peer, wanted));
    Some(comparison)
}
