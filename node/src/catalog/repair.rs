//! Brings two catalogs into agreement: one side lists its versions, and each sends what the other lacks.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use trawl_model::PeerId;
use trawl_replica::AbsenceBitmap;

use super::{Definition, Digest, MemberRecord, ObjectKey, Version};
use crate::context::Context;
use crate::message::Body;
use crate::{JobId, codec};

/// Entries are sent in pages of about this size.
const PAGE_BYTES: usize = 1 << 20;
/// Ticks for which the catalog must be still before a difference is repaired. One that an announcement
/// in flight has caused goes away by itself.
const STILL_TICKS: u32 = 2;
/// Ticks after which a difference is repaired even though the catalog keeps changing.
const OVERDUE_TICKS: u32 = 20;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Compare {
    purpose: Purpose,
    versions: Vec<(PeerId, u64)>,
    definitions: BTreeMap<ObjectKey, Version>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Entries {
    entries: Vec<Arc<MemberRecord>>,
    definitions: Vec<Arc<Definition>>,
    /// Absent when this only delivers entries that were wanted.
    answer: Option<Answer>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Answer {
    purpose: Purpose,
    wanted: Vec<PeerId>,
    /// The answering peer's own, so that it can be sent any later ones.
    definitions: BTreeMap<ObjectKey, Version>,
    has_more: bool,
    is_seated: bool,
    /// Who is offline, for a peer that is starting.
    snapshot: Option<(AbsenceBitmap, Duration)>,
}

/// Who is waiting for a comparison to end.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum Purpose {
    Repair,
    Startup,
    Fanout(JobId),
}

/// What a finished comparison showed of the other peer.
pub(crate) struct Compared {
    pub(crate) peer: PeerId,
    pub(crate) is_seated: bool,
}

pub(crate) fn compare(context: &mut Context, peer: PeerId, purpose: Purpose) {
    let versions = context.catalog.records().map(|entry| (entry.id, entry.version)).collect();
    context
        .send(peer, Body::Compare(Compare { purpose, versions, definitions: definition_versions(context) }));
}

fn definition_versions(context: &Context) -> BTreeMap<ObjectKey, Version> {
    context
        .catalog
        .definitions
        .iter()
        .map(|(subject, definition)| (subject.clone(), definition.version))
        .collect()
}

fn definitions_after(context: &Context, theirs: &BTreeMap<ObjectKey, Version>) -> Vec<Arc<Definition>> {
    let is_later = |mine: &&Arc<Definition>| theirs.get(&mine.subject) < Some(&mine.version);
    context.catalog.definitions.values().filter(is_later).cloned().collect()
}

pub(crate) fn answer(
    context: &mut Context,
    peer: PeerId,
    Compare { purpose, versions, definitions }: Compare,
) {
    let theirs: BTreeMap<PeerId, u64> = versions.into_iter().collect();
    let snapshot = matches!(purpose, Purpose::Startup).then(|| context.snapshot()).flatten();
    let catalog = &context.catalog;
    // A peer whose folder has been restored may have given its own entry a version that another already had.
    let is_own_at_start = |entry: &MemberRecord| entry.id == peer && matches!(purpose, Purpose::Startup);
    let (entries, has_more) = page(
        catalog
            .records()
            .filter(|entry| theirs.get(&entry.id) < Some(&entry.version) || is_own_at_start(entry)),
    );
    let is_wanted =
        |(id, version): &(&PeerId, &u64)| catalog.record(**id).is_none_or(|mine| mine.version < **version);
    let wanted = theirs.iter().filter(is_wanted).map(|(id, _)| *id).collect();
    let (is_seated, later) = (context.overlay.is_seated(), definitions_after(context, &definitions));
    let answer = Some(Answer {
        purpose,
        wanted,
        definitions: definition_versions(context),
        has_more,
        is_seated,
        snapshot,
    });
    context.send(peer, Body::Entries(Entries { entries, definitions: later, answer }));
}

/// Merges the entries, and says so if that ends a comparison.
pub(crate) fn absorb(
    context: &mut Context,
    peer: PeerId,
    Entries { entries, definitions, answer }: Entries,
) -> Option<(Purpose, Compared)> {
    let before = context.catalog.digest();
    entries.into_iter().for_each(|entry| context.learn(entry));
    definitions.into_iter().for_each(|definition| context.define(definition));
    let Answer { purpose, wanted, definitions, has_more, is_seated, snapshot } = answer?;
    if has_more && context.catalog.digest() != before {
        compare(context, peer, purpose);
        return None;
    }
    snapshot.into_iter().for_each(|(attendance, age)| context.take_briefing(attendance, age));
    let (entries, _) = page(wanted.iter().filter_map(|id| context.catalog.record(*id)));
    let definitions = definitions_after(context, &definitions);
    if !entries.is_empty() || !definitions.is_empty() {
        context.send(peer, Body::Entries(Entries { entries, definitions, answer: None }));
    }
    Some((purpose, Compared { peer, is_seated }))
}

/// The first entries that fit one message, and whether any are left.
fn page<'a>(entries: impl Iterator<Item = &'a Arc<MemberRecord>>) -> (Vec<Arc<MemberRecord>>, bool) {
    let (mut page, mut size) = (Vec::new(), 0);
    for entry in entries {
        if size >= PAGE_BYTES {
            return (page, true);
        }
        size += codec::encode(entry).map_or(PAGE_BYTES, |bytes| bytes.len());
        page.push(Arc::clone(entry));
    }
    (page, false)
}

/// Watches the digests on neighbours' pings, and compares catalogs when they keep differing.
#[derive(Default)]
pub(crate) struct Repair {
    differing: Option<(PeerId, Digest)>,
    ticks_differing: u32,
    digest_at_last_tick: Digest,
    ticks_still: u32,
}

impl Repair {
    pub(crate) fn compare_digest(&mut self, context: &Context, peer: PeerId, digest: Digest) {
        if digest != context.catalog.digest() {
            self.differing = Some((peer, digest));
        } else {
            self.differing.take_if(|(suspect, _)| *suspect == peer);
        }
    }

    pub(crate) fn tick(&mut self, context: &mut Context) {
        let digest = context.catalog.digest();
        self.ticks_still =
            if digest == self.digest_at_last_tick { self.ticks_still.saturating_add(1) } else { 0 };
        self.digest_at_last_tick = digest;
        self.differing.take_if(|(_, theirs)| *theirs == digest);
        self.ticks_differing = if self.differing.is_some() { self.ticks_differing + 1 } else { 0 };
        if (self.ticks_still >= STILL_TICKS || self.ticks_differing >= OVERDUE_TICKS)
            && let Some((peer, _)) = self.differing.take()
        {
            self.ticks_differing = 0;
            compare(context, peer, Purpose::Repair);
        }
    }
}
