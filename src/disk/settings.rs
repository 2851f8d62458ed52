//! The settings that a peer remembers between starts.

use std::io::ErrorKind;
use std::net::{SocketAddr, TcpListener, ToSocketAddrs};
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::{Deserialize, Serialize};
use trawl_overlay::Kind;
use trawl_replica::ReplicationConfig;
use trawl_replica::views::ViewRateLimits;
use trawl_sql::{Grantee, Shares};

use super::grant::StoredRestrictions;
use super::{Folder, StoredUser, Target, Tls};
use crate::net::{Listening, Secret};
use crate::util::permanent;

const DEFAULT_DISK_BUDGET: u64 = 2 << 30;

#[derive(Serialize, Deserialize)]
pub(crate) struct Settings {
    pub(crate) identity: Secret,
    pub(crate) token: Secret,
    pub(crate) network_key: Secret,
    pub(crate) overlay: Kind,
    /// False from a first `--join` until a bootstrap peer has accepted the peer.
    pub(crate) enrolled: bool,
    pub(crate) incarnation: u32,
    pub(crate) name: String,
    /// `None` for the one in the peer's folder, so that the folder can be moved.
    pub(crate) database: Option<PathBuf>,
    pub(crate) shared: Vec<String>,
    #[serde(default)]
    pub(crate) mappings: Vec<trawl_sql::Mapping>,
    #[serde(default)]
    pub(crate) computed: Vec<String>,
    #[serde(default)]
    pub(crate) restrictions: StoredRestrictions,
    /// The table and the grantee of each grant that the configuration file had at the last start.
    #[serde(default)]
    pub(crate) configured_grants: Vec<(String, String)>,
    pub(crate) listen: Port,
    pub(crate) advertise: Option<String>,
    pub(crate) http: Port,
    #[serde(default)]
    pub(crate) pg: Port,
    pub(crate) policy: ReplicationConfig,
    pub(crate) index_budget: usize,
    /// The id of the last followed query.
    pub(crate) last_follow: u64,
    /// `None` for the usual.
    #[serde(default)]
    pub(crate) inbound_cap: Option<u64>,
    #[serde(default)]
    pub(crate) exports: Vec<Target>,
    /// `None` to go by the machine.
    #[serde(default)]
    pub(crate) capacity: Option<u32>,
    /// Each in bytes, or `None` for the usual.
    #[serde(default)]
    pub(crate) disk_reserve: Option<u64>,
    #[serde(default)]
    pub(crate) disk_budget: Option<u64>,
    #[serde(default)]
    pub(crate) outbound_only: bool,
    #[serde(default)]
    pub(crate) no_relay: bool,
    /// In bytes a second, or zero for none.
    #[serde(default)]
    pub(crate) relay_cap: u64,
    #[serde(default)]
    pub(crate) users: Vec<StoredUser>,
    #[serde(default)]
    pub(crate) tls: Option<Tls>,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Port {
    /// `None` for loopback, on the usual port if that is free.
    pub(crate) requested: Option<String>,
    /// The port that it got last time.
    last: Option<u16>,
}

impl Settings {
    pub(crate) fn shares(&self) -> Shares {
        Shares {
            tables: self.shared[..].into(),
            mappings: self.mappings[..].into(),
            computed: self.computed[..].into(),
            restrictions: (&self.restrictions).into(),
        }
    }

    pub(crate) fn set_shares(&mut self, Shares { tables, mappings, computed, restrictions }: &Shares) {
        (self.shared, self.mappings, self.computed) = (tables.to_vec(), mappings.to_vec(), computed.to_vec());
        self.restrictions = restrictions.into();
    }

    pub(crate) fn configured_grants(&self) -> Vec<(String, Grantee)> {
        let parse = |(table, to): &(String, String)| Some((table.clone(), Grantee::parse(to).ok()?));
        self.configured_grants.iter().filter_map(parse).collect()
    }

    /// One thread takes in every lookup, so only a few more cores add to it.
    pub(crate) fn capacity(&self) -> f32 {
        let cores = std::thread::available_parallelism().map_or(1, |cores| cores.get().min(4));
        self.capacity.map_or(trawl_placement::CAPACITY_OF_A_CORE * cores as f32, |reads| reads as f32)
    }

    pub(crate) fn disk_budget(&self) -> u64 {
        self.disk_budget.unwrap_or(DEFAULT_DISK_BUDGET)
    }

    pub(crate) fn pace(&self) -> ViewRateLimits {
        let usual = ViewRateLimits::default();
        ViewRateLimits {
            outbound_cap: self.policy.bandwidth_cap,
            inbound_cap: self.inbound_cap.unwrap_or(usual.inbound_cap),
            ..usual
        }
    }

    pub(crate) fn database_path(&self, folder: &Folder) -> PathBuf {
        self.database.clone().unwrap_or_else(|| folder.default_database())
    }

    /// Where other peers can reach this one.
    pub(crate) fn public_address(&self, listening: Listening) -> Result<String> {
        let Some(address) = &self.advertise else { return Ok(listening.default_address()?.to_string()) };
        let has_port =
            address.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok_and(|p| p > 0));
        ensure!(has_port, permanent(anyhow!("--advertise takes HOST:PORT, not {address}")));
        if address.parse::<SocketAddr>().is_ok_and(|address| address.ip().is_unspecified()) {
            tracing::warn!(
                "no other machine can reach this peer at {address}; give --advertise this machine's address"
            );
        }
        Ok(address.clone())
    }
}

impl Port {
    /// Listens as requested. Where any port will do, the last one is tried first.
    pub(crate) fn bind(&mut self, flag: &str, usual_port: u16) -> Result<TcpListener> {
        let text = self.requested.as_deref().unwrap_or("127.0.0.1:0");
        let address = text.to_socket_addrs().ok().and_then(|mut found| found.next());
        let address =
            address.with_context(|| format!("{flag} takes HOST:PORT with a known host, not {text}"))?;
        let preferred =
            self.last.or(self.requested.is_none().then_some(usual_port)).filter(|_| address.port() == 0);
        let again = preferred.and_then(|port| TcpListener::bind((address.ip(), port)).ok());
        let listener = match again.map_or_else(|| TcpListener::bind(address), Ok) {
            Err(error) if error.kind() == ErrorKind::AddrInUse => {
                bail!("{address} is already in use; stop what listens there, or choose another with {flag}")
            }
            result => {
                result.with_context(|| format!("cannot listen on {address}; choose another with {flag}"))?
            }
        };
        listener.set_nonblocking(true)?;
        self.last = Some(listener.local_addr()?.port());
        Ok(listener)
    }
}
