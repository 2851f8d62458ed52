//! The `trawl` crate as an outside program uses it. A released item that changes its shape fails to compile
//! here, so these lists only grow.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::error::Error;
use std::fmt::{Debug, Display};
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::Result;
use serde::Serialize;
use serde::de::{self, DeserializeOwned, Visitor};
use serde_json::value::RawValue;
use trawl::api::*;
use trawl::import::{self, Dates, Decimal, Loaded, Options, Quotes, Source};
use trawl::{Answer, Client, Folder, ServeOptions, Ticket};
use trawl_model::{Affinity, Column, Table};
use trawl_overlay::{Kind, Shape, TreeNode};
use trawl_placement::{Cause, Class, Tuning};
use trawl_sampling::Estimates;

use crate::harness::marked_network;

/// The type has these traits, and can move between threads.
macro_rules! implements {
    ($name:ty [$($bound:path),*]) => {
        const _: () = {
            const fn check<T: Send + Sync $(+ $bound)*>() {}
            check::<$name>();
        };
    };
}

/// A literal with just these fields compiles.
macro_rules! structs {
    ($($name:ident [$($bound:path),*] { $($field:ident: $type:ty),* })*) => {$(
        implements!($name [$($bound),*]);
        const _: fn($($type),*) -> $name = |$($field),*| $name { $($field),* };
    )*};
}

macro_rules! json_structs {
    ($($name:ident [$($bound:path),*] { $($field:ident: $type:ty),* })*) => {
        structs! { $($name [Serialize $(, $bound)*] { $($field: $type),* })* }

        #[test]
        fn fields_keep_their_names_in_json() {
            $(assert_json_fields::<$name>(&[$(stringify!($field)),*]);)*
        }
    };
}

/// A match with just these arms compiles, and JSON spells each in lower case.
macro_rules! json_enums {
    ($($name:ty [$($bound:path),*] { $($variant:ident),* })*) => {
        #[test]
        fn variants_keep_their_names_in_json() {$({
            type Enum = $name;
            implements!(Enum [DeserializeOwned $(, $bound)*]);
            for value in [$(Enum::$variant),*] {
                let name = match value { $(Enum::$variant => stringify!($variant)),* };
                assert_eq!(serde_json::to_value(value).unwrap(), name.to_lowercase());
            }
        })*}
    };
}

macro_rules! functions {
    ($($function:path: $signature:ty;)*) => { $(const _: $signature = $function;)* };
}

