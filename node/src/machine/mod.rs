//! The node itself: it hands each input to the part that it is for.

mod admission;
mod input;
mod messages;
mod node;
mod operations;
#[cfg(test)]
mod protocol_tests;
mod receive;
mod requests;

pub use input::{Config, Gather, Input, Request};
pub use node::Node;
pub use receive::{confirmed_moves, is_publication};
