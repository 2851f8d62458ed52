//! The trawl daemon, and a client for it.
//!
//! This crate gives a [`trawl_node::Node`] its surroundings: connections to other peers, threads that
//! run SQLite, a folder for its state, and ports for HTTP and PostgreSQL clients. It decides nothing about the protocol.

pub mod api;
mod beat;
mod client;
mod daemon;
mod driver;
mod error;
mod export;
mod folder;
mod http;
pub mod import;
mod memory;
mod net;
mod pg;
mod printable;
mod service;
mod settings;
mod state;
#[cfg(test)]
mod stored;
mod systemd;
mod ticket;
mod workers;

pub use client::{Answer, Client};
pub use daemon::{raise_file_limit, serve, serve_with};
pub use error::PermanentError;
pub use folder::Folder;
pub use printable::{can_drive_a_terminal, printable};
pub use settings::{HostOptions, ServeOptions, check_name};
pub use ticket::Ticket;

/// No lock in this crate guards an invariant that a panic could leave half kept.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
