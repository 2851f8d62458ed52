//! The part of the catalog that belongs to no owner. Any admin may change it, and the later version wins.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use trawl_index::Index;
use trawl_model::scramble;
use trawl_placement::Tuning;
use trawl_replica::views::View;
use trawl_sql::{OwnerKey, TableOwners, VirtualView};

use super::roster::Proof;

/// In one network.
pub const MAX_VIEWS: usize = 32;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Definition {
    #[serde(rename = "subject")]
    pub key: ObjectKey,
    pub(crate) version: DefinitionVersion,
    #[serde(rename = "meaning")]
    pub value: ObjectDef,
    /// `None` for an automatic index, and for what an earlier release has stored.
    #[serde(default)]
    pub(crate) approval: Option<Approval>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum ObjectKey {
    /// Whether columns get an index unasked.
    AutoIndex,
    /// Names are in lower case.
    Index {
        table: String,
        column: String,
    },
    View {
        name: String,
    },
    /// How hot cells are moved between hosts.
    Balance,
    /// One declaration of an owner key. Its number is random, so that none replaces another that is made meanwhile.
    OwnerKey(u64),
    TableOwners {
        table: String,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum ObjectDef {
    /// As if nothing had ever been said.
    Unset,
    /// A user does not want it.
    Off,
    Index(Arc<Index>),
    View(Arc<View>),
    Balance(Tuning),
    OwnerKey(OwnerKey),
    TableOwners(TableOwners),
    /// Under [`ObjectKey::View`], as all views share their names.
    VirtualView(Arc<VirtualView>),
}

/// An admin's signature.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Approval {
    /// Those that an index may include.
    pub(super) columns: Vec<String>,
    pub(super) proof: Proof,
}

/// Whatever a user does outranks what a peer does meanwhile on its own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct DefinitionVersion {
    pub(super) by_users: u32,
    by_peers: u32,
    /// Decides between simultaneous changes.
    nonce: u64,
}

impl ObjectKey {
    pub fn view(name: &str) -> Self {
        Self::View { name: name.to_ascii_lowercase() }
    }

    pub fn table_owners(table: &str) -> Self {
        Self::TableOwners { table: table.to_ascii_lowercase() }
    }

    pub fn index(table: &str, column: &str) -> Self {
        Self::Index { table: table.to_ascii_lowercase(), column: column.to_ascii_lowercase() }
    }
}

impl Definition {
    pub fn view(&self) -> Option<&Arc<View>> {
        if let ObjectDef::View(view) = &self.value { Some(view) } else { None }
    }

    pub fn index(&self) -> Option<&Arc<Index>> {
        if let ObjectDef::Index(index) = &self.value { Some(index) } else { None }
    }
}

impl DefinitionVersion {
    pub(crate) fn next(self, is_by_user: bool, nonce: u64) -> Self {
        if is_by_user {
            Self { by_users: self.by_users.saturating_add(1), by_peers: 0, nonce }
        } else {
            Self { by_peers: self.by_peers.saturating_add(1), nonce, ..self }
        }
    }

    pub(super) fn hash(self) -> u64 {
        scramble(self.nonce)
    }
}
