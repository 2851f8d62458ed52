//! What must be true of a network that has had time to settle.

use std::collections::BTreeSet;

use trawl_index::Index;
use trawl_model::PeerId;
use trawl_node::Node;
use trawl_overlay::Overlay;
use trawl_replica::{Metadata, ReplicationConfig};

use super::Network;

impl Network {
    pub(super) fn nodes(&self) -> impl Iterator<Item = (usize, &Node)> {
        self.running().filter_map(|peer| Some((peer, self.node(peer)?)))
    }

    /// The running peers, apart where none of a group has any of another as a member. While every member that both know
    /// is away, neither has anyone to ask.
    fn groups(&self) -> Vec<Vec<(usize, &Node)>> {
        let (mut rest, mut groups): (Vec<_>, _) = (self.nodes().collect(), Vec::new());
        let knows = |node: &Node, peer: usize| node.catalog().get(self.id(peer)).is_some();
        while let Some(first) = rest.pop() {
            let (mut group, mut next) = (vec![first], 0);
            while let Some(&(peer, node)) = group.get(next) {
                group.extend(rest.extract_if(.., |(other, its)| knows(node, *other) || knows(its, peer)));
                next += 1;
            }
            group.sort_by_key(|(peer, _)| *peer);
            groups.push(group);
        }
        groups
    }

    /// The running peers are ready, and those that know of one another form one sound overlay and hold the same catalog.
    pub fn audit(&self) -> Result<(), String> {
        self.codec_fault.clone().map_or(Ok(()), Err)?;
        if let Some(peer) = self.running().find(|peer| !self.is_ready(*peer)) {
            return Err(format!("p{peer} is not ready"));
        }
        let groups = self.groups();
        if groups.len() > 1 && self.away().next().is_none() && self.removed.is_empty() {
            return Err("the network is split, though no member is away".to_owned());
        }
        groups.iter().try_for_each(|group| {
            let mut digests = group.iter().map(|(_, node)| node.catalog().digests());
            if digests.next().is_some_and(|first| digests.any(|digest| digest != first)) {
                return Err("the catalogs differ".to_owned());
            }
            Overlay::audit(group.iter().map(|(_, node)| node.overlay()))
        })
    }

    /// A crash would cost no running peer any part of its catalog.
    pub fn audit_disks(&self) -> Result<(), String> {
        let is_unsaved = |(peer, node): &(usize, &Node)| {
            self.machines[*peer].disk.catalog().digests() != node.catalog().digests()
        };
        self.nodes()
            .find(is_unsaved)
            .map_or(Ok(()), |(peer, _)| Err(format!("p{peer} has not stored its catalog")))
    }

    /// With no query in progress, no peer keeps anything for one.
    pub fn audit_workspaces(&self) -> Result<(), String> {
        let leaking = self.ready().find(|peer| !self.machines[*peer].workspaces.is_empty());
        leaking.map_or(Ok(()), |peer| Err(format!("p{peer} has not released a query")))
    }

    /// By the last heartbeat round, every cell has a holder that has heard from every live owner.
    pub fn audit_indexes(&self) -> Result<(), String> {
        for (peer, node) in self.nodes() {
            let is_ready =
                |index: &Index| node.indexer().stats(index.id).is_some_and(|stats| stats.is_complete(index));
            if !node.catalog().indexes().all(|index| is_ready(index)) {
                return Err(format!("p{peer} takes an index to be incomplete"));
            }
        }
        Ok(())
    }

    /// Every running peer knows exactly who is offline.
    pub fn audit_liveness(&self) -> Result<(), String> {
        let away: BTreeSet<PeerId> =
            self.machines.iter().filter(|machine| !machine.is_running()).map(|machine| machine.id).collect();
        for (peer, node) in self.nodes() {
            let (liveness, known) =
                (node.liveness(), away.iter().filter(|id| node.catalog().get(**id).is_some()));
            if !liveness.is_current(self.machines[peer].clock(self.now))
                || !liveness.offline().eq(known.copied())
            {
                return Err(format!(
                    "p{peer} takes {} owners to be offline, of {}",
                    liveness.offline().count(),
                    away.len()
                ));
            }
        }
        Ok(())
    }

    /// Every live owner's metadata is current on the live peers that follow it in the ring. So is the
    /// latest surviving copy of every offline owner's, which has exactly one manager.
    pub fn audit_replica_sets(&self) -> Result<(), String> {
        self.groups().iter().try_for_each(|group| self.audit_replica_sets_of(group))
    }

    fn audit_replica_sets_of(&self, group: &[(usize, &Node)]) -> Result<(), String> {
        let ring: BTreeSet<PeerId> = group.iter().map(|(peer, _)| self.id(*peer)).collect();
        let version = |holder: &PeerId, owner| {
            self.node(self.numbers[holder])?.replicas().metadata(owner).map(Metadata::version)
        };
        let managed: Vec<PeerId> =
            group.iter().flat_map(|(_, node)| node.replicas().managed(node.liveness())).collect();
        let held: BTreeSet<PeerId> = group.iter().flat_map(|(_, node)| node.replicas().held()).collect();
        let away = self.away().filter(|peer| held.contains(&self.id(*peer)));
        for peer in group.iter().map(|(peer, _)| *peer).chain(away) {
            let owner = self.id(peer);
            let others = ring.range(owner..).chain(ring.range(..owner)).filter(|other| **other != owner);
            let set: Vec<&PeerId> = others.take(ReplicationConfig::default().replicas.into()).collect();
            let latest = set
                .iter()
                .copied()
                .chain([&owner].into_iter().filter(|id| ring.contains(id)))
                .map(|id| version(id, owner))
                .max();
            if let Some(member) =
                set.iter().find(|member| version(member, owner).is_none_or(|v| Some(Some(v)) != latest))
            {
                return Err(format!("p{} lacks the latest metadata of p{peer}", self.numbers[member]));
            }
            let managers = managed.iter().filter(|id| **id == owner).count();
            if managers != usize::from(!ring.contains(&owner)) {
                return Err(format!("p{peer} has {managers} managers"));
            }
        }
        Ok(())
    }
}
