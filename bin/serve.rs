use std::io::{self, IsTerminal};
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, anyhow, ensure};
use clap::ValueEnum;
use clap::builder::BoolishValueParser;
use serde::Deserialize;
use tracing::Level;
use trawl::api::GrantRequest;
use trawl::{Folder, HostOptions, PermanentError, ServeOptions};
use trawl_overlay::Kind;

const MAX_REPLICAS: u8 = 32;

/// The first start founds a network, or joins one. Later starts need only --dir: the peer remembers.
///
/// A flag outranks its environment variable, and that outranks the key of the same name in the TOML file.
#[derive(clap::Args)]
pub(crate) struct Args {
    /// A TOML file with any of the settings below [default: DIR/trawl.toml, if it exists]
    #[arg(long, value_name = "FILE", env = "TRAWL_CONFIG")]
    config: Option<PathBuf>,
    /// Exit with this status, which a supervisor should not restart on, if starting again cannot help: the
    /// folder is a copy of a running peer's, the peer has been removed, or its settings are wrong
    #[arg(long, value_name = "STATUS", env = "TRAWL_PERMANENT_EXIT_STATUS", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..))]
    permanent_exit_status: u8,
    #[command(flatten)]
    settings: Settings,
}

#[derive(clap::Args, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Settings {
    /// This owner's name in answers [default: from the host's name]
    #[arg(long, env = "TRAWL_NAME")]
    name: Option<String>,
    /// The SQLite file to serve, which another program may be writing [default: DIR/data.db]
    #[arg(long, value_name = "FILE", env = "TRAWL_DB")]
    db: Option<PathBuf>,
    /// A table, view or full-text table that queries may read; repeat for more
    #[arg(long, value_name = "TABLE", env = "TRAWL_SHARE")]
    share: Vec<String>,
    /// Only in the file, as `[[grant]]`.
    #[arg(skip)]
    grant: Vec<GrantRequest>,
    /// Join the network that `trawl invite` printed this ticket for
    #[arg(long, value_name = "TICKET", env = "TRAWL_JOIN", hide_env_values = true)]
    join: Option<String>,
    /// The overlay of a new network [default: baton]
    #[arg(long, env = "TRAWL_OVERLAY", value_parser = crate::common::overlays())]
    overlay: Option<Kind>,
    /// Where to listen for other peers [default: 127.0.0.1:7400, or a free port]
    #[arg(long, value_name = "HOST:PORT", env = "TRAWL_LISTEN")]
    listen: Option<String>,
    /// Where other peers reach this one, if not at the address it listens on
    #[arg(long, value_name = "HOST:PORT", env = "TRAWL_ADVERTISE")]
    advertise: Option<String>,
    /// Open no port for other peers, and be reached through members that have one; =false undoes it
    #[arg(long, env = "TRAWL_OUTBOUND_ONLY", value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    outbound_only: Option<bool>,
    /// Carry no traffic for peers that cannot be dialled; =false undoes it
    #[arg(long, env = "TRAWL_NO_RELAY", value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    no_relay: Option<bool>,
    /// What this peer may carry for others in all, in KiB a second [default: 0, for no cap]
    #[arg(long, value_name = "KIB", env = "TRAWL_RELAY_CAP")]
    relay_cap: Option<u32>,
    /// Where to listen for HTTP clients and the console [default: 127.0.0.1:7401, or a free port]
    #[arg(long, value_name = "HOST:PORT", env = "TRAWL_HTTP")]
    http: Option<String>,
    /// Where to listen for PostgreSQL clients [default: 127.0.0.1:7402, or a free port]
    #[arg(long, value_name = "HOST:PORT", env = "TRAWL_PG")]
    pg: Option<String>,
    /// Take only TLS from HTTP and PostgreSQL clients, with a certificate made in DIR/tls.crt; =false undoes it
    #[arg(long, env = "TRAWL_TLS", value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    tls: Option<bool>,
    /// A name or address for that certificate, besides this machine's; repeat for more
    #[arg(long, value_name = "HOST", env = "TRAWL_TLS_NAME")]
    tls_name: Vec<String>,
    /// Take only TLS, with this certificate and any intermediate ones after it, in PEM
    #[arg(long, value_name = "FILE", env = "TRAWL_TLS_CERT")]
    tls_cert: Option<PathBuf>,
    /// Its private key, in PEM
    #[arg(long, value_name = "FILE", env = "TRAWL_TLS_KEY")]
    tls_key: Option<PathBuf>,
    /// How many peers keep this owner's metadata [default: 8]
    #[arg(long, value_name = "N", env = "TRAWL_REPLICAS", value_parser = clap::value_parser!(u8).range(1..=i64::from(MAX_REPLICAS)))]
    replicas: Option<u8>,
    /// What this peer may send to keep copies current, in KiB a second [default: 128]
    #[arg(long, value_name = "KIB", env = "TRAWL_BANDWIDTH_CAP")]
    bandwidth_cap: Option<NonZeroU32>,
    /// What the central views on this peer may take in, in KiB a second [default: 10240]
    #[arg(long, value_name = "KIB", env = "TRAWL_INBOUND_CAP")]
    inbound_cap: Option<NonZeroU32>,
    /// Memory for other owners' tuple entries, in MiB [default: 64]
    #[arg(long, value_name = "MIB", env = "TRAWL_INDEX_BUDGET")]
    index_budget: Option<u16>,
    /// Free space that copies and temporary files never take, in MiB [default: a quarter of the file system, at most 1024]
    #[arg(long, value_name = "MIB", env = "TRAWL_DISK_RESERVE")]
    disk_reserve: Option<u32>,
    /// Disk space for all that this peer stores for other owners, in MiB [default: 2048]
    #[arg(long, value_name = "MIB", env = "TRAWL_DISK_BUDGET")]
    disk_budget: Option<u32>,
    /// Reads of a hot cell that this peer can serve in a second [default: 10000 for each core, up to four]
    #[arg(long, value_name = "READS", env = "TRAWL_CAPACITY")]
    capacity: Option<NonZeroU32>,
    /// How much to log: error, warn, info, debug or trace [default: info]
    #[arg(long, value_name = "LEVEL", env = "TRAWL_LOG")]
    #[serde(deserialize_with = "level")]
    log: Option<Level>,
    /// How to write the log [default: text]
    #[arg(long, value_name = "FORMAT", env = "TRAWL_LOG_FORMAT")]
    log_format: Option<LogFormat>,
}

