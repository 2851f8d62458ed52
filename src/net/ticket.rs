//! The one line that lets a new peer join: a secret, and some members to ask.

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};
use trawl_model::PeerId;
use trawl_node::{Keys, codec};
use trawl_overlay::Kind;

use super::{Identity, Secret};

/// These name the ticket's format: a plain one, and one with a key of its own.
const PLAIN: &str = "trawl1";
const KEYED: &str = "trawl2";
const CHECKSUM_BYTES: usize = 4;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Ticket {
    pub(crate) key: Secret,
    /// The public half of the network key. `None` in a plain ticket, whose secret is the network key.
    #[serde(default)]
    pub(crate) network: Option<Vec<u8>>,
    pub(crate) overlay: Kind,
    /// Members with their addresses, the most promising first.
    pub(crate) members: Vec<(PeerId, String)>,
}

impl Ticket {
    /// The public half of the network key.
    pub(crate) fn network_key(&self) -> anyhow::Result<Vec<u8>> {
        self.network.clone().map_or_else(|| Ok(Identity::of_ticket(self.key)?.public_key()), Ok)
    }
}

fn checksum(bytes: &[u8]) -> Vec<u8> {
    blake3::hash(bytes).as_bytes()[..CHECKSUM_BYTES].to_vec()
}

impl fmt::Display for Ticket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { key, network, overlay, members } = self;
        let (prefix, bytes) = match network {
            None => (PLAIN, codec::encode(&(key, overlay, members))),
            Some(network) => (KEYED, codec::encode(&(key, overlay, members, network))),
        };
        let bytes = bytes.map_err(|_| fmt::Error)?;
        write!(f, "{prefix}{}", URL_SAFE_NO_PAD.encode([checksum(&bytes), bytes].concat()))
    }
}

impl FromStr for Ticket {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parts = text.trim().split_at_checked(PLAIN.len());
        let (prefix, encoded) = parts
            .filter(|(prefix, _)| [PLAIN, KEYED].contains(prefix))
            .ok_or("this is not a ticket; get one from `trawl invite`")?;
        let bytes = URL_SAFE_NO_PAD.decode(encoded).unwrap_or_default();
        let intact = bytes.split_at_checked(CHECKSUM_BYTES).filter(|(sum, rest)| *sum == checksum(rest));
        let ticket = intact.and_then(|(_, rest)| {
            if prefix == PLAIN {
                let (key, overlay, members) = codec::decode(rest).ok()?;
                return Some(Self { key, network: None, overlay, members });
            }
            let (key, overlay, members, network) = codec::decode(rest).ok()?;
            Some(Self { key, network: Some(network), overlay, members })
        });
        ticket
            .filter(|ticket| !ticket.members.is_empty())
            .ok_or("the ticket is damaged; copy the whole line from `trawl invite`")
    }
}

#[cfg(test)]
#[path = "../../tests/support/mutation.rs"]
mod mutation;

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;

    #[test]
    fn fuzzed_text_is_refused_or_is_a_ticket_that_reads_back() {
        let (key, members) =
            ("ab".repeat(32), vec![(PeerId(1 << 56), "a:1".to_owned()), (PeerId(7), "é:2".to_owned())]);
        let plain = Ticket { key: key.try_into().unwrap(), network: None, overlay: Kind::Can, members };
        let keyed = Ticket { network: plain.network_key().ok(), ..plain.clone() };
        let texts = [plain, keyed].map(|ticket| ticket.to_string().into_bytes());
        let bodies = texts
            .clone()
            .map(|text| URL_SAFE_NO_PAD.decode(&text[PLAIN.len()..]).unwrap().split_off(CHECKSUM_BYTES));
        let mut parsed = 0;
        for mut round in mutation::rounds(20_000) {
            let at = round.random.random_range(0..2);
            // Most damage to the text ends at the checksum, so most rounds mend that.
            let text = if round.random.random_bool(0.2) {
                String::from_utf8_lossy(&round.mutate(&texts[at], &texts)).into_owned()
            } else {
                let body = round.mutate(&bodies[at], &bodies);
                format!("{}{}", [PLAIN, KEYED][at], URL_SAFE_NO_PAD.encode([checksum(&body), body].concat()))
            };
            if let Ok(ticket) = text.parse::<Ticket>() {
                assert!(!ticket.members.is_empty());
                assert_eq!(ticket.to_string().parse(), Ok(ticket));
                parsed += 1;
            }
        }
        assert!(parsed > 0);
    }

    /// bincode goes by position, so this fails if a field or an overlay moves, or the wire's codec changes.
    #[test]
    fn a_ticket_has_the_released_bytes() {
        let key = "ab".repeat(32);
        for (overlay, number) in [(Kind::Baton, 0), (Kind::Can, 1)] {
            let members = vec![(PeerId(1 << 56), "a:1".to_owned()), (PeerId(7), "b:2".to_owned())];
            let ticket = Ticket { key: key.clone().try_into().unwrap(), network: None, overlay, members };
            let members = b"\x02\xfd\0\0\0\0\0\0\0\x01\x03a:1\x07\x03b:2";
            let body = [&[64][..], key.as_bytes(), &[number], members].concat();
            let checked = [&blake3::hash(&body).as_bytes()[..4], &body].concat();
            let text = format!("trawl1{}", URL_SAFE_NO_PAD.encode(checked));
            assert_eq!(ticket.to_string(), text);
            assert_eq!(text.parse(), Ok(ticket));
        }
    }

    #[test]
    fn a_ticket_survives_copying_but_not_damage() {
        let members = vec![(PeerId(7), "shop.example:7400".to_owned())];
        let ticket = Ticket {
            key: Secret::generate().unwrap(),
            network: Some(vec![7; 36]),
            overlay: Kind::Baton,
            members,
        };
        let text = ticket.to_string();
        assert_eq!(format!(" {text}\n").parse(), Ok(ticket));
        for at in 0..text.len() {
            let mut changed = text.clone();
            changed.replace_range(at..=at, if &text[at..=at] == "A" { "B" } else { "A" });
            assert!(
                changed.parse::<Ticket>().is_err() && text[..at].parse::<Ticket>().is_err(),
                "{text} at {at}"
            );
        }
    }
}
