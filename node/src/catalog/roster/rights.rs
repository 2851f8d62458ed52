//! What a member may do.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

const MAX_GROUPS: usize = 32;
const MAX_GROUP_BYTES: usize = 64;

/// Each may do all that those before it may.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Role {
    /// Queries, and owns no table.
    Reader,
    /// Also shares its own tables.
    Member,
    /// Also changes the members and the definitions.
    #[default]
    Admin,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Rights {
    pub role: Role,
    pub groups: Vec<String>,
}

impl Rights {
    /// Group names are put in lower case and in order.
    pub fn new(role: Role, groups: &[String]) -> Result<Self, String> {
        let mut groups: Vec<String> = groups.iter().map(|group| group.to_ascii_lowercase()).collect();
        groups.sort_unstable();
        groups.dedup();
        Some(Self { role, groups }).filter(Self::is_sound).ok_or_else(|| {
            format!(
                "a member has up to {MAX_GROUPS} groups, each named by 1 to {MAX_GROUP_BYTES} of a-z, 0-9, `-`, `_` and `.`"
            )
        })
    }

    pub(super) fn is_sound(&self) -> bool {
        let is_allowed = |byte: u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_' | b'.');
        let is_name = |it: &String| (1..=MAX_GROUP_BYTES).contains(&it.len()) && it.bytes().all(is_allowed);
        self.groups.len() <= MAX_GROUPS && self.groups.iter().all(is_name)
    }

    /// Keeps what both give.
    pub(super) fn narrow(&mut self, other: &Self) {
        self.role = self.role.min(other.role);
        self.groups.retain(|group| other.groups.contains(group));
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Reader => "reader",
            Self::Member => "member",
            Self::Admin => "admin",
        })
    }
}

impl fmt::Display for Rights {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.groups[..] {
            [] => write!(f, "{}", self.role),
            groups => write!(f, "{} in {}", self.role, groups.join(", ")),
        }
    }
}

impl FromStr for Role {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let known = [Self::Reader, Self::Member, Self::Admin].into_iter().find(|it| it.to_string() == name);
        known.ok_or("the roles are admin, member and reader")
    }
}
