//! Bugs that a run can be given on purpose, to show that the oracle would catch the real thing.

use std::ops::Range;
use std::time::Duration;

use rand::RngExt;
use trawl_node::{Account, Missing, Reason};

use super::Network;

/// The share of results or messages that an occasional bug strikes.
const SHARE: f64 = 0.01;
/// Between the promise's two windows.
pub(super) const LATE_NOTICE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum InjectedBug {
    /// An owner's rows go into an answer twice.
    DoubleCount,
    /// An owner counts as having answered, without its rows.
    DroppedOwner,
    /// An owner's index is not told of a write.
    HiddenWrite,
    /// A view's copy lacks an owner's new rows, and passes as current.
    LaggingCopy,
    /// A scan loses a bound of its filter in encoding.
    DamagedScan,
    /// Peers keep other members' records only in memory.
    UnsavedMember,
    /// A scan sees an updated row as it was before, which leaves the count right.
    LostUpdate,
    /// While a link is cut anywhere, every owner's index hears of writes 10 s late.
    LateNotice,
    /// A coordinator names every owner as missing.
    AllMissing,
    /// An owner gives restricted rows to a relay. Only `sim grants` has any.
    TrustedRelay,
}

impl Network {
    pub(super) fn has(&self, bug: InjectedBug) -> bool {
        self.bug == Some(bug)
    }

    pub(super) fn strikes(&mut self, bug: InjectedBug) -> bool {
        self.has(bug) && self.random.random_bool(SHARE)
    }

    /// What the owner's latest write added to the sum, if it was an update within the range.
    pub(super) fn latest_update(&self, owner: usize, range: &Range<i64>) -> Option<i64> {
        let change = self.machines[owner].rows.history.back()?;
        let (old, new) = change.removed.zip(change.added)?;
        (range.contains(&old) && range.contains(&new)).then_some(new - old)
    }

    pub(super) fn name_everyone_missing(&self, account: Account) -> Account {
        let named = account.answered.iter().map(|owner| Missing {
            owner: Some(*owner),
            name: self.machines[self.numbers[owner]].name.clone(),
            reason: Reason::Timeout,
            estimate: None,
        });
        Account { missing: named.chain(account.missing).collect(), ..Account::default() }
    }
}

/// Renames the column in the last comparison of an encoded scan, so that it no longer bounds `v`.
pub(super) fn damage_scan(bytes: &mut [u8]) {
    if let Some(at) = bytes.windows(2).rposition(|name| name == b"\x01v") {
        bytes[at + 1] = b'w';
    }
}
