//! A testnet on the emulator, which runs as one more process beside the peers.

use std::convert::Infallible;
use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::process::READY_FILE;
use super::{Emulator, Member, Namespace, Site, Testnet, forward, start_all};

const SITES_FILE: &str = "sites.json";
const PEER_PORT: u16 = 7400;

/// Where one peer runs. The emulator's process lists them once it is ready.
#[derive(Serialize, Deserialize)]
pub(super) struct Host {
    namespace: PathBuf,
    listen: SocketAddr,
    http: SocketAddr,
    pg: SocketAddr,
}

impl Host {
    pub(super) fn place(&self, serve: &mut Command) -> Result<()> {
        Namespace::open(&self.namespace)?.confine(serve);
        let ports = [("listen", self.listen), ("http", self.http), ("pg", self.pg)];
        serve.args(ports.map(|(flag, address)| format!("--{flag}={address}")));
        Ok(())
    }
}

impl Testnet {
    /// Has the peers run on an emulated network, with one site for each.
    pub fn set_sites(&self, sites: &[Site]) -> Result<()> {
        fs::create_dir(self.emulator.folder())?;
        Ok(fs::write(self.emulator.folder().join(SITES_FILE), serde_json::to_vec(sites)?)?)
    }

    /// `None` on loopback.
    pub(super) fn sites(&self) -> Result<Option<Vec<Site>>> {
        let path = self.emulator.folder().join(SITES_FILE);
        path.exists().then(|| read(&path)).transpose()
    }

    /// The work of `trawl testnet emulate`, which lasts until the process is ended.
    pub fn emulate(&self) -> Result<Infallible> {
        let sites = self.sites()?.context("this testnet is on loopback")?;
        let emulator = Emulator::start(&sites)?;
        let host = |at| {
            let namespace = emulator.namespace(at);
            anyhow::Ok(Host {
                namespace: namespace.path(),
                listen: (emulator.address(at), PEER_PORT).into(),
                http: forward::open_port(namespace)?,
                pg: forward::open_port(namespace)?,
            })
        };
        let hosts = (0..sites.len()).map(host).collect::<Result<Vec<_>>>()?;
        let mut file = tempfile::NamedTempFile::new_in(self.emulator.folder())?;
        serde_json::to_writer(&mut file, &hosts)?;
        file.persist(self.emulator.folder().join(READY_FILE))?;
        loop {
            std::thread::park();
        }
    }

    /// Each peer's host, or none on loopback. Starts the emulator if need be.
    pub(super) fn hosts(&self, program: &Path) -> Result<Vec<Host>> {
        if self.sites()?.is_none() {
            return Ok(Vec::new());
        }
        if !self.emulator.is_ready() {
            ensure!(
                self.members.iter().all(|member| member.pid().is_none()),
                "the network emulator has ended; run `trawl testnet down --keep`, and then `trawl testnet restart`"
            );
            let mut command = Command::new(program);
            command.args(["testnet", "emulate"]).arg(&self.root);
            start_all([(&self.emulator, command)], |_| {})?;
        }
        read(&self.emulator.folder().join(READY_FILE))
    }

    pub(super) fn emulator_process(root: &Path) -> Member {
        Member::new("the network emulator", root.join("network"))
    }
}

fn read<T: DeserializeOwned>(path: &Path) -> Result<T> {
    let read = || anyhow::Ok(serde_json::from_slice(&fs::read(path)?)?);
    read().with_context(|| format!("cannot read {}", path.display()))
}
