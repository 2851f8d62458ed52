//! Puts fragments together again.

use std::collections::BTreeMap;
use std::io::{self, Read};

use flate2::bufread::DeflateDecoder;
use trawl_node::codec::MAX_MESSAGE_BYTES;

use super::frame::{Lane, malformed};
use super::outbox::QUEUED_BYTES;

#[derive(Default)]
pub(super) struct Inbox(BTreeMap<Lane, Vec<u8>>);

impl Inbox {
    /// Takes a fragment that is not the last.
    pub(super) fn keep(&mut self, lane: Lane, fragment: &[u8]) -> io::Result<()> {
        self.0.entry(lane).or_default().extend(fragment);
        // No sender has more than that under way.
        let is_bounded = self.0.values().map(Vec::len).sum::<usize>() <= QUEUED_BYTES;
        is_bounded.then_some(()).ok_or_else(|| malformed("message"))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn finish(&mut self, lane: Lane, last: Vec<u8>, is_compressed: bool) -> io::Result<Vec<u8>> {
        let mut message = match self.0.remove(&lane) {
            Some(mut earlier) => {
                earlier.extend(last);
                earlier
            }
            None => last,
        };
        if is_compressed {
            let compressed = std::mem::take(&mut message);
            DeflateDecoder::new(&compressed[..])
                .take(MAX_MESSAGE_BYTES as u64 + 1)
                .read_to_end(&mut message)?;
        }
        Some(message).filter(|message| message.len() <= MAX_MESSAGE_BYTES).ok_or_else(|| malformed("message"))
    }
}
