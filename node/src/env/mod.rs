//! What every part of a node works with. It knows no feature.

mod health;
mod links;
mod roster;
mod routed;
mod state;

pub(crate) use links::in_ticks;
pub use links::link_budget;
pub(crate) use routed::Routed;
pub(crate) use state::{CatalogEvent, Env};
