//! The one place that turns values into bytes for the wire.

use bincode::config::{self, Config};
use bincode::enc::write::SizeWriter;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// The largest encoded message.
pub const MAX_MESSAGE_BYTES: usize = 16 << 20;

/// The decoder counts each integer at its full width, however short its encoding.
const MAX_DECODED_BYTES: usize = 8 * MAX_MESSAGE_BYTES;

/// Most messages fit in this, so that their buffer need not grow.
const USUAL_BYTES: usize = 1000;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("a message is over the limit of {MAX_MESSAGE_BYTES} bytes")]
    TooLarge,
    #[error("a message is malformed: {0}")]
    Malformed(String),
}

fn format() -> impl Config {
    config::standard().with_limit::<MAX_DECODED_BYTES>()
}

pub fn encode(value: &impl Serialize) -> Result<Vec<u8>, Error> {
    Some(encode_any_size(value)).filter(|bytes| bytes.len() <= MAX_MESSAGE_BYTES).ok_or(Error::TooLarge)
}

pub(crate) fn encode_any_size(value: &impl Serialize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(USUAL_BYTES);
    // Writing to memory fails only for a type that this format cannot hold, which the golden files would show.
    let _ = bincode::serde::encode_into_std_write(value, &mut bytes, format());
    bytes
}

pub(crate) fn encoded_len(value: &impl Serialize) -> usize {
    let mut counter = SizeWriter::default();
    let _ = bincode::serde::encode_into_writer(value, &mut counter, format());
    counter.bytes_written
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Error> {
    match decode_start(bytes)? {
        (value, []) => Ok(value),
        _ => Err(Error::Malformed("bytes follow its end".to_owned())),
    }
}

/// Also returns the bytes that follow.
pub(super) fn decode_start<T: DeserializeOwned>(bytes: &[u8]) -> Result<(T, &[u8]), Error> {
    if bytes.len() > MAX_MESSAGE_BYTES {
        return Err(Error::TooLarge);
    }
    let decoded = bincode::serde::decode_from_slice(bytes, format());
    decoded
        .map(|(value, length)| (value, &bytes[length..]))
        .map_err(|error| Error::Malformed(error.to_string()))
}
