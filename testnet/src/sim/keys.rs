//! A cheap stand-in for signatures: a hash that is keyed by the signer's id.

use trawl_model::{PeerId, scramble};
use trawl_node::{Keys, Signature};

/// Simulated peers sign only with their own.
pub struct HashKeys(pub PeerId);

impl Keys for HashKeys {
    fn sign(&self, message: &[u8]) -> Signature {
        let PeerId(id) = self.0;
        Signature { key: id.to_le_bytes().to_vec(), bytes: hash(id, message).to_le_bytes().to_vec() }
    }

    fn signer(&self, message: &[u8], signature: &Signature) -> Option<PeerId> {
        let id = u64::from_le_bytes(signature.key[..].try_into().ok()?);
        (signature.bytes == hash(id, message).to_le_bytes()).then_some(PeerId(id))
    }
}

pub(super) fn hash(key: u64, bytes: &[u8]) -> u64 {
    let words = bytes.chunks(8).map(|chunk| chunk.iter().fold(0, |word, byte| word << 8 | u64::from(*byte)));
    words.fold(scramble(key) ^ bytes.len() as u64, |hash, word| scramble(hash ^ word))
}