json_structs! {
    QueryRequest [Debug, Default] { sql: String, params: Option<Box<RawValue>>, fresh: Option<bool>,
        timeout_ms: Option<u64>, id: Option<String> }
    Progress [Debug] { rows_checked: u64, rows_stored: u64 }
    Summary [Debug, Default] { changes: Option<u64>, completeness: Option<Completeness>, stats: Option<Stats>,
        warnings: Vec<String> }
    Completeness [Clone, Debug] { status: Status, owners: usize, missing: Vec<MissingOwner>,
        stale: Vec<StaleOwner>, estimated_share: Option<f64>, forecast: Option<Forecast> }
    Forecast [Clone, Copy, Debug, PartialEq] { hour: f64, day: f64, week: f64, owners_without_history: usize }
    StaleOwner [Clone, Debug] { name: String, source: String, age_ms: u64 }
    MissingOwner [Clone, Debug] { name: String, reason: String, estimated_rows: Option<u64>,
        last_seen_ms: Option<u64>, expected_back_ms: Option<u64> }
    Stats [Debug, Default] { owners_asked: usize, messages: u32, elapsed_ms: f64, cube: Option<CubeStats> }
    CubeStats [Clone, Copy, Debug] { partitions: usize, workers: usize, moved: usize, redone: usize }
    PeerStatus [Debug] { name: String, id: String, version: String, address: String, database: String,
        uptime_s: u64, owners: usize, offline: Option<Vec<String>>, connections: usize,
        estimates: Option<Estimates>, distributions: Vec<Distribution>, load: LoadStatus,
        replicas: ReplicaStatus, overlay: OverlayStatus, shared: Vec<String>, tables: Vec<TableStatus>,
        warnings: Vec<String> }
    Distribution [Debug] { table: String, column: String, cell_rates: Vec<f32>, busiest: Vec<HotRange> }
    ReplicaStatus [Debug] { set: Vec<ReplicaMember>, holds: Vec<String>, manages: Vec<String>,
        bandwidth_cap: u64, summaries: Vec<TableSummary> }
    ReplicaMember [Debug] { name: String, current: bool }
    TableSummary [Debug] { table: String, rows: u64, update_rate: Vec<u32> }
    OverlayStatus [Debug] { kind: String, position: Option<String>, keys: Option<KeyRange>,
        links: Vec<LinkStatus> }
    KeyRange [Clone, Copy, Debug] { from: f64, to: f64 }
    LinkStatus [Debug] { name: String, role: String }
    TableStatus [Debug] { name: String, owners: usize, columns: Vec<ColumnStatus> }
    ColumnStatus [Debug] { name: String, type_name: String }
    Peers [Debug] { peers: Vec<Owner>, fairness: Option<f32> }
    Owner [Debug] { name: String, id: String, address: String, online: bool, last_seen_ms: Option<u64>,
        expected_back_ms: Option<u64>, tables: Vec<String>, load_level: Option<f32> }
    Route [Debug] { holders: Vec<Holder>, covered: bool, hops: u8 }
    Holder [Debug] { name: String, keys: KeyRange }
    OverlayMap [Debug] { kind: String, peers: Vec<Seat> }
    SignIn [] { code: String }
    Invite [Debug] { ticket: String }
    Imported [Debug] { table: String, rows: u64, created: bool, columns: Vec<ColumnStatus>,
        warnings: Vec<String> }
    RemoveRequest [Debug, Default] { name: Option<String>, force: bool }
    Removed [Debug] { name: String, warnings: Vec<String> }
    FollowRequest [Debug] { sql: String, params: Option<Box<RawValue>>, timeout_ms: Option<u64>,
        expires_ms: Option<u64> }
    Follow [Clone, Debug] { id: u64, sql: String, state: FollowState, revision: u64, expires_at: u64,
        completeness: Completeness, error: Option<String> }
    Follows [Debug] { follows: Vec<Follow> }
    IndexRequest [Debug] { table: String, column: String, include: Vec<String>, policy: trawl_index::Policy }
    DropIndexRequest [Debug] { table: String, column: String }
    AutoIndexRequest [Debug] { automatic: bool }
    Indexes [Debug] { automatic: bool, indexes: Vec<IndexStatus>, warnings: Vec<String> }
    IndexStatus [Debug] { table: String, column: String, include: Vec<String>, policy: trawl_index::Policy,
        automatic: bool, usable: bool, cells: usize, hot_cells: usize, hot: Vec<u8>,
        hot_ranges: Vec<HotRange>, range_entries: u64, tuple_entries: u64, bytes: u64, hit_share: Option<f64>
        }
    HotRange [Debug] { from: Option<String>, below: Option<String> }
    Failure [Debug] { error: FailureDetail }
    FailureDetail [] { code: String, message: String, position: Option<usize> }
    BalanceRequest [Debug, Default] { policy: Option<trawl_placement::Policy>, tolerance: Option<f32>,
        damping: Option<f32>, now: bool }
    HostLoad [Debug] { name: String, capacity: f32, load: f32, level: f32, class: Class, cells: usize }
    Move [Debug] { table: String, column: String, cell: u8, values: HotRange, from: String, to: String,
        load: f32, cause: Cause, age_ms: Option<u64> }
    LoadStatus [Debug] { policy: trawl_placement::Policy, capacity: f32, level: f32, average_level: f32,
        highest_level: f32, fairness: Option<f32> }
    ShareRequest [Debug, Default] { table: String, target: Option<String>, columns: BTreeMap<String, String> }
    Shares [Debug] { shared: Vec<String>, warnings: Vec<String> }
    Suggestion [Debug] { table: String, target: String, columns: Vec<SuggestedColumn> }
    SuggestedColumn [Debug] { name: String, expression: Option<String>, reason: String, certain: bool,
        example: Option<String>, network_example: Option<String> }
    NetworkSchema [Debug, Default] { tables: Vec<NetworkTable>, views: Vec<NetworkView> }
    NetworkTable [Debug] { name: String, columns: Vec<ColumnStatus>, owners: usize,
        differences: Vec<Difference>, not_on: Vec<String>, mapping: Option<OwnMapping> }
    Difference [Debug] { owners: Vec<String>, lacks: Vec<String>, declares: Vec<ColumnStatus> }
    OwnMapping [Debug] { source: String, columns: BTreeMap<String, String> }
    NetworkView [Debug] { name: String, columns: Vec<ColumnStatus>, sql: String }
    ViewRequest [] { name: String, mode: ViewMode, sql: String, copies: Option<u8>, to: Option<String> }
    DropViewRequest [Debug] { name: String }
    Views [Debug] { views: Vec<ViewStatus>, warnings: Vec<String> }
    ViewStatus [Debug] { name: String, mode: ViewMode, sql: String, copies: u8, store: Option<String>,
        postgres: Option<ExportStatus>, materialization: Materialization, owners: usize, owners_copied: usize,
        rows: u64, backlog: u64, bytes_sent: u64, availability: Option<f64> }
    ExportStatus [Clone, Debug, Default] { current: bool, error: Option<String> }
    EstimateRequest [Debug, Default] { central: Vec<String>, replicated: Vec<String>, alone: bool, caps: Caps
        }
    Caps [Clone, Copy, Debug, Default] { copies: Option<u8>, bandwidth_cap: Option<u64>,
        inbound_cap: Option<u64> }
    ViewEstimate [Debug] { feasible: Option<bool>, obstacles: Vec<String>, inbound_cap: u64, starts_at: u64,
        step_s: u64, central: Option<ModeEstimate>, replicated: Option<ModeEstimate>, owners: u32,
        owners_offline: u32, owners_under_a_week: u32, owners_under_a_day: u32, warnings: Vec<String> }
    ModeEstimate [Debug] { bandwidth: Series, availability: Option<Series>, history_bytes: u64,
        answerable_without: Option<f64>, answerable: Option<f64> }
    Series [Debug] { mean: f64, p5: f64, p95: f64, peak: f64, week: Vec<f64> }
    AdviceRequest [Debug, Default] { queries: Vec<String>, max_views: Option<u8>, caps: Caps }
    ViewAdvice [Debug] { queries: u64, covered_now: u64, covered: u64, views: Vec<AdvisedView>,
        estimate: Option<ViewEstimate> }
    AdvisedView [Debug] { name: String, mode: ViewMode, copies: u8, sql: String, queries: u64 }
    Options [Clone, Debug, Default] { delimiter: Option<char>, quotes: Option<Quotes>,
        encoding: Option<String>, decimal: Option<Decimal>, dates: Option<Dates>, header: Option<u64>,
        sheet: Option<String> }
    Estimates [Clone, Copy, Debug, PartialEq] { size: f64, query_rate: f64, join_rate: f64,
        departure_rate: f64 }
    Shape [Clone, Debug, Default, PartialEq] { node: Option<TreeNode>, zones: Vec<[[f32; 2]; 3]> }
    TreeNode [Clone, Copy, Debug, PartialEq] { level: u32, number: u64 }
    Tuning [Clone, Copy, Debug, PartialEq] { policy: trawl_placement::Policy, tolerance: f32, damping: f32 }
}

