//! Opens a peer's files and ports, and builds its node.

use std::num::NonZeroU64;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use rand::SeedableRng;
use tokio::net::TcpListener;
use tracing::{info, warn};
use trawl_model::{Random, WallTime};
use trawl_node::{Access, Config, Enrolment, Keys, MAX_DIRECT_COMBINED_OWNERS, MemberRecord, Node};
use trawl_overlay::Overlay;
use trawl_replica::Replicas;
use trawl_replica::views::Views;
use trawl_sql::disk::Disk;
use trawl_sql::{Database, Deadline, Progress, ReplicaId, SharedTables, Store};

use super::options::{HostOptions, ServeOptions};
use super::{grants, systemd};
use crate::disk::{Folder, Settings, State, StateWriter};
use crate::driver::{Calendar, Clocks, Parts};
use crate::frontend::service::Follows;
use crate::net::{self, Identity, Listening, Port, Secret};
use crate::util::permanent;

const DEFAULT_PEER_PORT: u16 = 7400;
const DEFAULT_HTTP_PORT: u16 = 7401;
const DEFAULT_PG_PORT: u16 = 7402;
/// How long a start waits for a database that another program has locked.
const LOCKED_DATABASE_TIMEOUT: Duration = Duration::from_secs(3);

pub(super) struct Opened {
    pub(super) parts: Parts,
    /// How others reach it, as far as it knows before asking them.
    pub(super) own: (String, Access),
    pub(super) follows: Arc<Follows>,
    pub(super) http: TcpListener,
    pub(super) pg: TcpListener,
    pub(super) settings: Settings,
    /// What the configuration file has changed, for the audit log.
    pub(super) changes: Vec<String>,
}

/// Checks everything that can be wrong before any of it is remembered. It blocks, and needs a runtime's context.
pub(super) fn open(
    folder: &Folder,
    options: &ServeOptions,
    host: &HostOptions,
    disk: Arc<Disk>,
) -> Result<Opened> {
    let state = State::open(&folder.state())?;
    let stored = state.settings()?;
    let known_database = stored.as_ref().map(|stored| stored.database_path(folder));
    let (mut settings, enrolment) = enrol(&state, stored, options, host)?;
    disk.set_reserve(settings.disk_reserve);
    let identity = Identity::new(settings.identity)?;
    let me = identity.id();
    if !settings.enrolled {
        state.clear_catalog()?;
    }
    let catalog = state.catalog()?;
    let is_taken = options.name.is_some() && catalog.members().any(|e| e.name == settings.name && e.id != me);
    ensure!(
        !is_taken,
        permanent(anyhow!("another owner is already named {}; choose a different --name", settings.name))
    );
    if let Some(name) = catalog.required_name(me, &settings.name) {
        bail!(permanent(anyhow!(
            "this peer's certificate is for the name {name}; leave out --name, or join with a new --dir"
        )));
    }

    let listener = listen_for_peers(&mut settings)?;
    let http = TcpListener::from_std(settings.http.bind("--http", DEFAULT_HTTP_PORT)?)?;
    let pg = TcpListener::from_std(settings.pg.bind("--pg", DEFAULT_PG_PORT)?)?;
    let address = listener.as_ref().map(|(_, listening)| settings.public_address(*listening)).transpose()?;
    let address = address.unwrap_or_default();
    let members = options.join.as_ref().map(|ticket| ticket.members.clone()).unwrap_or_default();
    let last = catalog
        .get(me)
        .filter(|own| own.address == address)
        .map(|own| own.access.clone())
        .unwrap_or_default();
    let access = Access {
        is_dialable: last.is_dialable && listener.is_some(),
        offers_relay: !settings.no_relay && listener.is_some(),
        release: env!("CARGO_PKG_VERSION").to_owned(),
        ..last
    };
    let path = settings.database_path(folder);
    let last_tables = catalog.get(me).filter(|_| known_database.as_ref() == Some(&path)).map(|e| e.shared());
    let granted = host.grants.iter().flatten().map(|grant| grant.table.clone());
    let share: Vec<String> = options.share.iter().cloned().chain(granted).collect();
    let mut changes = Vec::new();
    let restrict = |settings: &mut Settings, database: &Database| {
        let Some(grants) = &host.grants else { return Ok(()) };
        let deadline = Deadline::new(LOCKED_DATABASE_TIMEOUT);
        changes = grants::configure(grants, (settings, &catalog), database, &deadline)?;
        Ok(())
    };
    let (database, tables) = open_database(&path, &mut settings, (&share, restrict), last_tables)?;
    if host.is_sole_user_of_database {
        database.close_descriptors_when_idle();
    }
    // The store comes first, since it may have space to give back.
    let (store, mut copies) = open_store(&folder.views())?;
    state.save_settings(&settings).map_err(|error| {
        let views = folder.views();
        let remedy = format!(
            "; deleting {}* frees some, and the live owners will send those copies again",
            views.display()
        );
        anyhow!("{error:#}{}", if views.exists() { &remedy } else { "" })
    })?;

    info!(%me, address, database = %path.display(), "starting");
    let calendar = resume_calendar(&state, &store, &mut copies)?;
    let mut random = Random::seed_from_u64(me.0 ^ u64::from(settings.incarnation));
    let net_options = net::Options {
        contacts: members.clone(),
        is_advertised: settings.advertise.is_some(),
        is_dialable: access.is_dialable,
        offers_relay: access.offers_relay,
        relay_cap: NonZeroU64::new(settings.relay_cap),
    };
    let port = Port::new(&identity, Secret::of_network(&enrolment.network), listener, net_options)?;
    let own = (address.clone(), access.clone());
    let follows = Arc::new(Follows::load(folder.follows(), me)?);
    let node = Node::new(Config {
        record: MemberRecord { access, ..MemberRecord::new(me, settings.name.clone(), address, tables) },
        keys: Arc::new(identity),
        enrolment,
        follow_lists: state.follow_lists()?,
        follows: follows.waiting(),
        incarnation: settings.incarnation,
        catalog,
        bootstrap: members.iter().filter(|_| !settings.enrolled).map(|(id, _)| *id).collect(),
        overlay: Overlay::new(settings.overlay, me, settings.incarnation, Random::from_rng(&mut random)),
        replicas: Replicas::new(me, settings.incarnation, settings.policy, state.metadata()?),
        views: Views::new(settings.pace(), copies),
        index_budget: settings.index_budget,
        capacity: settings.capacity(),
        slowdown: 1,
        max_direct_combined_owners: MAX_DIRECT_COMBINED_OWNERS,
        random,
    });
    let database = Arc::new(database);
    let (state, disk_budget) = (StateWriter::start(state, disk)?, settings.disk_budget());
    let parts = Parts {
        node,
        me,
        port,
        database,
        store,
        state,
        follows: Arc::clone(&follows) as _,
        calendar,
        disk_budget,
    };
    Ok(Opened { parts, own, follows, http, pg, settings, changes })
}

