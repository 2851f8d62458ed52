//! A cheap stand-in for signatures: a hash that is keyed by the signer's id.

use trawl_model::{PeerId, scramble};
use trawl_node::{Hash, Keys, Signature};

/// Of every simulated network.
pub(super) const NETWORK_KEY: HashKeys = HashKeys(PeerId(0));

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

    fn hash(&self, message: &[u8]) -> Hash {
        let words = [0, 1, 2, 3].map(|key| hash(key, message).to_le_bytes());
        Hash(std::array::from_fn(|at| words[at / 8][at % 8]))
    }

    fn public_key(&self) -> Vec<u8> {
        self.0.0.to_le_bytes().to_vec()
    }
}

pub(super) fn hash(key: u64, bytes: &[u8]) -> u64 {
    let words = bytes.chunks(8).map(|chunk| chunk.iter().fold(0, |word, byte| word << 8 | u64::from(*byte)));
    words.fold(scramble(key) ^ bytes.len() as u64, |hash, word| scramble(hash ^ word))
}
