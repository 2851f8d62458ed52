//! Making, repartitioning and dropping indexes.
//!
//! Any peer does that for a user. What needs nobody's asking is done by the leader, which is whoever holds the first key:
//! it is one of the owners of every query that no index narrows, and so sees which columns are filtered.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;
use trawl_index::{Advisor, Index, IndexId, Indexer, KeySample};
use trawl_model::{Time, scramble};
use trawl_sql::{Error, Scan};

use super::SampleKeys;
use crate::catalog::{DefinitionVersion, Fingerprint, ObjectDef, ObjectKey};
use crate::env::Env;
use crate::interface::{Effect, Gathered};
use crate::membership::define;
use crate::scatter::{Scatter, Scatters, Targets, Ticket};
use crate::wire::RequestId;

/// Indexes in one network, and those of them that nobody asked for.
pub const MAX_INDEXES: usize = 128;
const MAX_AUTOMATIC: usize = 8;
const SAMPLE_TIMEOUT: Duration = Duration::from_secs(10);
/// The data is sampled again when one row in this many has moved. While that shows no need for new cells,
/// the pauses in between grow.
const DRIFT: u64 = 100;
const SHORTEST_PAUSE: Duration = Duration::from_secs(5);
const LONGEST_PAUSE: Duration = Duration::from_secs(300);
/// An index that nobody asked for goes once nobody has used it for this long.
const UNUSED: Duration = Duration::from_secs(24 * 3600);

#[derive(Default)]
pub(crate) struct IndexLeader {
    advisor: Advisor,
    /// Indexes that the advisor wants, and that are yet to be sampled.
    advised: Vec<Index>,
    /// Indexes whose sample is being taken.
    drafts: Vec<Draft>,
    reviews: BTreeMap<IndexId, Review>,
    /// The catalog when the indexes' columns were last compared with it.
    fitted: Option<Fingerprint>,
}

struct Draft {
    index: Arc<Index>,
    purpose: Purpose,
    sample: Ticket<SampleKeys>,
}

#[derive(Clone, Copy)]
enum Purpose {
    User(RequestId),
    /// It is given up if anyone has changed the definition meanwhile.
    Leader {
        based_on: DefinitionVersion,
        is_optional: bool,
    },
}

struct Review {
    next: Time,
    pause: Duration,
    last_used: Time,
}

impl IndexLeader {
    pub(crate) fn add(&mut self, env: &mut Env, scatters: &mut Scatters, request: RequestId, index: Index) {
        self.sample(env, scatters, index, Purpose::User(request));
    }

    /// This peer has been asked to run it.
    pub(crate) fn on_scan(&mut self, env: &Env, scan: &Scan) {
        if env.is_leader()
            && env.catalog.len() > 1
            && !scan.is_restricted()
            && is_unset(env, &ObjectKey::AutoIndex)
        {
            self.advised.extend(self.advisor.observe(env.now, scan));
        }
    }

    /// Repartitions the indexes whose data has drifted or whose columns have changed, and drops the forgotten ones.
    pub(super) fn review(&mut self, env: &mut Env, scatters: &mut Scatters, indexer: &Indexer) {
        let (now, indexes) = (env.now, indexer.indexes());
        self.reviews.retain(|id, _| env.is_leader() && indexes.iter().any(|index| index.id == *id));
        if !env.is_leader() || !self.drafts.is_empty() {
            return;
        }
        let has_changed = self.fitted.replace(env.fingerprint()) != self.fitted;
        let schema = has_changed.then(|| env.catalog.schema());
        for index in indexes {
            let new = Review { next: now + SHORTEST_PAUSE, pause: SHORTEST_PAUSE, last_used: now };
            let review = self.reviews.entry(index.id).or_insert(new);
            let Some(stats) = indexer.stats(index.id) else {
                self.fitted = None;
                continue;
            };
            if stats.queries >= 0.5 {
                review.last_used = now;
            }
            let refitted = schema.as_ref().and_then(|schema| index.refitted(schema.table(&index.table)?));
            let refitted = refitted.map(|index| Index { unsampled: unsampled(env, &index), ..index });
            if index.is_automatic && now.since(review.last_used) > UNUSED {
                define(env, scatters, None, key(index), ObjectDef::Unset);
            } else if let Some(refitted) = refitted.filter(|refitted| *refitted != **index) {
                self.redo(env, scatters, refitted, false);
            } else if stats.drift > index.rows / DRIFT && now >= review.next {
                review.pause = (2 * review.pause).min(LONGEST_PAUSE);
                review.next = now + review.pause;
                self.redo(env, scatters, Index::clone(index), true);
            }
        }
    }

