//! The messages that belong to no single part of the node.

use serde::{Deserialize, Serialize};
use trawl_placement::LoadGossip;
use trawl_sampling::GossipSample;

use crate::wire::{Kind, Traffic, Wire};

/// One of the overlay's own, with what rides on it. Only neighbours are sent a sample and a load.
#[derive(Serialize, Deserialize)]
pub(super) struct OverlayMessage {
    pub(super) message: trawl_overlay::Message,
    /// These let neighbours notice that they differ.
    pub(super) catalog_digest: u64,
    pub(super) follows_digest: u64,
    pub(super) sample: Option<GossipSample>,
    pub(super) load: Option<LoadGossip>,
}

impl Wire for OverlayMessage {
    const KIND: Kind = Kind(1);
    const TRAFFIC: Traffic = Traffic::Upkeep;
}
