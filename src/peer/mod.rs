//! A whole peer: how it starts and stops, inside a program or as the daemon.

mod daemon;
#[cfg(test)]
mod format_tests;
mod grants;
mod handle;
mod life;
mod opening;
mod options;
mod systemd;

pub use daemon::{raise_file_limit, serve, serve_with};
pub use handle::Peer;
pub use options::{HostOptions, ServeOptions, check_name};
