//! The trawl daemon, and a client for it.
//!
//! [`Peer::start`] runs a peer inside a program, [`serve`] runs one as the whole process, and a [`Client`] talks to either.
//!
//! This crate gives a [`trawl_node::Node`] its surroundings: connections to other peers, threads that
//! run SQLite, a folder for its state, and ports for HTTP and PostgreSQL clients. It decides nothing about the protocol.

// A folder imports only those before it in this order: util, net, disk, driver, transfer, frontend, peer.
mod disk;
mod driver;
mod frontend;
mod net;
mod peer;
mod transfer;
mod util;

pub use disk::Folder;
pub use frontend::{Answer, Client, Rows, api};
pub use net::Ticket;
pub use peer::{HostOptions, Peer, ServeOptions, check_name, raise_file_limit, serve, serve_with};
pub use transfer::import;
pub use trawl_model::Value;
pub use util::{PermanentError, can_drive_a_terminal, printable};
