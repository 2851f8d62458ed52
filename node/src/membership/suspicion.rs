//! Tells an owner that is gone from one that is slow, by the heartbeat rounds that it misses.

use std::collections::{BTreeMap, BTreeSet};

use trawl_model::PeerId;

use crate::interface::{Missing, Reason};

const MAX_LENIENCY: u32 = 8;

#[derive(Default)]
pub(super) struct Suspicion {
    /// The owners that were silent in the last round.
    silent: BTreeMap<PeerId, Silence>,
    /// Rises to the number of silent owners that answer after all, which shows a slow network, and falls with each round.
    leniency: u32,
}

#[derive(Clone, Copy, Default)]
struct Silence {
    /// Rounds in a row.
    missed: u32,
    /// The greatest slowness or leniency during them.
    excused: u32,
}

impl Suspicion {
    /// Which of the owners that are missing from a round are offline. One that cannot be dialled is at once.
    /// One that is only silent is excused as many rounds as this peer's own `slowness` says, and one that said anything is online.
    pub(super) fn judge(&mut self, missing: &[Missing], slowness: u32) -> BTreeSet<PeerId> {
        let with = |reason: Reason| {
            missing.iter().filter(move |missing| missing.reason == reason).filter_map(|missing| missing.owner)
        };
        let away: BTreeSet<PeerId> = with(Reason::Timeout).chain(with(Reason::Offline)).collect();
        let back = self.silent.keys().filter(|owner| !away.contains(owner)).take(MAX_LENIENCY as usize);
        self.leniency = self.leniency.saturating_sub(1).max(back.count() as u32);
        let longer = |owner: PeerId| {
            let Silence { missed, excused } = self.silent.get(&owner).copied().unwrap_or_default();
            (
                owner,
                Silence {
                    missed: missed.saturating_add(1),
                    excused: excused.max(slowness).max(self.leniency),
                },
            )
        };
        self.silent = with(Reason::Timeout).map(longer).collect();
        let given_up = self.silent.iter().filter(|(_, silence)| silence.missed > silence.excused);
        given_up.map(|(owner, _)| *owner).chain(with(Reason::Offline)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn offline(suspicion: &mut Suspicion, slowness: u32, missing: &[(u64, Reason)]) -> Vec<u64> {
        let describe = |(id, reason): &(u64, Reason)| Missing {
            owner: Some(PeerId(*id)),
            name: String::new(),
            reason: reason.clone(),
            estimate: None,
        };
        let missing: Vec<Missing> = missing.iter().map(describe).collect();
        suspicion.judge(&missing, slowness).into_iter().map(|owner| owner.0).collect()
    }

    #[test]
    fn only_the_same_owners_silence_adds_up() {
        let suspicion = &mut Suspicion::default();
        assert_eq!(
            offline(suspicion, 1, &[(1, Reason::Timeout), (2, Reason::Offline), (3, Reason::Busy)]),
            [2]
        );
        assert_eq!(offline(suspicion, 1, &[(4, Reason::Timeout), (3, Reason::Busy)]), [0; 0]);
        assert_eq!(offline(suspicion, 1, &[(4, Reason::Timeout), (1, Reason::Timeout)]), [4]);
    }

    #[test]
    fn owners_that_answer_after_all_excuse_the_others() {
        let suspicion = &mut Suspicion::default();
        offline(suspicion, 1, &[1, 2, 3, 4].map(|owner| (owner, Reason::Timeout)));
        let counts = [(); 3].map(|()| offline(suspicion, 1, &[(1, Reason::Timeout)]).len());
        assert_eq!(counts, [0, 0, 1]);
    }

    #[test]
    fn own_slowness_excuses_more_rounds_even_once_it_has_passed() {
        let suspicion = &mut Suspicion::default();
        let counts = [3, 1, 1, 1].map(|slowness| offline(suspicion, slowness, &[(1, Reason::Timeout)]).len());
        assert_eq!(counts, [0, 0, 0, 1]);
    }
}
