use std::collections::HashMap;
use std::env::current_exe;
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use clap::value_parser;
use trawl::Folder;
use trawl::import::Source;
use trawl_model::ValueRef;
use trawl_overlay::Kind;
use trawl_sql::quote_name;
use trawl_testnet::launch::{Dataset, JOIN_QUERY, Layout, ORDER_KEY, Testnet, load_tpch};

use crate::common::{FormatFlag, command_line, counted, testnet_root};
use crate::import::{self, Dialect};
use crate::output::{note, warn};

const DEFAULT_PEERS: usize = 16;
/// Up to this many distinct values of the --by column get a peer each, unless --peers says otherwise.
const MAX_NAMED_PEERS: usize = 64;
const MAX_PEERS: u16 = 1024;
const ROWS_BETWEEN_REPORTS: u64 = 50_000;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// How many peers [default: 16, or one for each value of --by]
    #[arg(long, value_parser = value_parser!(u16).range(1..=i64::from(MAX_PEERS)))]
    peers: Option<u16>,
    /// The TPC-H scale factor; 1 is 1.5 million orders
    #[arg(long, default_value_t = 0.1, conflicts_with = "csv")]
    scale: f64,
    /// Split this file among the peers instead
    #[arg(long, value_name = "FILE", requires = "by")]
    csv: Option<PathBuf>,
    /// The column of --csv that says who owns a row
    #[arg(long, value_name = "COLUMN", requires = "csv")]
    by: Option<String>,
    /// The name of the table [default: the file's name]
    #[arg(long, requires = "csv")]
    table: Option<String>,
    #[command(flatten)]
    dialect: Dialect,
    #[arg(long, default_value = "baton", value_parser = crate::common::overlays())]
    overlay: Kind,
    #[command(flatten)]
    format: FormatFlag,
    #[command(flatten)]
    network: super::network::Args,
}

struct Loaded {
    testnet: Testnet,
    /// What the peers hold, in words.
    contents: String,
    suggestion: String,
}

pub(super) fn run(folder: &Folder, args: &Args) -> Result<()> {
    let (began, root) = (Instant::now(), testnet_root(folder));
    trawl::raise_file_limit();
    let Loaded { testnet, contents, suggestion } = match args.csv.as_ref().zip(args.by.as_ref()) {
        Some((file, column)) => split_file(&root, file, column, args)?,
        None => deal_orders(&root, args)?,
    };
    let count = testnet.members().len();

    testnet.launch(&current_exe()?, args.overlay.name(), |ready| {
        show_progress(&format!("{ready} of {count} peers are ready"))
    })?;
    show_progress("");
    if args.csv.is_none() {
        testnet.add_key(&current_exe()?, &ORDER_KEY).or_else(|error| testnet.stop().and(Err(error)))?;
    }
    let seconds = began.elapsed().as_secs_f64();
    note(format_args!("started {} with {contents} in {seconds:.1} s", counted(count, "peer")));

    // In a folder that has a peer of its own, commands would go to that one.
    let target = if folder.has_peer() { testnet.members()[0].folder() } else { folder.path() };
    let (query, down) =
        (command_line(target, &["query", &suggestion]), command_line(folder.path(), &["testnet", "down"]));
    args.format
        .print(&super::listing(&testnet), |out| writeln!(out, "Try:\n  {query}\nStop them with:\n  {down}"))
}

fn show_progress(text: &str) {
    if io::stderr().is_terminal() {
        let _ = write!(io::stderr(), "\r{text:40}\r");
    }
}

fn numbered(count: usize) -> Vec<String> {
    (0..count).map(|number| format!("p{number}")).collect()
}

fn create(root: &Path, names: &[String], args: &Args) -> Result<Testnet> {
    let sites = args.network.sites(names.len())?;
    let testnet = Testnet::create(root, names)?;
    sites.map_or(Ok(()), |sites| testnet.set_sites(&sites))?;
    Ok(testnet)
}

fn deal_orders(root: &Path, args: &Args) -> Result<Loaded> {
    ensure!((0.001..=100.0).contains(&args.scale), "--scale takes a number from 0.001 to 100");
    let testnet = create(root, &numbered(args.peers.map_or(DEFAULT_PEERS, usize::from)), args)?;
    let orders = load_tpch(&testnet, Layout::Shops, args.scale, |rows| {
        if rows % ROWS_BETWEEN_REPORTS == 0 {
            show_progress(&format!("{rows} orders are dealt"));
        }
        Ok(())
    })?;
    let contents = format!("{}, their line items and their customers", counted(orders, "order"));
    Ok(Loaded { testnet, contents, suggestion: JOIN_QUERY.to_owned() })
}

fn split_file(root: &Path, file: &Path, column: &str, args: &Args) -> Result<Loaded> {
    let stem =
        file.file_prefix().unwrap_or_default().to_string_lossy().replace(|c: char| !c.is_alphanumeric(), "_");
    let source = Source::survey(import::open(file)?, &args.dialect.options(), || Ok(()))?;
    let plan = source.plan(args.table.as_ref().unwrap_or(&stem), None, None)?;
    let names: Vec<&str> = plan.table.columns.iter().map(|column| column.name.as_str()).collect();
    let by = names.iter().position(|name| name.eq_ignore_ascii_case(column));
    let by = by.with_context(|| format!("the file has no column {column}; it has {}", names.join(", ")))?;

    // The first values are dealt in turn, which fills every peer. The rest go by their hash.
    let mut first_values: HashMap<String, usize> = HashMap::new();
    source.convert(&plan, |row| {
        let next = first_values.len();
        if next < MAX_PEERS.into() {
            first_values.entry(spell(row[by])).or_insert(next);
        }
        Ok(())
    })?;
    let testnet = create(root, &peer_names(&first_values, args.peers.map(usize::from)), args)?;
    let mut dataset = Dataset::create(&testnet, &plan.table)?;
    let loaded = source.convert(&plan, |row| {
        let value = spell(row[by]);
        let hashed = || {
            blake3::hash(value.as_bytes())
                .as_bytes()
                .first_chunk()
                .map_or(0, |bytes| u32::from_le_bytes(*bytes) as usize)
        };
        dataset.insert(first_values.get(&value).copied().unwrap_or_else(hashed), row)
    })?;
    dataset.commit()?;
    warn(&loaded.warnings);
    let suggestion = format!("SELECT _peer, count(*) FROM {} GROUP BY 1", quote_name(&plan.table.name));
    let contents = format!("{} of {}", counted(loaded.rows, "row"), plan.table.name);
    Ok(Loaded { testnet, contents, suggestion })
}

/// Peers are named after their values if each has just one, and those can be names.
fn peer_names(values: &HashMap<String, usize>, peers: Option<usize>) -> Vec<String> {
    let count = peers.unwrap_or(if (1..=MAX_NAMED_PEERS).contains(&values.len()) {
        values.len()
    } else {
        DEFAULT_PEERS
    });
    if count != values.len() || values.keys().any(|value| trawl::check_name(value).is_err()) {
        return numbered(count);
    }
    let mut names: Vec<String> = values.keys().cloned().collect();
    names.sort_by_key(|name| values[name]);
    names
}

fn spell(value: ValueRef<'_>) -> String {
    match value {
        ValueRef::Null => String::new(),
        ValueRef::Integer(integer) => integer.to_string(),
        ValueRef::Real(real) => real.to_string(),
        ValueRef::Text(bytes) | ValueRef::Blob(bytes) => String::from_utf8_lossy(bytes).into_owned(),
    }
}
