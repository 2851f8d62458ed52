//! One signed change to the roster.

use serde::{Deserialize, Serialize};
use trawl_model::{PeerId, WallTime};

use super::{Rights, Role};
use crate::wire::{Hash, Keys, Purpose, Signature};

const CERTIFICATE: Purpose = Purpose("trawl certificate");
const APPLICATION: Purpose = Purpose("trawl application");
const ENTRY: Purpose = Purpose("trawl entry");
const PROOF: Purpose = Purpose("trawl proof");
const MAX_NAME_BYTES: usize = 1024;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    pub change: Change,
    /// If it ends a key's power: what that key has signed and stays valid. So nothing can be backdated.
    pub(crate) keeps: Vec<Hash>,
    pub(crate) proof: Proof,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Change {
    Invite(TicketTerms),
    /// A newcomer's certificate. Any other member may sign it, and so vouches that the ticket had not run out.
    Admit {
        ticket: Hash,
        application: Application,
    },
    /// A member's new certificate, which takes the place of the earlier ones that it names.
    Assign {
        member: Subject,
        rights: Rights,
        replaces: Vec<Hash>,
    },
    Remove(PeerId),
    /// Of its author.
    Leave,
    Revoke(Vec<Hash>),
    /// The network key's certificates hold only for these.
    Lock(Vec<Subject>),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TicketTerms {
    /// The public half of the key pair whose secret is in the ticket.
    #[serde(with = "serde_bytes")]
    pub key: Vec<u8>,
    pub rights: Rights,
    pub issued: WallTime,
    pub expires: Option<WallTime>,
    pub uses: Option<u32>,
}

/// A newcomer's request to join. The ticket's key and its own have each signed its name and the other key.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Application {
    pub member: PeerId,
    pub name: String,
    pub(crate) by_member: Signature,
    pub(crate) by_ticket: Signature,
}

/// Whom a certificate is for.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Subject {
    pub id: PeerId,
    /// `None` for a member that has not been online since records were first signed.
    pub(crate) key: Option<Vec<u8>>,
}

/// Who has signed an entry or a definition, and by what right.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Proof {
    /// Of what is signed.
    pub(crate) id: Hash,
    pub(crate) author: PeerId,
    pub(crate) authority: Authority,
    pub(crate) signature: Signature,
}

/// The author's certificate.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Authority {
    /// The network key's signature of its [`Subject`].
    Network(Signature),
    Entry(Hash),
}

impl Entry {
    pub(crate) fn new(
        keys: &dyn Keys,
        author: PeerId,
        authority: Authority,
        change: Change,
        keeps: Vec<Hash>,
    ) -> Self {
        let id = ENTRY.hash(keys, &(&change, &keeps, keys.public_key(), &authority));
        Self { change, keeps, proof: Proof::new(keys, id, author, authority) }
    }

    pub fn id(&self) -> Hash {
        self.proof.id
    }

    pub fn author(&self) -> PeerId {
        self.proof.author
    }

    /// Whether its id is that of its contents, and those are within bounds.
    pub(super) fn is_intact(&self, keys: &dyn Keys) -> bool {
        let Self { change, keeps, proof } = self;
        let is_sound = match change {
            Change::Invite(TicketTerms { rights, .. }) | Change::Assign { rights, .. } => rights.is_sound(),
            Change::Admit { application, .. } => application.member != proof.author,
            _ => true,
        };
        is_sound
            && (keeps.is_empty() || change.is_revocation())
            && proof.id == ENTRY.hash(keys, &(change, keeps, &proof.signature.key, &proof.authority))
    }

    /// The entries on which it rests.
    pub(super) fn parents(&self) -> impl Iterator<Item = Hash> {
        self.proof.parent().into_iter().chain(self.change.ticket())
    }

    /// The member that it is about.
    pub fn member(&self) -> Option<PeerId> {
        match &self.change {
            Change::Admit { application, .. } => Some(application.member),
            Change::Assign { member, .. } => Some(member.id),
            Change::Remove(member) => Some(*member),
            Change::Leave => Some(self.author()),
            Change::Invite(_) | Change::Revoke(_) | Change::Lock(_) => None,
        }
    }
}

impl Change {
    /// The least that its author must be.
    pub(crate) fn role(&self) -> Role {
        if matches!(self, Self::Admit { .. } | Self::Leave) { Role::Reader } else { Role::Admin }
    }

    /// Whether it ends some key's power to sign.
    pub(crate) fn is_revocation(&self) -> bool {
        match self {
            Self::Assign { rights, .. } => rights.role != Role::Admin,
            Self::Remove(_) | Self::Revoke(_) | Self::Lock(_) => true,
            Self::Invite(_) | Self::Admit { .. } | Self::Leave => false,
        }
    }

    pub(super) fn ticket(&self) -> Option<Hash> {
        if let Self::Admit { ticket, .. } = self { Some(*ticket) } else { None }
    }
}

impl Application {
    pub(crate) fn new(keys: &dyn Keys, ticket: &dyn Keys, member: PeerId, name: String) -> Self {
        let by_member = APPLICATION.sign(keys, &(&name, ticket.public_key()));
        let by_ticket = APPLICATION.sign(ticket, &(&name, &by_member.key));
        Self { member, name, by_member, by_ticket }
    }

    pub(crate) fn is_authentic(&self, keys: &dyn Keys, ticket: &TicketTerms) -> bool {
        let Self { member, name, by_member, by_ticket } = self;
        name.len() <= MAX_NAME_BYTES
            && APPLICATION.is_signed_with(keys, &(name, &by_member.key), by_ticket, &ticket.key)
            && APPLICATION.is_signed_by(keys, &(name, &ticket.key), by_member, *member)
    }
}

impl Subject {
    pub(crate) fn new(id: PeerId, key: &[u8]) -> Self {
        Self { id, key: Some(key.to_vec()) }
    }

    /// Whether both could be the same member.
    pub(crate) fn matches(&self, other: &Self) -> bool {
        self.id == other.id && self.key.as_ref().zip(other.key.as_ref()).is_none_or(|(own, its)| own == its)
    }

    pub(crate) fn certify(&self, network: &dyn Keys) -> Signature {
        CERTIFICATE.sign(network, self)
    }

    pub(crate) fn is_certified_by(&self, keys: &dyn Keys, network: &[u8], certificate: &Signature) -> bool {
        CERTIFICATE.is_signed_with(keys, self, certificate, network)
    }
}

impl Proof {
    pub(crate) fn new(keys: &dyn Keys, id: Hash, author: PeerId, authority: Authority) -> Self {
        Self { id, author, signature: PROOF.sign(keys, &(id, &authority)), authority }
    }

    pub(super) fn is_signed(&self, keys: &dyn Keys) -> bool {
        PROOF.is_signed_by(keys, &(self.id, &self.authority), &self.signature, self.author)
    }

    pub(super) fn signer(&self) -> Subject {
        Subject::new(self.author, &self.signature.key)
    }

    pub(super) fn parent(&self) -> Option<Hash> {
        if let Authority::Entry(id) = self.authority { Some(id) } else { None }
    }
}
