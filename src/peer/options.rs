//! The options of a start, and how they change the settings that a peer remembers.

use std::path::{self, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use rustls::pki_types::ServerName;
use trawl_overlay::Kind;
use trawl_replica::ReplicationConfig;

use crate::disk::{Certificate, Port, Settings, Tls};
use crate::frontend::api::GrantRequest;
use crate::net::{Secret, Ticket};

const MAX_NAME_CHARACTERS: usize = 64;

/// The flags of `trawl serve`. Whatever is absent stays as it was at the last start.
#[derive(Clone, Debug, Default)]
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
    /// It opens no port for other peers, and is reached through relays. Giving an address to listen on ends that.
    pub outbound_only: Option<bool>,
    /// It declines to carry other peers' traffic.
    pub no_relay: Option<bool>,
    /// What it carries for other peers in all, in bytes a second. Zero, as at first, for no cap.
    pub relay_cap: Option<u64>,
    /// HTTP and the PostgreSQL port take only TLS. Without the two files, the peer makes a certificate.
    pub tls: Option<bool>,
    /// In PEM, with any intermediate certificates after it. This and the next two each turn TLS on.
    pub tls_cert: Option<PathBuf>,
    pub tls_key: Option<PathBuf>,
    /// Host names and addresses for the peer's own certificate, besides this machine's.
    pub tls_names: Vec<String>,
    /// They take the place of those given at the last start, and share their tables. Grants made while it ran stay.
    pub grants: Option<Vec<GrantRequest>>,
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

fn resolve_tls(stored: Option<Tls>, host: &HostOptions) -> Result<Option<Tls>> {
    let given = match (&host.tls_cert, &host.tls_key, &host.tls_names[..]) {
        (None, None, []) => None,
        (None, None, names) => {
            if let Some(name) = names.iter().find(|name| ServerName::try_from(name.as_str()).is_err()) {
                bail!("--tls-name takes a host name or an address, without a port, not {name}");
            }
            Some(Tls::Own { names: names.to_vec() })
        }
        (Some(certificate), Some(key), []) => {
            Certificate::read(certificate, key)?;
            Some(Tls::Files { certificate: path::absolute(certificate)?, key: path::absolute(key)? })
        }
        (Some(_), Some(_), _) => {
            bail!("--tls-name is for the peer's own certificate; leave it out with --tls-cert")
        }
        _ => bail!("--tls-cert and --tls-key go together; give both"),
    };
    Ok(match host.tls {
        Some(false) if given.is_some() => bail!("--tls=false turns TLS off; leave out the other --tls flags"),
        Some(false) => None,
        Some(true) => given.or(stored).or(Some(Tls::Own { names: Vec::new() })),
        None => given.or(stored),
    })
}

impl Settings {
    /// The settings for this start. Shares are left to the caller, which can see the database.
    pub(super) fn resolve(stored: Option<Self>, options: &ServeOptions, host: &HostOptions) -> Result<Self> {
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
        let has_address = options.listen.is_some() || options.advertise.is_some();
        ensure!(
            !(has_address && host.outbound_only == Some(true)),
            "--outbound-only opens no port; leave out either that, or --listen and --advertise"
        );
        settings.outbound_only = host.outbound_only.unwrap_or(settings.outbound_only && !has_address);
        settings.no_relay = host.no_relay.unwrap_or(settings.no_relay);
        settings.relay_cap = host.relay_cap.unwrap_or(settings.relay_cap);
        settings.tls = resolve_tls(settings.tls.take(), host)?;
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
            computed: Vec::new(),
            restrictions: Default::default(),
            configured_grants: Vec::new(),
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
            outbound_only: false,
            no_relay: false,
            relay_cap: 0,
            users: Vec::new(),
            tls: None,
        })
    }
}