// Flattened in JSON, or never there.
structs! {
    Seat [Debug] { name: String, online: bool, keys: Option<KeyRange>, shape: Shape }
    Balance [Debug] { tuning: Tuning, average_level: f32, fairness: Option<f32>, hosts: Vec<HostLoad>,
        plan: Vec<Move>, started: bool, recent: Vec<Move>, warnings: Vec<String> }
    Loaded [] { rows: u64, warnings: Vec<String> }
    ServeOptions [Debug, Default] { name: Option<String>, database: Option<PathBuf>, share: Vec<String>,
        join: Option<Ticket>, overlay: Option<Kind>, listen: Option<String>, advertise: Option<String>,
        http: Option<String>, pg: Option<String>, replicas: Option<u8>, bandwidth_cap: Option<u64>,
        inbound_cap: Option<u64>, index_budget: Option<usize>, capacity: Option<u32> }
}

json_enums! {
    Status [Clone, Copy, Debug, PartialEq] { Complete, Stale, Partial }
    FollowState [Clone, Copy, Debug, PartialEq] { Waiting, Complete, Expired, Failed }
    ViewMode [Clone, Copy, Debug, PartialEq] { Replicated, Central }
    Materialization [Clone, Copy, Debug, PartialEq] { Partial, Full }
    Quotes [Clone, Copy, Debug, PartialEq] { Csv, None }
    Decimal [Clone, Copy, Debug, PartialEq] { Point, Comma }
    Dates [Clone, Copy, Debug, PartialEq] { Dmy, Mdy, Text }
    Kind [Clone, Copy, Debug, PartialEq, Eq] { Baton, Can }
    trawl_placement::Policy [Clone, Copy, Debug, Default, PartialEq, Eq] { None, Ddmc, Ddmd }
    Cause [Clone, Copy, Debug, PartialEq] { Migration, Exchange, Split, Declustering }
    Class [Clone, Copy, Debug, PartialEq] { Light, Normal, Heavy }
    trawl_index::Policy [Clone, Copy, Debug, Default, PartialEq, Eq] { Adaptive, Range, Full }
}

