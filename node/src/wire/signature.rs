//! Proof of who has said something, for when it is passed on by others.

use std::fmt;

use serde::{Deserialize, Serialize};
use trawl_model::PeerId;

use super::codec;

/// A peer's key pair, and the scheme that all peers sign by. Signing must be deterministic.
pub trait Keys: Send + Sync {
    fn sign(&self, message: &[u8]) -> Signature;

    /// The peer whose key it is, if the signature holds for this message.
    fn signer(&self, message: &[u8], signature: &Signature) -> Option<PeerId>;

    /// A hash for which nobody can find a collision.
    fn hash(&self, message: &[u8]) -> Hash;

    fn public_key(&self) -> Vec<u8>;
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Hash(pub [u8; 32]);

impl Hash {
    /// Enough to tell honest values apart.
    pub(crate) fn short(self) -> u64 {
        self.0[..8].iter().fold(0, |word, byte| word << 8 | u64::from(*byte))
    }
}

/// As users see it.
impl fmt::Display for Hash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:012x}", self.short() >> 16)
    }
}

/// It brings its public key along, since a peer's id is a hash of that.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Signature {
    #[serde(with = "serde_bytes")]
    pub key: Vec<u8>,
    #[serde(with = "serde_bytes")]
    pub bytes: Vec<u8>,
}

/// Keeps a signature for one purpose from serving another.
#[derive(Clone, Copy)]
pub(crate) struct Purpose(pub(crate) &'static str);

impl Purpose {
    pub(crate) fn sign(self, keys: &dyn Keys, value: &impl Serialize) -> Signature {
        keys.sign(&codec::encode(&(self.0, value)).unwrap_or_default())
    }

    pub(crate) fn hash(self, keys: &dyn Keys, value: &impl Serialize) -> Hash {
        keys.hash(&codec::encode_any_size(&(self.0, value)))
    }

    pub(crate) fn is_signed_with(
        self,
        keys: &dyn Keys,
        value: &impl Serialize,
        signature: &Signature,
        key: &[u8],
    ) -> bool {
        signature.key == key
            && codec::encode(&(self.0, value)).is_ok_and(|message| keys.signer(&message, signature).is_some())
    }

    pub(crate) fn is_signed_by(
        self,
        keys: &dyn Keys,
        value: &impl Serialize,
        signature: &Signature,
        peer: PeerId,
    ) -> bool {
        codec::encode(&(self.0, value)).is_ok_and(|message| keys.signer(&message, signature) == Some(peer))
    }
}
