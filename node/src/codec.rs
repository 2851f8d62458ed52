//! The one place that turns values into bytes for the wire.

use bincode::config::{self, Config};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Peers talk only to peers of the same version.
pub const PROTOCOL_VERSION: u32 = 2;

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
    let mut bytes = Vec::with_capacity(USUAL_BYTES);
    bincode::serde::encode_into_std_write(value, &mut bytes, format())
        .map_err(|error| Error::Malformed(error.to_string()))?;
    if bytes.len() > MAX_MESSAGE_BYTES { Err(Error::TooLarge) } else { Ok(bytes) }
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Error> {
    if bytes.len() > MAX_MESSAGE_BYTES {
        return Err(Error::TooLarge);
    }
    match bincode::serde::decode_from_slice(bytes, format()) {
        Ok((value, length)) if length == bytes.len() => Ok(value),
        Ok(_) => Err(Error::Malformed("bytes follow its end".to_owned())),
        Err(error) => Err(Error::Malformed(error.to_string())),
    }
}
