//! Proof of who has said something, for when it is passed on by others.

use serde::{Deserialize, Serialize};
use trawl_model::PeerId;

use super::codec;

/// A peer's key pair, and the scheme that all peers sign by. Signing must be deterministic.
pub trait Keys: Send + Sync {
    fn sign(&self, message: &[u8]) -> Signature;

    /// The peer whose key it is, if the signature holds for this message.
    fn signer(&self, message: &[u8], signature: &Signature) -> Option<PeerId>;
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
