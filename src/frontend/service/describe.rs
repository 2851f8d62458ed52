//! What a peer can tell about itself and its network.

use std::collections::BTreeMap;
use std::time::Duration;

use trawl_index::Index;
use trawl_model::{PeerId, Time};
use trawl_node::{Account, Locate, Located, Node, Reason, Targets};
use trawl_overlay::{Key, Region};
use trawl_placement::Utilisations;
use trawl_sql::disk;

use super::{Service, balance, completeness, indexes, reach};
use crate::driver::{share_warnings, wall_time};
use crate::frontend::api::{
    DetailedOwner, DetailedPeers, DetailedStatus, Distribution, Holder, KeyRange, LinkStatus, OverlayMap,
    OverlayStatus, Owner, PeerStatus, ReplicaMember, ReplicaStatus, Route, Seat, TableStatus, TableSummary,
};
use crate::frontend::error::Error;

/// How long to wait for peers when only asking who and where they are.
pub(super) const PING_TIMEOUT: Duration = Duration::from_secs(2);
/// The same for figures that they have at hand.
pub(super) const GATHER_TIMEOUT: Duration = Duration::from_secs(3);

impl Service {
    pub(crate) fn status(&self) -> DetailedStatus {
        let (schema, mut warnings) = (self.schema(), self.storage_warnings());
        let tables = schema.tables().map(|(table, owners)| TableStatus {
            name: table.name.clone(),
            owners,
            columns: table.columns.iter().map(Into::into).collect(),
        });
        self.driver.inspect(|node| {
            warnings.extend(node.is_cut_off().then(|| "this peer is in touch with no other".to_owned()));
            let access = self.access_status(node);
            warnings.extend(reach::access_warning(&access));
            warnings.extend(self.driver.state.trouble());
            let own = node.catalog().get(self.me);
            warnings.extend(own.into_iter().flat_map(|own| share_warnings(own)));
            warnings.extend(own.into_iter().flat_map(|own| {
                let refused = own.tables.iter().filter(|table| !schema.may_share(&own.name, &table.name));
                refused.filter_map(|table| schema.owners_warning(&table.name))
            }));
            if node.catalog().is_reader(self.me) && own.is_some_and(|own| !own.tables.is_empty()) {
                warnings.push("this peer is a reader, so no query sees the tables that it shares".to_owned());
            }
            warnings.extend(node.views().failures().into_iter().filter_map(|(id, cause)| {
                let view = node.catalog().views().find(|view| view.projection.id == id)?;
                Some(format!("this peer cannot keep the view {} current: {cause}", view.projection.name))
            }));
            let is_informed = node.liveness().is_current(Time::START + self.driver.uptime());
            let basic = PeerStatus {
                name: node.catalog().name_of(self.me),
                id: self.me.to_string(),
                version: env!("CARGO_PKG_VERSION").to_owned(),
                address: own.map(|record| record.address.clone()).unwrap_or_default(),
                database: self.database_path.display().to_string(),
                uptime_s: self.driver.uptime().as_secs(),
                owners: node.catalog().len(),
                offline: is_informed.then(|| sorted_names(node, node.liveness().offline())),
                connections: self.driver.net.connections(),
                estimates: node.estimates(),
                distributions: node.catalog().indexes().map(|index| distribution(node, index)).collect(),
                load: balance::status(node),
                replicas: self.replica_status(node),
                overlay: self.overlay_status(node),
                shared: own
                    .iter()
                    .flat_map(|record| record.tables.iter())
                    .map(|table| table.name.clone())
                    .collect(),
                tables: tables.collect(),
                warnings,
            };
            DetailedStatus { basic, access: Some(access) }
        })
    }

    fn storage_warnings(&self) -> Vec<String> {
        let database = &self.driver.database;
        let journal = (!database.is_wal()).then(|| {
            "the database has a rollback journal, so queries can briefly block its program; \
             `PRAGMA journal_mode = WAL` in sqlite3 ends that"
                .to_owned()
        });
        let file = database.permission_problem().or_else(|| self.driver.database_trouble()).or(journal);
        let space = (disk::available() == 0)
            .then(|| format!("copies cannot grow, and large queries fail: {}", disk::out_of_space()));
        file.into_iter().chain(space).collect()
    }

    fn overlay_status(&self, node: &Node) -> OverlayStatus {
        let placement = node.overlay().placement();
        let links = placement.iter().flat_map(|placement| &placement.links);
        OverlayStatus {
            kind: self.overlay.name().to_owned(),
            links: links
                .map(|(peer, role)| LinkStatus {
                    name: node.catalog().name_of(*peer),
                    role: role.to_string(),
                })
                .collect(),
            keys: placement.as_ref().map(|placement| as_fractions(placement.region)),
            position: placement.map(|placement| placement.position),
        }
    }

    fn replica_status(&self, node: &Node) -> ReplicaStatus {
        let (replicas, own) = (node.replicas(), node.replicas().metadata(self.me));
        let shared = node.catalog().get(self.me).into_iter().flat_map(|record| record.tables.iter());
        let summaries = shared.filter_map(|table| {
            let (table, own) = (table.name.clone(), own?);
            Some(TableSummary {
                rows: own.rows(&table)?,
                update_rate: own.update_rate(&table, wall_time()),
                table,
            })
        });
        ReplicaStatus {
            set: replicas
                .own_set()
                .map(|(peer, current)| ReplicaMember { name: node.catalog().name_of(peer), current })
                .collect(),
            holds: sorted_names(node, replicas.held()),
            manages: sorted_names(node, replicas.managed(node.liveness())),
            bandwidth_cap: own.map(|own| own.policy()).unwrap_or_default().bandwidth_cap,
            summaries: summaries.collect(),
        }
    }

