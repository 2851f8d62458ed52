//! The one line that lets a new peer join: the network's key, and some members to ask.

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};
use trawl_model::PeerId;
use trawl_node::codec;
use trawl_overlay::Kind;

use super::Secret;

/// Names the ticket's format.
const PREFIX: &str = "trawl1";
const CHECKSUM_BYTES: usize = 4;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Ticket {
    pub(crate) key: Secret,
    pub(crate) overlay: Kind,
    /// Members with their addresses, the most promising first.
    pub(crate) members: Vec<(PeerId, String)>,
}

fn checksum(bytes: &[u8]) -> Vec<u8> {
    blake3::hash(bytes).as_bytes()[..CHECKSUM_BYTES].to_vec()
}

impl fmt::Display for Ticket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bytes = codec::encode(self).map_err(|_| fmt::Error)?;
        write!(f, "{PREFIX}{}", URL_SAFE_NO_PAD.encode([checksum(&bytes), bytes].concat()))
    }
}

impl FromStr for Ticket {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let encoded =
            text.trim().strip_prefix(PREFIX).ok_or("this is not a ticket; get one from `trawl invite`")?;
        let bytes = URL_SAFE_NO_PAD.decode(encoded).unwrap_or_default();
        let intact = bytes.split_at_checked(CHECKSUM_BYTES).filter(|(sum, rest)| *sum == checksum(rest));
        let ticket = intact.and_then(|(_, rest)| codec::decode::<Self>(rest).ok());
        ticket
            .filter(|ticket| !ticket.members.is_empty())
            .ok_or("the ticket is damaged; copy the whole line from `trawl invite`")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// bincode goes by position, so this fails if a field or an overlay moves, or the wire's codec changes.
    #[test]
    fn a_ticket_has_the_released_bytes() {
        let key = "ab".repeat(32);
        for (overlay, number) in [(Kind::Baton, 0), (Kind::Can, 1)] {
            let members = vec![(PeerId(1 << 56), "a:1".to_owned()), (PeerId(7), "b:2".to_owned())];
            let ticket = Ticket { key: key.clone().try_into().unwrap(), overlay, members };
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
        let ticket = Ticket { key: Secret::generate().unwrap(), overlay: Kind::Baton, members };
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