/// The settings for this start, and what they and the ticket say about the network.
fn enrol(
    state: &State,
    stored: Option<Settings>,
    options: &ServeOptions,
    host: &HostOptions,
) -> Result<(Settings, Enrolment)> {
    let mut options = options.clone();
    let enrolment = |secret| -> Result<Enrolment> {
        let keys = Identity::of_ticket(secret)?;
        Ok(Enrolment { network: state.network()?.unwrap_or_else(|| keys.public_key()), keys: Arc::new(keys) })
    };
    match (stored.as_ref().filter(|stored| stored.enrolled), &options.join) {
        // For a member, any ticket to its network is only a list of addresses.
        (Some(stored), Some(ticket)) if ticket.network_key()? == enrolment(stored.network_key)?.network => {
            options.join = None;
        }
        (Some(_), _) => {}
        (None, ticket) => state.save_network(ticket.as_ref().and_then(|ticket| ticket.network.as_deref()))?,
    }
    let settings = Settings::resolve(stored, &options, host).map_err(permanent)?;
    let enrolment = enrolment(settings.network_key)?;
    Ok((settings, enrolment))
}

fn listen_for_peers(settings: &mut Settings) -> Result<Option<(TcpListener, Listening)>> {
    if settings.outbound_only {
        return Ok(None);
    }
    let listener = TcpListener::from_std(settings.listen.bind("--listen", DEFAULT_PEER_PORT)?)?;
    let listening = Listening::of(&listener)?;
    Ok(Some((listener, listening)))
}

fn resume_calendar(state: &State, store: &Store, copies: &mut [(ReplicaId, Progress)]) -> Result<Calendar> {
    let latest = copies.iter().map(|(_, progress)| progress.checkpoint.as_of).max();
    let (calendar, has_gone_back) =
        Calendar::resume(state.clock()?, latest.unwrap_or_default(), Clocks::now());
    if has_gone_back && latest.is_some() {
        warn!(
            "the clock has been set back, so the views' copies here are not used until their age is known again"
        );
        store.forget_dates()?;
        copies.iter_mut().for_each(|(_, progress)| progress.checkpoint.as_of = WallTime(0));
    }
    Ok(calendar)
}

