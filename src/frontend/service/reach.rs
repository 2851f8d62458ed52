//! How this peer reaches others, and they it.

use trawl_node::{MemberRecord, Node};

use super::Service;
use super::describe::sorted_names;
use crate::frontend::api::{AccessStatus, Connection, Ping, Reach};
use crate::frontend::error::Error;
use crate::net::{LinkReport, Path};

impl Service {
    /// Not reaching the peer is an answer too.
    pub(crate) async fn ping_peer(&self, name: &str) -> Result<Ping, Error> {
        let peer = self.owner_named(name)?;
        if peer == self.me {
            return Err(Error::BadRequest(format!("{name} is this peer; name another from `trawl peers`")));
        }
        let pinged = self.driver.net.ping(peer).await;
        Ok(self.driver.inspect(|node| Ping {
            name: node.catalog().name_of(peer),
            id: peer.to_string(),
            version: node.catalog().get(peer).and_then(|record| version(record)),
            connection: pinged.as_ref().map(|report| connection(node, report)).unwrap_or_default(),
            tried: pinged.err().unwrap_or_default(),
        }))
    }

    pub(super) fn access_status(&self, node: &Node) -> AccessStatus {
        let own = node.catalog().get(self.me).map(|record| record.access.clone()).unwrap_or_default();
        let served = node.catalog().members().filter(|record| record.access.relays.contains(&self.me));
        let served = served.map(|record| record.id);
        AccessStatus {
            dialable: own.is_dialable,
            relays: sorted_names(node, self.driver.net.relays().into_iter()),
            offers_relay: own.offers_relay && own.is_dialable,
            relays_for: sorted_names(node, served.filter(|peer| !node.liveness().is_offline(*peer))),
            relayed_bytes: self.driver.net.counters.relayed_bytes.get(),
        }
    }
}

pub(super) fn access_warning(access: &AccessStatus) -> Option<String> {
    (!access.dialable && access.relays.is_empty()).then(|| {
        "this peer cannot be dialled and has no relay, so others' answers may lack its rows; keep a member online \
         that can be dialled and has no --no-relay, or open this one's port and set --listen and --advertise"
            .to_owned()
    })
}

pub(super) fn connection(node: &Node, report: &LinkReport) -> Connection {
    let (reach, transport, relay) = match report.path {
        Path::Tcp => (Reach::Direct, Some("tcp"), None),
        Path::Quic => (Reach::Direct, Some("quic"), None),
        Path::Relayed(relay) => (Reach::Relayed, None, Some(node.catalog().name_of(relay))),
    };
    Connection {
        reach: Some(reach),
        transport: transport.map(str::to_owned),
        relay,
        connected: report.is_open,
        round_trip_ms: Some(report.round_trip.as_micros() as f64 / 1000.0),
    }
}

pub(super) fn version(record: &MemberRecord) -> Option<String> {
    Some(record.access.release.clone()).filter(|release| !release.is_empty())
}
