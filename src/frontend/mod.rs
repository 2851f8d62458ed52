//! What clients see: HTTP and PostgreSQL, the service that both call, and a client with the API's types.

pub mod api;
mod client;
mod error;
pub(crate) mod http;
pub(crate) mod pg;
mod rows;
pub(crate) mod service;

pub use client::{Answer, Client};
pub use rows::Rows;
