//! A network of real peer processes, on loopback or on an emulated network, kept in one folder.

mod churn;
mod data;
mod emulation;
mod emulator;
mod forward;
mod postgres;
mod process;
mod tpch;

pub use postgres::Postgres;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustix::process::Signal;

use emulation::Host;

pub use churn::Churn;
pub use data::Dataset;
pub use emulator::{Emulator, Link, Namespace, Nat, Site};
pub use process::Member;
pub use tpch::{JOIN_QUERY, Layout, ORDER_KEY, load_tpch};
pub(crate) use tpch::{TABLES, Table, order_prices};

/// Lists the peers, and marks the folder as safe to delete.
const MANIFEST: &str = "testnet.json";
const SIMULTANEOUS_STARTS: usize = 8;
const START_PATIENCE: Duration = Duration::from_secs(60);
const STOP_PATIENCE: Duration = Duration::from_secs(10);
const POLL_INTERVAL: Duration = Duration::from_millis(5);

pub struct Testnet {
    root: PathBuf,
    members: Vec<Member>,
    /// It runs only if the peers have [sites](Self::sites).
    emulator: Member,
}

impl Testnet {
    /// The testnet in `root`, if there is one.
    pub fn open(root: &Path) -> Result<Option<Self>> {
        let manifest = root.join(MANIFEST);
        if !manifest.exists() {
            return Ok(None);
        }
        let read = || Ok::<Vec<String>, anyhow::Error>(serde_json::from_slice(&fs::read(&manifest)?)?);
        Ok(Some(Self::of(root, &read().with_context(|| format!("cannot read {}", manifest.display()))?)))
    }

    /// Lays out a new testnet. Nothing runs yet.
    pub fn create(root: &Path, names: &[String]) -> Result<Self> {
        if let Some(old) = Self::open(root)? {
            let is_running = old.members.iter().any(|member| member.pid().is_some());
            ensure!(
                !is_running,
                "a testnet is running in {}; run `trawl testnet down` first",
                root.display()
            );
            bail!(
                "{} holds a stopped testnet; `trawl testnet restart` starts it, and `down` deletes it",
                root.display()
            );
        }
        let is_occupied = fs::read_dir(root).is_ok_and(|mut entries| entries.next().is_some());
        ensure!(
            !is_occupied,
            "{} holds something other than a testnet; choose another --dir",
            root.display()
        );
        let testnet = Self::of(root, names);
        let lay_out = || {
            fs::create_dir_all(root)?;
            fs::write(root.join(MANIFEST), serde_json::to_vec(names)?)?;
            testnet.members.iter().try_for_each(|member| fs::create_dir(member.folder()))
        };
        lay_out().with_context(|| format!("cannot create the testnet in {}", root.display()))?;
        Ok(testnet)
    }

    fn of(root: &Path, names: &[String]) -> Self {
        // Folders go by number, since names may come from a user's data.
        let members =
            names.iter().enumerate().map(|(at, name)| Member::new(name, root.join(format!("p{at}"))));
        Self { root: root.to_owned(), members: members.collect(), emulator: Self::emulator_process(root) }
    }

    pub fn members(&self) -> &[Member] {
        &self.members
    }

    pub fn member(&self, name: &str) -> Result<&Member> {
        let found = self.members.iter().find(|member| member.name() == name);
        found.with_context(|| {
            format!("the testnet has no peer named {name}; `trawl testnet status` lists them")
        })
    }

    /// Starts every peer for the first time, sharing all its tables. If one fails, all are stopped.
    pub fn launch(&self, program: &Path, overlay: &str, progress: impl FnMut(usize)) -> Result<()> {
        self.found_and_join(program, overlay, progress).or_else(|error| self.stop().and(Err(error)))
    }