    /// Says whether there was any.
    pub(super) fn start_advised(&mut self, env: &mut Env, scatters: &mut Scatters) -> bool {
        let Some(index) = self.advised.pop() else { return false };
        let automatic = env.catalog.indexes().filter(|index| index.is_automatic).count() + self.drafts.len();
        if is_unset(env, &key(&index))
            && automatic < MAX_AUTOMATIC
            && env.catalog.indexes().count() < MAX_INDEXES
        {
            self.redo(env, scatters, index, false);
        }
        true
    }

    fn redo(&mut self, env: &mut Env, scatters: &mut Scatters, index: Index, is_optional: bool) {
        let based_on = env.catalog.version_of(&key(&index));
        self.sample(env, scatters, index, Purpose::Leader { based_on, is_optional });
    }

    fn sample(&mut self, env: &mut Env, scatters: &mut Scatters, index: Index, purpose: Purpose) {
        let index = Arc::new(Index { unsampled: unsampled(env, &index), ..index });
        let sample =
            scatters.start(env, SampleKeys(Arc::clone(&index)), Scatter::to(Targets::Live, SAMPLE_TIMEOUT));
        self.drafts.push(Draft { index, purpose, sample });
    }

    pub(super) fn poll(&mut self, env: &mut Env, scatters: &mut Scatters) {
        self.drafts.retain(|draft| {
            scatters.take(&draft.sample).map(|sample| draft.finish(env, scatters, sample)).is_none()
        });
    }
}

impl Draft {
    fn finish(&self, env: &mut Env, scatters: &mut Scatters, outcome: Result<Gathered<KeySample>, Error>) {
        let Gathered { partial: mut sample, answered, missing, .. } = match (outcome, self.purpose) {
            (Ok(gathered), _) => gathered,
            (Err(error), Purpose::User(request)) => {
                return env.emit(Effect::Reply { request, reply: Err(error) });
            }
            (Err(_), Purpose::Leader { .. }) => return,
        };
        let cut = sample.cut(&self.index, IndexId(env.random.random()));
        let client = match self.purpose {
            Purpose::User(request) => Some(request),
            Purpose::Leader { based_on, is_optional } => {
                let is_needed = !is_optional || sample.prefers(&cut.cells, &self.index.cells);
                // The small side of a partition does not decide for the rest.
                let is_informed = answered.len() > missing.len();
                if !is_needed || !is_informed || based_on != env.catalog.version_of(&key(&self.index)) {
                    return;
                }
                None
            }
        };
        define(env, scatters, client, key(&self.index), ObjectDef::Index(Arc::new(cut)));
    }
}

fn unsampled(env: &Env, index: &Index) -> u64 {
    let (owners, tuple) = (env.catalog.restricting().map(|record| record.id), index.tuple());
    owners
        .filter(|owner| !env.catalog.may_copy(None, *owner, &tuple))
        .fold(0, |digest, owner| digest ^ scramble(owner.0))
}

fn is_unset(env: &Env, key: &ObjectKey) -> bool {
    env.catalog.definition(key).is_none_or(|definition| definition.value == ObjectDef::Unset)
}

fn key(index: &Index) -> ObjectKey {
    ObjectKey::index(&index.table, &index.key.name)
}