implements!(Answer []);
implements!(Client []);
implements!(Folder [Clone, Debug]);
implements!(Ticket [Clone, Debug, Display, PartialEq, FromStr<Err = &'static str>, Serialize, DeserializeOwned]);
implements!(import::Error [Error, From<trawl_sql::Error>]);
implements!(Series [From<Vec<f64>>]);

functions! {
    trawl::can_drive_a_terminal: fn(char) -> bool;
    trawl::check_name: fn(&str) -> Result<(), String>;
    trawl::printable: fn(&str) -> Cow<'_, str>;
    trawl::raise_file_limit: fn();
    trawl::serve: fn(&Folder, &ServeOptions) -> Result<()>;
    Answer::columns: fn(&Answer) -> Option<&[String]>;
    Answer::finish: fn(Answer) -> Result<Summary>;
    Answer::next_row: fn(&mut Answer) -> Result<Option<&str>>;
    Folder::has_peer: fn(&Folder) -> bool;
    Folder::new: fn(PathBuf) -> Folder;
    Folder::path: fn(&Folder) -> &Path;
    Folder::platform_default: fn() -> Result<Folder>;
    Client::add_index: fn(&Client, &IndexRequest) -> Result<Indexes>;
    Client::add_view: fn(&Client, &ViewRequest) -> Result<Views>;
    Client::add_key: fn(&Client, &[String]) -> Result<Keys>;
    Client::add_virtual_view: fn(&Client, &str, &str) -> Result<ViewList>;
    Client::drop_key: fn(&Client, &str) -> Result<Keys>;
    Client::keys: fn(&Client) -> Result<Keys>;
    Client::schema_report: fn(&Client) -> Result<SchemaReport>;
    Client::set_table_owners: fn(&Client, &str, Option<&[String]>) -> Result<TableOwners>;
    Client::suggest_keys: fn(&Client) -> Result<KeySuggestions>;
    Client::advise_views: fn(&Client, &AdviceRequest) -> Result<ViewAdvice>;
    Client::await_follow: fn(&Client, u64, u64) -> Result<Follow>;
    Client::balance: fn(&Client, &BalanceRequest) -> Result<Balance>;
    Client::cancel: fn(&Client, &str) -> Result<Progress>;
    Client::cancel_follow: fn(&Client, u64) -> Result<Follow>;
    Client::console_address: fn(&Client) -> Result<String>;
    Client::drop_index: fn(&Client, &DropIndexRequest) -> Result<Indexes>;
    Client::drop_view: fn(&Client, &str) -> Result<Views>;
    Client::estimate_views: fn(&Client, &EstimateRequest) -> Result<ViewEstimate>;
    Client::folder: fn(&Client) -> &Folder;
    Client::follow: fn(&Client, &FollowRequest) -> Result<Follow>;
    Client::follow_answer: fn(&Client, u64) -> Result<Answer>;
    Client::follows: fn(&Client) -> Result<Follows>;
    Client::import: fn(&Client, &str, &mut dyn Read, &Options, &str) -> Result<Imported>;
    Client::indexes: fn(&Client) -> Result<Indexes>;
    Client::invite: fn(&Client) -> Result<Invite>;
    Client::new: fn(&Folder) -> Result<Client>;
    Client::peers: fn(&Client) -> Result<Peers>;
    Client::progress: fn(&Client, &str) -> Result<Progress>;
    Client::query: fn(&Client, &QueryRequest) -> Result<Answer>;
    Client::remove: fn(&Client, &RemoveRequest) -> Result<Removed>;
    Client::route: fn(&Client, KeyRange) -> Result<Route>;
    Client::schema: fn(&Client) -> Result<NetworkSchema>;
    Client::set_auto_index: fn(&Client, bool) -> Result<Indexes>;
    Client::set_shared: fn(&Client, &str, bool) -> Result<Shares>;
    Client::share_as: fn(&Client, &ShareRequest) -> Result<Shares>;
    Client::status: fn(&Client) -> Result<PeerStatus>;
    Client::suggest_mapping: fn(&Client, &ShareRequest) -> Result<Suggestion>;
    Client::views: fn(&Client) -> Result<Views>;
}

/// A deserializer that only notes the fields that a struct asks for.
struct FieldNames<'a>(&'a mut &'static [&'static str]);