    fn found_and_join(&self, program: &Path, overlay: &str, mut progress: impl FnMut(usize)) -> Result<()> {
        let (founder, others) = self.members.split_first().context("a testnet needs a peer")?;
        let hosts = self.hosts(program)?;
        // The ticket goes by the environment, since the process list would show a flag to every user.
        let serve = |member: &Member, (variable, value): (&str, &str)| {
            let mut command = self.serve_command(program, member, &hosts)?;
            command.arg(format!("--name={}", member.name())).env(variable, value);
            command.args(member.tables()?.iter().map(|table| format!("--share={table}")));
            if hosts.is_empty() {
                command.args(["--listen=127.0.0.1:0", "--http=127.0.0.1:0", "--pg=127.0.0.1:0"]);
            }
            anyhow::Ok(command)
        };
        start_all([(founder, serve(founder, ("TRAWL_OVERLAY", overlay))?)], |_| {})?;
        let ticket = founder.run(program, &["invite"])?;
        let joiners = others.iter().map(|member| Ok((member, serve(member, ("TRAWL_JOIN", ticket.trim()))?)));
        start_all(joiners.collect::<Result<Vec<_>>>()?, |ready| progress(ready + 1))
    }

    fn serve_command(&self, program: &Path, member: &Member, hosts: &[Host]) -> Result<Command> {
        let mut command = member.serve_command(program);
        let host = self.members.iter().zip(hosts).find(|(other, _)| other.folder() == member.folder());
        host.map_or(Ok(()), |(_, host)| host.place(&mut command))?;
        Ok(command)
    }

    /// Declares an owner key, once the peers are running.
    pub fn add_key(&self, program: &Path, columns: &[&str]) -> Result<()> {
        let founder = self.members.first().context("a testnet needs a peer")?;
        founder.run(program, &[&["key", "add"], columns].concat()).map(drop)
    }

    /// Starts peers that have run before, and waits until they are ready.
    pub fn restart<'a>(&self, program: &Path, members: impl IntoIterator<Item = &'a Member>) -> Result<()> {
        let hosts = self.hosts(program)?;
        let commands =
            members.into_iter().map(|member| Ok((member, self.serve_command(program, member, &hosts)?)));
        start_all(commands.collect::<Result<Vec<_>>>()?, |_| {})
    }

    /// Asks every peer to shut down, and kills those that do not. Returns how many were running.
    pub fn stop(&self) -> Result<usize> {
        let running: Vec<&Member> = self.members.iter().filter(|member| member.pid().is_some()).collect();
        Self::end(&running, &[Signal::TERM, Signal::CONT]).or_else(|_| Self::kill(&running))?;
        Self::kill(&[&self.emulator])?;
        Ok(running.len())
    }

    /// Ends peers as a crash would.
    pub fn kill(members: &[&Member]) -> Result<()> {
        Self::end(members, &[Signal::KILL])
    }

    fn end(members: &[&Member], signals: &[Signal]) -> Result<()> {
        signals.iter().for_each(|signal| members.iter().for_each(|member| member.signal(*signal)));
        let began = Instant::now();
        while let Some(member) = members.iter().find(|member| member.pid().is_some()) {
            ensure!(began.elapsed() < STOP_PATIENCE, "{} did not stop", member.name());
            std::thread::sleep(POLL_INTERVAL);
        }
        Ok(())
    }

    /// Deletes the testnet's folder, with all its peers' data.
    pub fn remove(self) -> Result<()> {
        fs::remove_dir_all(&self.root).with_context(|| format!("cannot remove {}", self.root.display()))
    }
}

/// Keeps a few peers starting at any time, until all are ready.
fn start_all<'a>(
    commands: impl IntoIterator<Item = (&'a Member, Command)>,
    mut progress: impl FnMut(usize),
) -> Result<()> {
    let (mut waiting, mut starting, mut ready) = (commands.into_iter(), Vec::new(), 0);
    loop {
        for (member, command) in waiting.by_ref().take(SIMULTANEOUS_STARTS - starting.len()) {
            member.spawn(command)?;
            starting.push((member, Instant::now()));
        }
        if starting.is_empty() {
            return Ok(());
        }
        std::thread::sleep(POLL_INTERVAL);
        ready += starting.extract_if(.., |(member, _)| member.is_ready()).count();
        progress(ready);
        let has_failed = |(member, began): &&(&Member, Instant)| {
            member.pid().is_none() || began.elapsed() > START_PATIENCE
        };
        if let Some((member, _)) = starting.iter().find(has_failed) {
            bail!("{} did not become ready; the end of its log:\n{}", member.name(), member.log_tail());
        }
    }
}