/// A damaged store is no reason to stay away: its copies are sent again.
fn open_store(path: &Path) -> Result<(Store, Vec<(ReplicaId, Progress)>)> {
    let store = Store::new(path);
    match store.copies() {
        Err(cause @ trawl_sql::Error::Storage(_)) if cause != trawl_sql::disk::out_of_space() => {
            drop(store);
            let aside = path.with_extension("damaged");
            std::fs::rename(path, &aside)
                .with_context(|| format!("cannot read {}: {cause}", path.display()))?;
            warn!("moved {} to {}, and will copy the views again: {cause}", path.display(), aside.display());
            Ok((Store::new(path), Vec::new()))
        }
        copies => Ok((store, copies.with_context(|| format!("cannot read {}", path.display()))?)),
    }
}

/// `last_tables` is what the peer shared from this same file when it last ran. `restrict` makes the grants,
/// before anything is published.
fn open_database(
    path: &Path,
    settings: &mut Settings,
    (share, restrict): (&[String], impl FnOnce(&mut Settings, &Database) -> Result<()>),
    last_tables: Option<SharedTables>,
) -> Result<(Database, SharedTables)> {
    if let Some(cause) = systemd::explain_hidden(path).filter(|_| !path.exists()) {
        bail!(permanent(anyhow!("cannot open the database {}: {cause}", path.display())));
    }
    // If a permission is lacking, opening it will say which.
    if !path.try_exists().unwrap_or(true) {
        // An empty file in its place would make every answer look complete without its rows.
        let is_expected = !share.is_empty() || !settings.shared.is_empty() || !settings.mappings.is_empty();
        ensure!(
            !is_expected,
            "the database {} does not exist; restore it, or pass the right --db",
            path.display()
        );
        Database::create(path).with_context(|| format!("cannot create the database {}", path.display()))?;
    }
    // Repeating the first start's --share must not lay open a table that has been mapped since.
    let mapped = settings.mappings.iter().flat_map(|mapping| [&mapping.source, &mapping.table]);
    let known: Vec<String> = settings.shared.iter().chain(mapped).cloned().collect();
    let is_new = |name: &&String| !known.iter().any(|shared| shared.eq_ignore_ascii_case(name));
    let mut new_shares: Vec<&String> = share.iter().filter(is_new).collect();
    new_shares.sort_by_key(|name| name.to_ascii_lowercase());
    new_shares.dedup_by_key(|name| name.to_ascii_lowercase());
    settings.shared.extend(new_shares.iter().copied().cloned());
    let database = Database::open(path, &settings.name, &settings.shared)?;
    for name in &new_shares {
        let source = database.source(name, &Deadline::new(LOCKED_DATABASE_TIMEOUT));
        match source {
            Ok(source) => settings
                .computed
                .extend(source.filter(|(_, is_computed)| *is_computed).map(|_| (*name).clone())),
            // Its definition may have changed since the first start. Answers then warn of it.
            Err(trawl_sql::Error::Sql(_)) if last_tables.is_some() => settings.computed.push((*name).clone()),
            Err(cause) => return Err(cause).with_context(|| format!("cannot serve {}", path.display())),
        }
    }
    database.set_shares(settings.shares());
    restrict(settings, &database)?;
    database.set_shares(settings.shares());
    let is_first_look = last_tables.is_none();
    let shared = match (database.shared_tables(&Deadline::new(LOCKED_DATABASE_TIMEOUT)), last_tables) {
        (Ok(shared), _) => {
            database.permission_problem().inspect(|problem| warn!("{problem}"));
            shared
        }
        (Err(cause), Some(last)) if new_shares.is_empty() => {
            warn!("queries will report this owner as missing until its database can be read: {cause}");
            SharedTables { restrictions: settings.shares().restrictions.published(), ..last }
        }
        (Err(cause), _) => {
            return Err(cause).with_context(|| format!("cannot serve {}", path.display()));
        }
    };
    if let Some(name) = new_shares.iter().find(|name| !shared.tables.iter().any(|table| table.is_named(name)))
    {
        let complaint =
            format!("{} has no table or view named {name}; check --db and --share", path.display());
        // The table may have been dropped since the first start, whose flags must stay harmless.
        ensure!(!is_first_look, complaint);
        warn!("{complaint}");
    }
    Ok((database, shared))
}
