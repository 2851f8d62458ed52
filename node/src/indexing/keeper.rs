//! Making, recutting and dropping indexes.
//!
//! Any peer does that for a user. What needs nobody's asking is done by the keeper, which is whoever holds
//! the first key: it is one of the owners of every broadcast query, and so sees which columns are filtered.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;
use trawl_index::{Advisor, Index, IndexId};
use trawl_model::Time;
use trawl_sql::Scan;

use super::Errand;
use crate::catalog::Version;
use crate::context::Context;
use crate::fanout::{ANNOUNCE_TIMEOUT, Fanouts, Origin, Task};
use crate::{Audience, Definition, Digest, JobId, ObjectDef, ObjectKey, Outcome, RequestId};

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
pub(crate) struct Keeper {
    advisor: Advisor,
    /// Indexes whose sample is being taken.
    drafts: BTreeMap<JobId, Draft>,
    reviews: BTreeMap<IndexId, Review>,
    /// The catalog when the indexes' columns were last compared with it.
    fitted: Digest,
}

struct Draft {
    index: Arc<Index>,
    purpose: Purpose,
}

#[derive(Clone, Copy)]
enum Purpose {
    User(RequestId),
    /// It is given up if anyone has changed the definition meanwhile.
    Keeper {
        based_on: Version,
        is_optional: bool,
    },
}

struct Review {
    next: Time,
    pause: Duration,
    last_used: Time,
}

impl Keeper {
    pub(crate) fn add(
        &mut self,
        context: &mut Context,
        fanouts: &mut Fanouts,
        request: RequestId,
        index: Index,
    ) {
        self.sample(context, fanouts, index, Purpose::User(request));
    }

    pub(crate) fn on_scan(&mut self, context: &mut Context, fanouts: &mut Fanouts, scan: &Scan) {
        let is_unset = |context: &Context, subject: &ObjectKey| {
            context
                .catalog
                .definition(subject)
                .is_none_or(|definition| definition.meaning == ObjectDef::Unset)
        };
        if !is_unset(context, &ObjectKey::AutoIndex) || context.catalog.len() < 2 {
            return;
        }
        for index in self.advisor.observe(context.now, scan) {
            let automatic =
                context.catalog.indexes().filter(|index| index.is_automatic).count() + self.drafts.len();
            if is_unset(context, &subject(&index))
                && automatic < MAX_AUTOMATIC
                && context.catalog.indexes().count() < MAX_INDEXES
            {
                self.redo(context, fanouts, index, false);
            }
        }
    }

    /// Recuts the indexes whose data has drifted or whose columns have changed, and drops the forgotten ones.
    pub(super) fn review(&mut self, context: &mut Context, fanouts: &mut Fanouts) {
        let (now, indexes) = (context.now, context.indexer.indexes().to_vec());
        self.reviews.retain(|id, _| context.is_keeper() && indexes.iter().any(|index| index.id == *id));
        if !context.is_keeper() || !self.drafts.is_empty() {
            return;
        }
        let has_changed = std::mem::replace(&mut self.fitted, context.catalog.digest()) != self.fitted;
        let schema = has_changed.then(|| context.catalog.schema());
        for index in indexes {
            let new = Review { next: now + SHORTEST_PAUSE, pause: SHORTEST_PAUSE, last_used: now };
            let review = self.reviews.entry(index.id).or_insert(new);
            let Some(figures) = context.indexer.stats(index.id) else {
                self.fitted = Digest::default();
                continue;
            };
            if figures.queries >= 0.5 {
                review.last_used = now;
            }
            let refitted = schema.as_ref().and_then(|schema| index.refitted(schema.table(&index.table)?));
            if index.is_automatic && now.since(review.last_used) > UNUSED {
                define(context, fanouts, Origin::Nobody, subject(&index), ObjectDef::Unset);
            } else if let Some(refitted) = refitted.filter(|refitted| *refitted != *index) {
                self.redo(context, fanouts, refitted, false);
            } else if figures.drift > index.rows / DRIFT && now >= review.next {
                review.pause = (2 * review.pause).min(LONGEST_PAUSE);
                review.next = now + review.pause;
                self.redo(context, fanouts, Index::clone(&index), true);
            }
        }
    }

    fn redo(&mut self, context: &mut Context, fanouts: &mut Fanouts, index: Index, is_optional: bool) {
        let based_on = context.catalog.version_of(&subject(&index));
        self.sample(context, fanouts, index, Purpose::Keeper { based_on, is_optional });
    }

    fn sample(&mut self, context: &mut Context, fanouts: &mut Fanouts, index: Index, purpose: Purpose) {
        let (id, index) = (context.new_job(), Arc::new(index));
        self.drafts.insert(id, Draft { index: Arc::clone(&index), purpose });
        fanouts.start(
            context,
            Origin::Index(Errand::Sample(id)),
            Task::Sample(index),
            SAMPLE_TIMEOUT,
            Audience::Live,
            None,
        );
    }

    pub(super) fn on_sampled(
        &mut self,
        context: &mut Context,
        fanouts: &mut Fanouts,
        id: JobId,
        outcome: Result<Outcome, trawl_sql::Error>,
    ) {
        let Some(Draft { index, purpose }) = self.drafts.remove(&id) else { return };
        let mut outcome = match (outcome, purpose) {
            (Ok(outcome), _) => outcome,
            (outcome, Purpose::User(request)) => return context.reply(request, outcome),
            (Err(_), Purpose::Keeper { .. }) => return,
        };
        let sample = &mut outcome.gleanings.sample;
        let cut = sample.cut(&index, IndexId(context.random.random()));
        let origin = match purpose {
            Purpose::User(request) => Origin::Client(request),
            Purpose::Keeper { based_on, is_optional } => {
                let is_needed = !is_optional || sample.prefers(&cut.cells, &index.cells);
                // The small side of a partition does not decide for the rest.
                let is_informed = outcome.answered.len() > outcome.missing.len();
                if !is_needed || !is_informed || based_on != context.catalog.version_of(&subject(&index)) {
                    return;
                }
                Origin::Nobody
            }
        };
        define(context, fanouts, origin, subject(&index), ObjectDef::Index(Arc::new(cut)));
    }
}

/// Changes the catalog, and tells every live owner.
pub(crate) fn define(
    context: &mut Context,
    fanouts: &mut Fanouts,
    origin: Origin,
    subject: ObjectKey,
    meaning: ObjectDef,
) {
    let version =
        context.catalog.version_of(&subject).next(origin != Origin::Nobody, context.random.random());
    let definition = Arc::new(Definition { subject, version, meaning });
    context.define(Arc::clone(&definition));
    fanouts.start(context, origin, Task::Define(definition), ANNOUNCE_TIMEOUT, Audience::Live, None);
}

fn subject(index: &Index) -> ObjectKey {
    ObjectKey::index(&index.table, &index.key.name)
}
