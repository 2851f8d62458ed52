//! What DDMD learns from the pings: the highest utilisation, and some light peers.

use std::collections::BTreeMap;
use std::time::Duration;

use rand::seq::IteratorRandom;
use serde::{Deserialize, Serialize};
use trawl_model::{PeerId, Random, Time};

/// Long enough to cross a large overlay.
const LIFE: Duration = Duration::from_secs(30);
const REMEMBERED: usize = 64;
const PASSED_ON: usize = 6;

/// Rides on a ping.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LoadGossip {
    highest: Heard<u8>,
    lights: Vec<Heard<u8>>,
}

/// A peer's figures, with their age in seconds or the time at which they expire.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Heard<T> {
    pub(crate) peer: PeerId,
    pub(crate) utilisation: f32,
    pub(crate) capacity: f32,
    when: T,
}

#[derive(Default)]
pub(crate) struct GossipState {
    highest: Option<Heard<Time>>,
    lights: BTreeMap<PeerId, Heard<Time>>,
}

impl<T> Heard<T> {
    fn dated<U>(&self, when: U) -> Heard<U> {
        Heard { peer: self.peer, utilisation: self.utilisation, capacity: self.capacity, when }
    }
}

impl GossipState {
    /// What a peer has said of itself just now.
    pub(crate) fn note(
        &mut self,
        now: Time,
        peer: PeerId,
        (utilisation, capacity): (f32, f32),
        is_light: bool,
    ) {
        let heard = Heard { peer, utilisation, capacity, when: now + LIFE };
        self.highest.take_if(|highest| highest.when <= now);
        self.lights.retain(|other, light| light.when > now && *other != peer);
        self.hear_highest(heard);
        if is_light {
            self.hear_light(heard);
        }
    }

    fn hear_highest(&mut self, heard: Heard<Time>) {
        let is_new = |known: Heard<Time>| {
            if known.peer == heard.peer {
                heard.when >= known.when
            } else {
                heard.utilisation > known.utilisation
            }
        };
        if self.highest.is_none_or(is_new) {
            self.highest = Some(heard);
        }
    }

    fn hear_light(&mut self, heard: Heard<Time>) {
        let known = self.lights.entry(heard.peer).or_insert(heard);
        if heard.when > known.when {
            *known = heard;
        }
        if self.lights.len() > REMEMBERED {
            let oldest = self.lights.values().min_by_key(|light| light.when).map(|light| light.peer);
            self.lights.retain(|peer, _| Some(*peer) != oldest);
        }
    }

    pub(crate) fn receive(&mut self, now: Time, LoadGossip { highest, lights }: &LoadGossip) {
        let dated = |heard: &Heard<u8>| {
            let left = LIFE.checked_sub(Duration::from_secs(heard.when.into()))?;
            [heard.utilisation, heard.capacity]
                .iter()
                .all(|figure| (0.0..1e12).contains(figure))
                .then(|| heard.dated(now + left))
        };
        dated(highest).into_iter().for_each(|heard| self.hear_highest(heard));
        lights.iter().take(PASSED_ON + 1).filter_map(dated).for_each(|heard| self.hear_light(heard));
    }

    /// `None` while no peer is known to be above `least`.
    pub(crate) fn tell(&self, now: Time, me: PeerId, least: f32, random: &mut Random) -> Option<LoadGossip> {
        // Rounded up, so that gossip that goes round in circles still expires.
        let aged =
            |heard: &Heard<Time>| heard.dated((LIFE.as_secs() + 1 - heard.when.since(now).as_secs()) as u8);
        let highest = aged(self.highest.as_ref().filter(|highest| highest.utilisation > least)?);
        let others = self.lights.values().filter(|light| light.peer != me).sample(random, PASSED_ON);
        Some(LoadGossip {
            highest,
            lights: self.lights.get(&me).into_iter().chain(others).map(aged).collect(),
        })
    }

    pub(crate) fn highest(&self) -> f32 {
        self.highest.map_or(0.0, |highest| highest.utilisation)
    }

    pub(crate) fn lights(&self) -> impl Iterator<Item = &Heard<Time>> {
        self.lights.values()
    }

    pub(crate) fn forget(&mut self, peer: PeerId) {
        self.lights.remove(&peer);
    }
}