impl<'de> de::Deserializer<'de> for FieldNames<'_> {
    type Error = de::value::Error;

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Self::Error> {
        Err(de::Error::custom("there is no value"))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Self::Error> {
        *self.0 = fields;
        self.deserialize_any(visitor)
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit unit_struct
        newtype_struct seq tuple tuple_struct map enum identifier ignored_any
    }
}

fn assert_json_fields<T: DeserializeOwned>(rust_names: &[&str]) {
    let mut fields = &[][..];
    let _ = T::deserialize(FieldNames(&mut fields));
    for name in rust_names {
        let name = match *name {
            "type_name" => "type",
            "target" => "as",
            same => same,
        };
        assert!(fields.contains(&name), "the JSON of {} has lost {name}", std::any::type_name::<T>());
    }
}

#[test]
fn the_defaults_are_as_released() {
    assert_eq!((DEFAULT_TIMEOUT_MS, DEFAULT_EXPIRY_MS, DEFAULT_COPIES), (5000_u64, 86_400_000_u64, 3_u8));
}

#[test]
fn a_program_queries_a_peer_and_reads_its_errors() -> Result<()> {
    let peers = marked_network(2);
    let client = Client::new(&Folder::new(peers[0].dir()))?;
    let request =
        |sql: &str| QueryRequest { sql: sql.into(), timeout_ms: Some(60_000), ..Default::default() };
    let mut answer = client.query(&request("SELECT sum(a) AS total FROM t"))?;
    assert_eq!(answer.columns(), Some(&["total".to_owned()][..]));
    assert_eq!(answer.next_row()?, Some("[3]"));
    assert_eq!(answer.finish()?.completeness.map(|it| (it.status, it.owners)), Some((Status::Complete, 2)));

    let failure = client.query(&request("SELECT b FROM t")).err().unwrap().downcast::<FailureDetail>()?;
    assert_eq!((failure.code.as_str(), failure.position), ("sql", Some(8)));
    let ticket = client.invite()?.ticket;
    assert_eq!(ticket.parse::<Ticket>().map(|parsed| parsed.to_string()), Ok(ticket));
    Ok(())
}

#[test]
fn a_program_reads_a_file_into_typed_rows() -> Result<()> {
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, "n\n1\n2\n")?;
    let source = Source::survey(File::open(&file)?, &Options::default(), || Ok(()))?;
    let plan: import::Plan = source.plan("t", None, None)?;
    assert_eq!(plan.table, Table { name: "t".into(), columns: vec![Column::new("n", Affinity::Integer)] });
    assert_eq!(ColumnStatus::from(&plan.table.columns[0]).type_name, "INTEGER");
    assert_eq!(source.convert(&plan, |_| Ok(()))?.rows, 2);
    match source.convert(&plan, |_| Err(trawl_sql::Error::Storage("full".into()))).err().unwrap() {
        import::Error::Database(cause) => assert!(cause.to_string().contains("full")),
        import::Error::Input(message) => panic!("{message}"),
    }
    Ok(())
}
