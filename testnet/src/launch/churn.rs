//! Seeded faults for the processes of a testnet.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::Result;
use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};
use rustix::process::Signal;
use trawl_model::Random;

use super::{Member, Testnet};

#[derive(Clone, Copy, PartialEq)]
enum Absence {
    Killed,
    Stopped,
    Suspended,
}

/// At least one peer always stays online. Dropping this wakes any that are suspended.
pub struct Churn<'a> {
    testnet: &'a Testnet,
    members: &'a [Member],
    program: PathBuf,
    random: Random,
    target: usize,
    away: BTreeMap<usize, Absence>,
}

impl<'a> Churn<'a> {
    /// Starts any peers that are down. `away_share` of them will be away once it has got going.
    pub fn begin(testnet: &'a Testnet, program: &Path, away_share: f64, seed: u64) -> Result<Self> {
        let members = testnet.members();
        anyhow::ensure!(members.len() > 1, "churn needs a testnet of at least two peers");
        members.iter().for_each(|member| member.signal(Signal::CONT));
        testnet.restart(program, members.iter().filter(|member| member.pid().is_none()))?;
        let target = ((members.len() as f64 * away_share).round() as usize).clamp(1, members.len() - 1);
        Ok(Self {
            testnet,
            members,
            program: program.to_owned(),
            random: Random::seed_from_u64(seed),
            target,
            away: BTreeMap::new(),
        })
    }

    pub fn online(&self) -> impl Iterator<Item = &'a Member> {
        self.members
            .iter()
            .enumerate()
            .filter(|(at, _)| !self.away.contains_key(at))
            .map(|(_, member)| member)
    }

    pub fn any_online(&mut self) -> &'a Member {
        &self.members[self.draw_online()]
    }

    fn draw_online(&mut self) -> usize {
        (0..self.members.len()).filter(|at| !self.away.contains_key(at)).choose(&mut self.random).unwrap_or(0)
    }

    /// Takes one peer away or brings one back, and says which.
    pub fn step(&mut self) -> Result<String> {
        if let Some(at) =
            self.away.keys().copied().choose(&mut self.random).filter(|_| self.away.len() >= self.target)
        {
            self.bring_back(at)?;
            return Ok(format!("{} is back", self.members[at].name()));
        }
        let at = self.draw_online();
        let member = &self.members[at];
        let (absence, word) = match self.random.random_range(0..3) {
            0 => Testnet::kill(&[member]).map(|()| (Absence::Killed, "killed"))?,
            1 => Testnet::end(&[member], &[Signal::TERM]).map(|()| (Absence::Stopped, "stopped"))?,
            _ => {
                member.signal(Signal::STOP);
                (Absence::Suspended, "suspended")
            }
        };
        self.away.insert(at, absence);
        Ok(format!("{word} {}", member.name()))
    }

    pub fn bring_all_back(&mut self) -> Result<()> {
        self.away.keys().copied().collect::<Vec<_>>().into_iter().try_for_each(|at| self.bring_back(at))
    }

    fn bring_back(&mut self, at: usize) -> Result<()> {
        if self.away.remove(&at) == Some(Absence::Suspended) {
            self.members[at].signal(Signal::CONT);
            return Ok(());
        }
        self.testnet.restart(&self.program, [&self.members[at]])
    }
}

impl Drop for Churn<'_> {
    fn drop(&mut self) {
        self.away.keys().for_each(|at| self.members[*at].signal(Signal::CONT));
    }
}