#[derive(Clone, Copy, Deserialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
enum LogFormat {
    Text,
    /// One object a line
    Json,
}

fn level<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Option<Level>, D::Error> {
    let level = String::deserialize(deserializer)?.parse();
    level.map(Some).map_err(|_| serde::de::Error::custom("the levels are error, warn, info, debug and trace"))
}

pub(crate) fn run(
    folder: &Folder,
    Args { config, permanent_exit_status, settings }: Args,
) -> Result<ExitCode> {
    let serve = |(options, host)| trawl::serve_with(folder, &options, &host);
    let permanent = match configure(folder, config, settings).map(serve) {
        Ok(Err(error)) if error.is::<PermanentError>() => error,
        Ok(served) => return served.map(|()| ExitCode::SUCCESS),
        Err(wrong_settings) => wrong_settings,
    };
    crate::output::note(format_args!("error: {permanent:#}"));
    Ok(permanent_exit_status.into())
}

/// Merges the file with the flags, and starts logging.
fn configure(
    folder: &Folder,
    config: Option<PathBuf>,
    given: Settings,
) -> Result<(ServeOptions, HostOptions)> {
    let path = config.or_else(|| Some(folder.path().join("trawl.toml")).filter(|path| path.exists()));
    let file = path.as_deref().map(read_config).transpose()?.unwrap_or_default();
    start_logging(given.log.or(file.log).unwrap_or(Level::INFO), given.log_format.or(file.log_format));
    let bytes = |kibibytes: NonZeroU32| u64::from(kibibytes.get()) * 1024;
    // Parsed here because clap would repeat a bad ticket, and with it most of the key, in its message.
    let join = given.join.or(file.join).map(|ticket| ticket.parse()).transpose();
    let options = ServeOptions {
        name: given.name.or(file.name),
        database: given.db.or(file.db),
        share: [file.share, given.share].concat(),
        join: join.map_err(anyhow::Error::msg).context("cannot join")?,
        overlay: given.overlay.or(file.overlay),
        listen: given.listen.or(file.listen),
        advertise: given.advertise.or(file.advertise),
        http: given.http.or(file.http),
        pg: given.pg.or(file.pg),
        replicas: given.replicas.or(file.replicas),
        bandwidth_cap: given.bandwidth_cap.or(file.bandwidth_cap).map(bytes),
        inbound_cap: given.inbound_cap.or(file.inbound_cap).map(bytes),
        index_budget: given.index_budget.or(file.index_budget).map(|mebibytes| usize::from(mebibytes) << 20),
        capacity: given.capacity.or(file.capacity).map(NonZeroU32::get),
    };
    let mut host = HostOptions::default();
    host.disk_reserve = given.disk_reserve.or(file.disk_reserve).map(|mebibytes| u64::from(mebibytes) << 20);
    host.disk_budget = given.disk_budget.or(file.disk_budget).map(|mebibytes| u64::from(mebibytes) << 20);
    host.is_sole_user_of_database = true;
    host.outbound_only = given.outbound_only.or(file.outbound_only);
    host.no_relay = given.no_relay.or(file.no_relay);
    host.relay_cap = given.relay_cap.or(file.relay_cap).map(|kibibytes| u64::from(kibibytes) * 1024);
    host.tls = given.tls.or(file.tls);
    (host.tls_cert, host.tls_key, host.tls_names) = (given.tls_cert, given.tls_key, given.tls_name);
    if given.tls != Some(false) {
        host.tls_cert = host.tls_cert.or(file.tls_cert);
        host.tls_key = host.tls_key.or(file.tls_key);
        host.tls_names.extend(file.tls_name);
    }
    host.grants = path.is_some().then_some(file.grant);
    Ok((options, host))
}

