//! A peer's settings: what it remembers, and how the flags of a start change that.

use std::io::ErrorKind;
use std::net::{SocketAddr, TcpListener, ToSocketAddrs};
use std::path::{self, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::{Deserialize, Serialize};
use trawl_overlay::Kind;
use trawl_replica::ReplicationConfig;
use trawl_replica::views::ViewRateLimits;

use crate::error::permanent;
use crate::export::Target;
use crate::net::{Secret, default_address};
use crate::{Folder, Ticket};

const MAX_NAME_CHARACTERS: usize = 64;
const DEFAULT_DISK_BUDGET: u64 = 2 << 30;
pub(crate) const DEFAULT_PEER_PORT: u16 = 7400;
pub(crate) const DEFAULT_HTTP_PORT: u16 = 7401;
pub(crate) const DEFAULT_PG_PORT: u16 = 7402;

/// The flags of `trawl serve`. Whatever is absent stays as it was at the last start.
#[derive(Debug, Default)]
pub struct ServeOptions {
    pub name: Option<String>,
    pub database: Option<PathBuf>,
    pub share: Vec<String>,
    pub join: Option<Ticket>,
    pub overlay: Option<Kind>,
    pub listen: Option<String>,
    pub advertise: Option<String>,
    pub http: Option<String>,
    pub pg: Option<String>,
    pub replicas: Option<u8>,
    /// Each in bytes a second.
    pub bandwidth_cap: Option<u64>,
    pub inbound_cap: Option<u64>,
    /// In bytes.
    pub index_budget: Option<usize>,
    /// In reads of a hot cell a second.
    pub capacity: Option<u32>,
}

/// How a peer shares its machine. Whatever is absent stays as it was at the last start.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct HostOptions {
    /// The free bytes that copies and temporary files never take. At first, a quarter of the file system up to 1 GiB.
    pub disk_reserve: Option<u64>,
    /// The bytes that it may store for other owners, apart from the central views that it adds itself. At first, 2 GiB.
    pub disk_budget: Option<u64>,
    /// Nothing else in this process opens the owner's file. An idle peer then keeps not even a descriptor of it. Closing
    /// one would drop the locks of the process's other connections.
    pub is_sole_user_of_database: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Settings {
    pub(crate) identity: Secret,
    pub(crate) token: Secret,
    pub(crate) network_key: Secret,
    pub(crate) overlay: Kind,
    /// False from a first `--join` until an introducer has accepted the peer.
    pub(crate) enrolled: bool,
    pub(crate) incarnation: u32,
    pub(crate) name: String,
    /// `None` for the one in the peer's folder, so that the folder can be moved.
    pub(crate) database: Option<PathBuf>,
    pub(crate) shared: Vec<String>,
    #[serde(default)]
    pub(crate) mappings: Vec<trawl_sql::Mapping>,
    pub(crate) listen: Port,
    pub(crate) advertise: Option<String>,
    pub(crate) http: Port,
    #[serde(default)]
    pub(crate) pg: Port,
    pub(crate) policy: ReplicationConfig,
    pub(crate) index_budget: usize,
    /// The id of the last query that waits.
    pub(crate) last_follow: u64,
    /// `None` for the usual.
    #[serde(default)]
    inbound_cap: Option<u64>,
    #[serde(default)]
    pub(crate) exports: Vec<Target>,
    /// `None` to go by the machine.
    #[serde(default)]
    capacity: Option<u32>,
    /// Each in bytes, or `None` for the usual.
    #[serde(default)]
    pub(crate) disk_reserve: Option<u64>,
    #[serde(default)]
    disk_budget: Option<u64>,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Port {
    /// `None` for loopback, on the usual port if that is free.
    requested: Option<String>,
    /// The port that it got last time.
    last: Option<u16>,
}

/// Checks that an owner's name can be shown anywhere.
pub fn check_name(name: &str) -> Result<(), String> {
    let is_plain = name == name.trim() && !name.chars().any(char::is_control);
    if is_plain && (1..=MAX_NAME_CHARACTERS).contains(&name.chars().count()) {
        return Ok(());
    }
    Err(format!(
        "a name has 1 to {MAX_NAME_CHARACTERS} characters, no control characters, and no space at its ends"
    ))
}

impl Settings {
    /// The settings for this start. Shares are left to the caller, which can see the database.
    pub(crate) fn resolve(stored: Option<Self>, options: &ServeOptions, host: &HostOptions) -> Result<Self> {
        let mut settings = match stored {
            Some(stored) => stored,
            None => Self::first(options)?,
        };
        match &options.join {
            Some(ticket) if !settings.enrolled => {
                (settings.network_key, settings.overlay) = (ticket.key, ticket.overlay)
            }
            Some(ticket) => ensure!(
                ticket.key == settings.network_key,
                "this peer already belongs to another network; use a new --dir to join the ticket's"
            ),
            None => ensure!(
                settings.enrolled,
                "this peer never finished joining a network; pass --join again, or use a new --dir to found one"
            ),
        }
        if let Some(kind) = options.overlay.filter(|kind| *kind != settings.overlay) {
            bail!(
                "the network runs on {}, not {}; leave out --overlay",
                settings.overlay.name(),
                kind.name()
            );
        }
        if let Some(name) = &options.name {
            check_name(name).map_err(anyhow::Error::msg)?;
            settings.name.clone_from(name);
        }
        if let Some(database) = &options.database {
            settings.database = Some(path::absolute(database).context("--db needs a path")?);
        }
        settings.advertise = options.advertise.clone().or(settings.advertise);
        settings.listen.requested = options.listen.clone().or(settings.listen.requested);
        settings.http.requested = options.http.clone().or(settings.http.requested);
        settings.pg.requested = options.pg.clone().or(settings.pg.requested);
        settings.policy.replicas = options.replicas.unwrap_or(settings.policy.replicas);
        settings.policy.bandwidth_cap = options.bandwidth_cap.unwrap_or(settings.policy.bandwidth_cap);
        settings.index_budget = options.index_budget.unwrap_or(settings.index_budget);
        settings.inbound_cap = options.inbound_cap.or(settings.inbound_cap);
        settings.capacity = options.capacity.or(settings.capacity);
        settings.disk_reserve = host.disk_reserve.or(settings.disk_reserve);
        settings.disk_budget = host.disk_budget.or(settings.disk_budget);
        settings.incarnation += 1;
        Ok(settings)
    }

    fn first(options: &ServeOptions) -> Result<Self> {
        let identity = Secret::generate()?;
        let host = rustix::system::uname().nodename().to_string_lossy().chars().take(40).collect::<String>();
        Ok(Self {
            // Several peers may run on one host.
            name: format!("{host}-{:.4}", crate::net::Identity::new(identity)?.id().to_string()),
            identity,
            token: Secret::generate()?,
            network_key: Secret::generate()?,
            overlay: options.overlay.unwrap_or(Kind::Baton),
            enrolled: options.join.is_none(),
            incarnation: 0,
            database: None,
            shared: Vec::new(),
            mappings: Vec::new(),
            listen: Port::default(),
            advertise: None,
            http: Port::default(),
            pg: Port::default(),
            policy: ReplicationConfig::default(),
            index_budget: trawl_index::DEFAULT_BUDGET,
            last_follow: 0,
            inbound_cap: None,
            exports: Vec::new(),
            capacity: None,
            disk_reserve: None,
            disk_budget: None,
        })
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
    pub(crate) fn public_address(&self, listener: &tokio::net::TcpListener) -> Result<String> {
        let Some(address) = &self.advertise else { return Ok(default_address(listener)?.to_string()) };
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
