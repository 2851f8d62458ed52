//! Showing the load, tuning the policy, and running a round on request.

use trawl_index::IndexId;
use trawl_model::PeerId;
use trawl_node::{CollectLoads, Node, ObjectDef, ObjectKey, Request, Targets};
use trawl_placement::{Band, Cause, Group, Host, MoveOrder, Tuning, Utilisations};

use super::describe::GATHER_TIMEOUT;
use super::write::unaware_warning;
use super::{Service, indexes};
use crate::frontend::api::{Balance, BalanceRequest, HostLoad, LoadStatus, Move, Role};
use crate::frontend::error::Error;

const RECENT_MOVES: usize = 50;

impl Service {
    pub(crate) async fn balance(&self, request: BalanceRequest) -> Result<Balance, Error> {
        if request.now || request.policy.is_some() || request.tolerance.or(request.damping).is_some() {
            self.require(Role::Admin, "change balancing")?;
        }
        let mut warnings = self.tune(&request).await?;
        let mut hosts = self.hosts().await?;
        self.driver.inspect(|node| hosts.sort_by_cached_key(|host| node.catalog().name_of(host.peer)));
        hosts.sort_by(|a, b| b.utilisation().total_cmp(&a.utilisation()));
        let (tuning, orders) =
            self.driver.inspect(|node| (node.balancer().tuning(), node.balancer().plan_on_request(&hosts)));
        let band = Band::of(&hosts, tuning);
        let balance = self.driver.inspect(|node| {
            let silent = node.catalog().len().saturating_sub(hosts.len());
            warnings.extend(
                (silent > 0).then(|| format!("{silent} of the owners did not answer, and are left out")),
            );
            Balance {
                tuning,
                average_level: band.average,
                fairness: hosts.iter().map(Host::utilisation).collect::<Utilisations>().fairness(),
                hosts: hosts.iter().map(|host| describe_host(node, host, band)).collect(),
                plan: orders.iter().flat_map(|order| planned(node, order, &hosts)).collect(),
                started: request.now,
                recent: recent(node, &hosts),
                warnings,
            }
        });
        if request.now {
            self.driver.request(Request::Move(orders)).reply().await?;
        }
        Ok(balance)
    }

    /// Every live peer's load.
    pub(super) async fn hosts(&self) -> Result<Vec<Host>, trawl_sql::Error> {
        let mut hosts = self.driver.gather(CollectLoads, Targets::Live, GATHER_TIMEOUT).await?.partial;
        hosts.retain(Host::is_sound);
        Ok(hosts)
    }

    /// Returns warnings.
    async fn tune(&self, request: &BalanceRequest) -> Result<Vec<String>, Error> {
        let present = self.driver.inspect(|node| node.balancer().tuning());
        let tuning = Tuning {
            policy: request.policy.unwrap_or(present.policy),
            tolerance: request.tolerance.unwrap_or(present.tolerance),
            damping: request.damping.unwrap_or(present.damping),
        };
        if !tuning.is_sound() {
            return Err(Error::BadRequest(
                "the tolerance and the damping each take a number from 0.01 to 1".to_owned(),
            ));
        }
        if tuning == present {
            return Ok(Vec::new());
        }
        let unaware = self
            .driver
            .request(Request::Define(ObjectKey::Balance, ObjectDef::Balance(tuning)))
            .unaware()
            .await?;
        Ok(Vec::from_iter(unaware_warning(&unaware)))
    }
}

pub(super) fn status(node: &Node) -> LoadStatus {
    let balancer = node.balancer();
    LoadStatus {
        policy: balancer.tuning().policy,
        capacity: balancer.capacity(),
        level: balancer.utilisations().highest,
        average_level: balancer.band().average,
        highest_level: balancer.network().highest.max(balancer.utilisations().highest),
        fairness: balancer.network().fairness(),
    }
}

fn describe_host(node: &Node, host: &Host, band: Band) -> HostLoad {
    let (name, level) = (node.catalog().name_of(host.peer), host.utilisation());
    HostLoad {
        name,
        capacity: host.capacity,
        load: host.load,
        level,
        class: band.class(level),
        cells: host.cells.len(),
    }
}

fn planned(node: &Node, order: &MoveOrder, hosts: &[Host]) -> Vec<Move> {
    let out = order.shares.iter().filter_map(|share| {
        describe_move(node, share.group, [order.from, order.to], share.load, share.cause)
    });
    let theirs = hosts.iter().filter(|host| host.peer == order.to).flat_map(|host| &host.cells);
    let back = theirs.filter(|cell| Some(cell.group) == order.in_return);
    out.chain(back.filter_map(|cell| {
        describe_move(node, cell.group, [order.to, order.from], cell.load, Cause::Exchange)
    }))
    .collect()
}

fn recent(node: &Node, hosts: &[Host]) -> Vec<Move> {
    let mut moves: Vec<_> =
        hosts.iter().flat_map(|host| host.moves.iter().map(|moved| (host.peer, moved))).collect();
    moves.sort_by_key(|(_, moved)| moved.age);
    let described = moves.into_iter().filter_map(|(from, moved)| {
        let age_ms = moved.age.as_millis().try_into().ok();
        Some(Move { age_ms, ..describe_move(node, moved.group, [from, moved.to], moved.load, moved.cause)? })
    });
    described.take(RECENT_MOVES).collect()
}

/// `None` if the index has been dropped or recut since.
fn describe_move(
    node: &Node,
    Group { index, cell }: Group,
    peers: [PeerId; 2],
    load: f32,
    cause: Cause,
) -> Option<Move> {
    let index = node.catalog().indexes().find(|known| known.id == IndexId(index))?;
    let ([from, to], values) = (
        peers.map(|peer| node.catalog().name_of(peer)),
        indexes::ranges(index, [cell].into_iter().collect()).pop()?,
    );
    Some(Move {
        table: index.table.clone(),
        column: index.key.name.clone(),
        cell,
        values,
        from,
        to,
        load,
        cause,
        age_ms: None,
    })
}
