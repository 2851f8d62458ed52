//! What every part of a node works with. It knows no feature.

mod health;
mod state;

pub(crate) use state::{CatalogEvent, Env};
