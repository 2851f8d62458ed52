//! Replicates the coordinators' lists, apart from the catalog so that a new query voids nothing that depends on that.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use trawl_model::{PeerId, scramble};

use crate::catalog::{RepairTrigger, page};
use crate::env::Env;
use crate::interface::{Effect, FollowList, FollowSpec};
use crate::membership::ANNOUNCE_TIMEOUT;
use crate::scatter::{Call, Execute, Operation, Scatter, Scatters, Step, Targets, Ticket};
use crate::wire::{Kind, Purpose, Traffic, Wire};

const LIST: Purpose = Purpose("trawl follows");

#[derive(Default)]
pub(crate) struct FollowLists {
    lists: BTreeMap<PeerId, Arc<FollowList>>,
    digest: u64,
    repair: RepairTrigger,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct AnnounceFollows(Arc<FollowList>);

/// The sender has these versions, and wants any later ones.
#[derive(Serialize, Deserialize)]
pub(crate) struct PullFollows(BTreeMap<PeerId, u64>);

#[derive(Serialize, Deserialize)]
pub(crate) struct PushFollows(Vec<Arc<FollowList>>);

impl Wire for PullFollows {
    const KIND: Kind = Kind(34);
    const TRAFFIC: Traffic = Traffic::Catalog;
}

impl Wire for PushFollows {
    const KIND: Kind = Kind(35);
    const TRAFFIC: Traffic = Traffic::Catalog;
}

impl FollowLists {
    pub(crate) fn new(env: &Env, stored: Vec<FollowList>) -> Self {
        let mut lists = Self::default();
        for list in stored.into_iter().filter(|list| env.catalog.get(list.coordinator).is_some()) {
            lists.replace(list.coordinator, Some(Arc::new(list)));
        }
        lists
    }

    pub(crate) fn digest(&self) -> u64 {
        self.digest
    }

    /// Each with its coordinator.
    pub(crate) fn all(&self) -> impl Iterator<Item = (PeerId, &FollowSpec)> {
        self.lists.values().flat_map(|list| list.follows.iter().map(|follow| (list.coordinator, follow)))
    }

    /// These are now this peer's. If that is news, every live peer is told.
    pub(crate) fn publish(
        &mut self,
        env: &mut Env,
        scatters: &mut Scatters,
        follows: Vec<FollowSpec>,
    ) -> Option<Ticket<AnnounceFollows>> {
        let own = self.lists.get(&env.me);
        // Peers may hold different lists from before those were signed, all of version 0.
        if own.map_or(follows.is_empty(), |own| own.follows == follows && own.signature.is_some()) {
            return None;
        }
        let list = self.issue(env, own.map_or(0, |own| own.version), follows);
        Some(scatters.start(env, AnnounceFollows(list), Scatter::to(Targets::Live, ANNOUNCE_TIMEOUT)))
    }

    fn issue(&mut self, env: &mut Env, after: u64, follows: Vec<FollowSpec>) -> Arc<FollowList> {
        let (coordinator, version) = (env.me, after.saturating_add(1));
        let signature = Some(LIST.sign(&*env.keys, &(coordinator, version, &follows)));
        let list = Arc::new(FollowList { coordinator, version, follows, signature });
        self.store(env, coordinator, Some(Arc::clone(&list)));
        list
    }

    fn learn(&mut self, env: &mut Env, list: &Arc<FollowList>) {
        let FollowList { coordinator, version, follows, signature } = &**list;
        let (known, is_own) = (self.lists.get(coordinator), *coordinator == env.me);
        let is_news = known.is_none_or(|known| {
            known.version < *version || (is_own && known.version == *version && known != list)
        });
        let is_authentic = || match signature {
            Some(signature) => {
                env.catalog.may_have_key(*coordinator, &signature.key)
                    && LIST.is_signed_by(
                        &*env.keys,
                        &(coordinator, version, follows),
                        signature,
                        *coordinator,
                    )
            }
            None => *version == 0,
        };
        if !is_news || env.catalog.get(*coordinator).is_none() || !is_authentic() {
            return;
        }
        if is_own {
            // This peer's folder was restored from a backup. Repair will spread the list that it has now.
            self.issue(env, *version, known.map(|own| own.follows.clone()).unwrap_or_default());
        } else {
            self.store(env, *coordinator, Some(Arc::clone(list)));
        }
    }

    pub(crate) fn on_removed(&mut self, env: &mut Env, member: PeerId) {
        if self.lists.contains_key(&member) {
            self.store(env, member, None);
        }
    }

    fn store(&mut self, env: &mut Env, coordinator: PeerId, list: Option<Arc<FollowList>>) {
        self.replace(coordinator, list.clone());
        env.emit(Effect::StoreFollowList(coordinator, list));
    }

    fn replace(&mut self, coordinator: PeerId, list: Option<Arc<FollowList>>) {
        let hash = |list: &Arc<FollowList>| scramble(scramble(coordinator.0).wrapping_add(list.version));
        self.digest ^=
            self.lists.remove(&coordinator).as_ref().map_or(0, hash) ^ list.as_ref().map_or(0, hash);
        self.lists.extend(list.map(|list| (coordinator, list)));
    }

    pub(crate) fn on_digest(&mut self, neighbour: PeerId, digest: u64) {
        self.repair.observe(self.digest, neighbour, digest);
    }

    pub(crate) fn tick(&mut self, env: &mut Env) {
        self.repair.tick(self.digest).into_iter().for_each(|peer| self.pull(env, peer));
    }

    pub(crate) fn pull(&self, env: &mut Env, peer: PeerId) {
        env.send(
            peer,
            &PullFollows(self.lists.values().map(|list| (list.coordinator, list.version)).collect()),
        );
    }

    pub(crate) fn on_pull(&self, env: &mut Env, from: PeerId, PullFollows(theirs): PullFollows) {
        let is_due = |list: &&Arc<FollowList>| {
            theirs.get(&list.coordinator) < Some(&list.version) || list.coordinator == from
        };
        let (lists, _) = page(self.lists.values().filter(is_due));
        if !lists.is_empty() {
            env.send(from, &PushFollows(lists));
        }
    }

    pub(crate) fn on_push(&mut self, env: &mut Env, PushFollows(lists): PushFollows) {
        lists.iter().for_each(|list| self.learn(env, list));
    }
}

impl Operation for AnnounceFollows {
    const KIND: Kind = Kind(40);
    const TRAFFIC: Traffic = Traffic::Catalog;
    type Partial = ();

    fn merge((): &mut (), (): ()) {}
}

impl Execute for AnnounceFollows {
    type State<'a> = &'a mut FollowLists;

    fn execute(&self, lists: &mut FollowLists, env: &mut Env, _: Call) -> Step<()> {
        lists.learn(env, &self.0);
        Step::Done(())
    }
}
