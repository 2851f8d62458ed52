//! Keys: a peer's own, and the secrets that it shares.

use std::fmt;

use anyhow::{Context, Result};
use libp2p::identity::{Keypair, PublicKey};
use serde::{Deserialize, Serialize};
use trawl_model::PeerId;
use trawl_node::{Hash, Keys, MemberRecord, Signature};

/// 256 random bits. Comparing takes constant time, and debug output shows none of them.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct Secret(blake3::Hash);

impl Secret {
    pub(crate) fn generate() -> Result<Self> {
        let mut bytes = [0; 32];
        getrandom::fill(&mut bytes).ok().context("the system has no source of randomness")?;
        Ok(Self(bytes.into()))
    }

    /// What all who have a ticket or are members know, and strangers do not: it comes from the network's public key.
    pub(crate) fn of_network(public_key: &[u8]) -> Self {
        Self(blake3::derive_key("trawl greeting", public_key).into())
    }

    /// A value that only a holder of this secret can compute.
    pub(super) fn sign(&self, message: &[u8]) -> blake3::Hash {
        blake3::keyed_hash(self.0.as_bytes(), message)
    }
}

impl TryFrom<String> for Secret {
    type Error = blake3::HexError;

    fn try_from(hex: String) -> Result<Self, Self::Error> {
        blake3::Hash::from_hex(hex).map(Self)
    }
}

impl From<Secret> for String {
    fn from(secret: Secret) -> Self {
        secret.0.to_hex().to_string()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}

/// A peer's or a ticket's Ed25519 key pair.
pub(crate) struct Identity(pub(super) Keypair);

impl Identity {
    pub(crate) fn new(seed: Secret) -> Result<Self> {
        Ok(Self(Keypair::ed25519_from_bytes(*seed.0.as_bytes())?))
    }

    /// For a plain ticket, that is the network's key pair.
    pub(crate) fn of_ticket(secret: Secret) -> Result<Self> {
        Self::new(Secret(blake3::derive_key("trawl ticket", secret.0.as_bytes()).into()))
    }

    pub(crate) fn id(&self) -> PeerId {
        short_id(&self.0.public().to_peer_id())
    }
}

impl Keys for Identity {
    fn sign(&self, message: &[u8]) -> Signature {
        // Signing with Ed25519 cannot fail.
        Signature { key: self.public_key(), bytes: self.0.sign(message).unwrap_or_default() }
    }

    fn signer(&self, message: &[u8], Signature { key, bytes }: &Signature) -> Option<PeerId> {
        let key = PublicKey::try_decode_protobuf(key).ok()?;
        key.verify(message, bytes).then(|| short_id(&key.to_peer_id()))
    }

    fn hash(&self, message: &[u8]) -> Hash {
        Hash(blake3::hash(message).into())
    }

    fn public_key(&self) -> Vec<u8> {
        self.0.public().encode_protobuf()
    }
}

/// libp2p's id holds a key as short as Ed25519's whole.
pub(super) fn public_key(full: &libp2p::PeerId) -> &[u8] {
    full.as_ref().digest()
}

/// `None` for a record from before they were signed.
pub(super) fn key_of(record: &MemberRecord) -> Option<libp2p::PeerId> {
    Some(PublicKey::try_decode_protobuf(&record.signature.as_ref()?.key).ok()?.to_peer_id())
}

/// Messages name peers often, so they use 64 bits of a hash of the public key.
pub(super) fn short_id(full: &libp2p::PeerId) -> PeerId {
    let mut bytes = [0; 8];
    blake3::Hasher::new().update(&full.to_bytes()).finalize_xof().fill(&mut bytes);
    PeerId(u64::from_be_bytes(bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_signature_names_its_signer_and_holds_for_one_message() {
        let [signer, other] = [(); 2].map(|()| Identity::new(Secret::generate().unwrap()).unwrap());
        let signature = signer.sign(b"said");
        assert_eq!(
            (other.signer(b"said", &signature), other.signer(b"unsaid", &signature)),
            (Some(signer.id()), None)
        );
        assert_eq!(public_key(&signer.0.public().to_peer_id()), signature.key);
        assert_eq!(other.signer(b"said", &Signature { key: other.sign(b"").key, ..signature }), None);
    }
}
