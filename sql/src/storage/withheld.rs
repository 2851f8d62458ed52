//! The groups that this owner has withheld from a ranking, until its coordinator has asked for those that it needs.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::base::{Deadline, Error, lock};
use crate::exec::{Divided, Round, Scan, Spool};

/// With so many waiting, the next scan sends all its groups.
const MAX_WAITING: usize = 64;
/// For a coordinator that has vanished. One that comes later starts again.
const EXPIRY: Duration = Duration::from_secs(120);

#[derive(Default)]
pub(super) struct Withheld(Mutex<VecDeque<(i64, Instant, Spool)>>);

impl Withheld {
    /// What to send of a scan's result.
    pub(super) fn keep_back(
        &self,
        scan: &Scan,
        groups: Spool,
        owner: &str,
        deadline: &Deadline,
    ) -> Result<Spool, Error> {
        if scan.round.is_none() || lock(&self.0).len() >= MAX_WAITING {
            return Ok(groups);
        }
        let token = RandomState::new().hash_one(()) as i64;
        let Some(Divided { sent, withheld }) = scan.divide(&groups, owner, token, deadline)? else {
            return Ok(groups);
        };
        lock(&self.0).push_back((token, Instant::now(), withheld));
        Ok(sent)
    }

    /// `None` unless the scan is a second round.
    pub(super) fn answer(&self, scan: &Scan) -> Option<Result<Spool, Error>> {
        let Some(Round::Second { tokens, keys }) = scan.round.as_deref() else { return None };
        let mut waiting = lock(&self.0);
        let withheld =
            waiting.iter().position(|(token, ..)| tokens.contains(token)).and_then(|at| waiting.remove(at));
        drop(waiting);
        Some(match (withheld, keys) {
            (None, _) => Err(Error::Busy),
            (Some((.., all)), None) => Ok(all),
            (Some((.., all)), Some(keys)) => scan.look_up(&all, keys),
        })
    }

    pub(super) fn drop_expired(&self) {
        lock(&self.0).retain(|(_, since, _)| since.elapsed() < EXPIRY);
    }
}