fn read_config(path: &Path) -> Result<Settings> {
    let text = std::fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))?;
    // The parser's own report quotes the line, which may hold the ticket.
    let mut settings: Settings = toml::from_str(&text).map_err(|error| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        anyhow!("{}, line {}: {}", path.display(), before.matches('\n').count() + 1, error.message())
    })?;
    let is_sound = settings.replicas.is_none_or(|replicas| (1..=MAX_REPLICAS).contains(&replicas));
    ensure!(is_sound, "{}: replicas takes a number from 1 to {MAX_REPLICAS}", path.display());
    for file in [&mut settings.db, &mut settings.tls_cert, &mut settings.tls_key].into_iter().flatten() {
        *file = path.parent().unwrap_or(path).join(&file);
    }
    Ok(settings)
}

/// Libraries' events are left out: at their finest they print what is sent and received.
fn start_logging(level: Level, format: Option<LogFormat>) {
    use tracing_subscriber::filter::Targets;
    use tracing_subscriber::prelude::*;
    let layer = tracing_subscriber::fmt::layer()
        .with_target(false)
        .log_internal_errors(false)
        .with_writer(io::stderr);
    let layer = match format {
        Some(LogFormat::Json) => layer.json().flatten_event(true).boxed(),
        Some(LogFormat::Text) | None => layer.with_ansi(io::stderr().is_terminal()).boxed(),
    };
    tracing_subscriber::registry().with(layer).with(Targets::new().with_target("trawl", level)).init();
}
