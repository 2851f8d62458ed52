//! How anything travels between peers: the envelope, the codec, and signatures.

pub mod codec;
mod envelope;
#[cfg(test)]
pub(crate) mod golden;
mod ids;
mod signature;

#[cfg(test)]
pub(crate) use envelope::Unsupported;
pub use envelope::{Envelope, Kind, Message, Traffic, VERSIONS};
pub(crate) use envelope::{Header, Wire};
pub(crate) use ids::ScatterId;
pub use ids::{JobId, Priority, QueryId, RequestId, SpillId};
pub(crate) use signature::Purpose;
pub use signature::{Hash, Keys, Signature};