    /// Owners known to be offline are not waited for. Their managers say when they were last seen.
    /// One that is merely late for this call is online until the heartbeat round gives it up.
    pub(crate) async fn peers(&self) -> Result<DetailedPeers, Error> {
        let (Account { missing, .. }, hosts) = tokio::try_join!(self.ping(PING_TIMEOUT), self.hosts())?;
        let levels: BTreeMap<PeerId, f32> =
            hosts.iter().map(|host| (host.peer, host.utilisation())).collect();
        let away = missing.iter().filter(|missing| missing.reason == Reason::Offline);
        let away: BTreeMap<_, _> =
            away.map(|missing| (missing.owner, completeness::describe(missing))).collect();
        let mut peers: Vec<DetailedOwner> = self.driver.inspect(|node| {
            let owners = node.catalog().members().map(|record| (record, away.get(&Some(record.id))));
            let owners = owners.map(|(record, away)| {
                let basic = Owner {
                    name: record.name.clone(),
                    id: record.id.to_string(),
                    address: record.address.clone(),
                    online: away.is_none(),
                    load_level: levels.get(&record.id).copied(),
                    last_seen_ms: away.and_then(|away| away.last_seen_ms),
                    expected_back_ms: away.and_then(|away| away.expected_back_ms),
                    tables: record
                        .tables
                        .iter()
                        .filter(|_| !node.catalog().is_reader(record.id))
                        .map(|table| table.name.clone())
                        .collect(),
                };
                let link = self.driver.net.link_report(record.id).filter(|_| basic.online);
                DetailedOwner {
                    basic,
                    connection: link.map(|link| reach::connection(node, &link)).unwrap_or_default(),
                    version: reach::version(record),
                    dialable: Some(record.access.is_dialable),
                    role: node.catalog().role_of(record.id),
                    groups: node.catalog().groups_of(record.id).to_vec(),
                }
            });
            owners.collect()
        });
        peers.sort_by(|a, b| a.basic.name.cmp(&b.basic.name));
        Ok(DetailedPeers { peers, fairness: levels.into_values().collect::<Utilisations>().fairness() })
    }

    pub(crate) async fn overlay_map(&self) -> Result<OverlayMap, Error> {
        let located = self.driver.gather(Locate, Targets::Region(Region::ALL), PING_TIMEOUT).await?.partial;
        let holdings: BTreeMap<PeerId, Region> = holdings(&located).into_iter().collect();
        let mut shapes: BTreeMap<_, _> = located.into_iter().map(|found| (found.peer, found.shape)).collect();
        let mut peers: Vec<Seat> = self.driver.inspect(|node| {
            let seats = node.catalog().members().map(|record| Seat {
                name: record.name.clone(),
                online: holdings.contains_key(&record.id) || !node.liveness().is_offline(record.id),
                keys: holdings.get(&record.id).copied().map(as_fractions),
                shape: shapes.remove(&record.id).unwrap_or_default(),
            });
            seats.collect()
        });
        peers.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(OverlayMap { kind: self.overlay.name().to_owned(), peers })
    }

    /// Routes through the overlay to the holders of some keys.
    pub(crate) async fn route(&self, keys: KeyRange) -> Result<Route, Error> {
        if ![keys.from, keys.to].iter().all(|fraction| (0.0..=1.0).contains(fraction)) {
            return Err(Error::BadRequest("a key is a number from 0 to 1".to_owned()));
        }
        let [from, to] = [keys.from, keys.to].map(|fraction| (fraction * Key::MAX as f64) as Key);
        let region = Region::between(from, to);
        let located = self.driver.gather(Locate, Targets::Region(region), PING_TIMEOUT).await?;
        let mut holdings = holdings(&located.partial);
        holdings.sort_by_key(|(_, held)| held.first());
        let holder = |&(peer, held)| Holder {
            name: self.driver.inspect(|node| node.catalog().name_of(peer)),
            keys: as_fractions(held),
        };
        let first_gap = holdings.iter().try_fold(region.first(), |key, (_, held)| {
            if held.contains(key) { held.last().checked_add(1) } else { Some(key) }
        });
        let covered = first_gap.is_none_or(|key| key > region.last());
        Ok(Route { holders: holdings.iter().map(holder).collect(), covered, hops: located.hops })
    }
}

fn holdings(located: &[Located]) -> Vec<(PeerId, Region)> {
    located.iter().filter_map(|found| Some((found.peer, found.keys?))).collect()
}

fn distribution(node: &Node, index: &Index) -> Distribution {
    let cell_rates = node.distribution(index.id);
    let highest = cell_rates.iter().copied().fold(f32::MIN_POSITIVE, f32::max);
    let busiest =
        (0..=u8::MAX).zip(&cell_rates).filter(|(_, rate)| **rate > highest / 2.0).map(|(cell, _)| cell);
    let busiest = indexes::ranges(index, busiest.collect());
    Distribution { table: index.table.clone(), column: index.key.name.clone(), cell_rates, busiest }
}

pub(super) fn sorted_names(node: &Node, peers: impl Iterator<Item = PeerId>) -> Vec<String> {
    let mut names: Vec<String> = peers.map(|peer| node.catalog().name_of(peer)).collect();
    names.sort();
    names
}

fn as_fractions(region: Region) -> KeyRange {
    let [from, to] = [region.first(), region.last()].map(|key| key as f64 / Key::MAX as f64);
    KeyRange { from, to }
}
