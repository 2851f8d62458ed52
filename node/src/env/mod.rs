//! What every part of a node works with. It knows no feature.

mod health;
mod links;
mod state;

pub use links::link_budget;
pub(crate) use state::{CatalogEvent, Env};
