//! One simulated machine: its process, its clocks, its disk and its owner's rows.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use trawl_model::{Affinity, Collation, Column, PeerId, Table, Time, ValueRef, WallTime};
use trawl_node::{Access, Catalog, MemberRecord, Node, QueryId, Refusal, SpillId};
use trawl_sql::{Batch, Database, Histogram, Store, TableStats};

use super::connections::Connections;
use super::disk::Disk;
use super::jobs::Workspace;
use super::keys::{HashKeys, NETWORK_KEY};
use super::network::Event;
use super::queue::Queue;
use super::reach::Outages;
use super::table::OwnRows;
use super::transport::Outbound;

/// Every owner shares `t(owner, v)`, where `owner` is its own number.
pub(super) static TABLES: LazyLock<Arc<[Table]>> = LazyLock::new(|| {
    let columns = ["owner", "v"].map(|name| Column::new(name, Affinity::Integer)).to_vec();
    Arc::new([Table { name: "t".to_owned(), columns }])
});

/// Midnight on a Monday, where simulated calendars begin.
pub(super) const EPOCH: WallTime = WallTime(1_704_067_200);

pub(super) struct Machine {
    pub(super) id: PeerId,
    pub(super) name: String,
    /// The key of the ticket with which it joins.
    pub(super) ticket: PeerId,
    /// Why it has last had to stop.
    pub(super) refusal: Option<Refusal>,
    /// `None` while the peer is down.
    pub(super) node: Option<Node>,
    pub(super) incarnation: u32,
    pub(super) is_ready: bool,
    /// Inputs held back while it is frozen.
    pub(super) backlog: Option<Vec<Event>>,
    /// It is switched off, so that nothing refuses connections.
    pub(super) is_silent: bool,
    /// Whether a bootstrap peer has accepted it, or it needed none.
    pub(super) has_joined: bool,
    /// When it last started, stopped, froze or thawed.
    pub(super) changed: Time,
    pub(super) first_ready: Option<Time>,
    /// How fast its clocks run, and how far ahead its calendar is.
    pub(super) skew: (f64, Duration),
    /// When it first learned of each owner that it did not start out knowing.
    pub(super) heard_of: BTreeMap<PeerId, Time>,
    pub(super) disk: Disk,
    /// It will crash among the effects of one input, just before it next stores something.
    pub(super) crashes_at_store: bool,
    pub(super) outages: Outages,
    pub(super) connections: Connections,
    pub(super) links_opened: usize,
    /// By receiver.
    pub(super) outbound: BTreeMap<usize, Outbound>,
    /// Each with the one peer that may fetch it.
    pub(super) spills: BTreeMap<SpillId, (PeerId, Vec<Batch>)>,
    pub(super) workspaces: BTreeMap<QueryId, Workspace>,
    /// A real file, which is scanned in the place of `rows`.
    pub(super) database: Option<Box<Database>>,
    pub(super) rows: OwnRows,
    pub(super) store: Box<Store>,
    /// The bytes of index entries that it has sent straight to holders.
    pub(super) published: u64,
    /// Reads of a hot cell that it serves in a second.
    pub(super) capacity: f32,
    pub(super) queue: Queue,
}

impl Machine {
    pub(super) fn new(id: PeerId, number: usize, capacity: f32) -> Self {
        Self {
            id,
            name: format!("p{number}"),
            ticket: NETWORK_KEY.0,
            refusal: None,
            node: None,
            incarnation: 0,
            is_ready: false,
            backlog: None,
            is_silent: false,
            has_joined: false,
            changed: Time::START,
            first_ready: None,
            skew: (1.0, Duration::ZERO),
            heard_of: BTreeMap::new(),
            disk: Disk::default(),
            crashes_at_store: false,
            outages: Outages::default(),
            connections: Connections::default(),
            links_opened: 0,
            outbound: BTreeMap::new(),
            spills: BTreeMap::new(),
            workspaces: BTreeMap::new(),
            database: None,
            rows: OwnRows::new(number, Vec::new()),
            store: Box::new(Store::new("".as_ref())),
            published: 0,
            capacity,
            queue: Queue::default(),
        }
    }

    pub(super) fn record(&self, tables: &Arc<[Table]>, access: Access) -> MemberRecord {
        let restrictions =
            self.database.iter().map(|database| database.shares().restrictions.published()).next();
        let restrictions = restrictions.unwrap_or_default();
        let shared =
            trawl_sql::SharedTables { tables: Arc::clone(tables), restrictions, ..Default::default() };
        let record = MemberRecord {
            version: 1,
            access,
            ..MemberRecord::new(self.id, self.name.clone(), String::new(), shared)
        };
        record.certified(&HashKeys(self.id), &NETWORK_KEY).signed(&HashKeys(self.id))
    }

    pub(super) fn catalog(&self) -> Cow<'_, Catalog> {
        self.node
            .as_ref()
            .map_or_else(|| Cow::Owned(self.disk.catalog()), |node| Cow::Borrowed(node.catalog()))
    }

    pub(super) fn is_running(&self) -> bool {
        self.node.is_some() && self.backlog.is_none()
    }

    pub(super) fn clock(&self, now: Time) -> Time {
        if self.skew.0 == 1.0 { now } else { Time::START + now.since(Time::START).mul_f64(self.skew.0) }
    }

    pub(super) fn calendar(&self, now: Time) -> WallTime {
        EPOCH + self.skew.1 + self.clock(now).since(Time::START)
    }

    pub(super) fn table_stats(&self, changes: Option<u64>) -> TableStats {
        let values = self.rows.values.iter().copied().map(ValueRef::Integer).collect();
        let histograms = vec![("v".to_owned(), Histogram::of(values, Collation::Binary))];
        TableStats { table: TABLES[0].name.clone(), rows: self.rows.values.len() as u64, changes, histograms }
    }
}
