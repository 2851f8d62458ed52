//! Real `trawl` processes on loopback.

mod absence;
mod balance;
mod cli;
mod cubes;
mod durability;
mod failures;
mod harness;
mod indexes;
mod lifecycle;
mod partition;
mod queries;
mod testnet;
mod views;
