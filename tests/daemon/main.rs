//! Real `trawl` processes on loopback.

mod absence;
mod balance;
mod cli;
mod console;
mod cubes;
mod durability;
mod failures;
mod harness;
mod indexes;
mod library;
mod lifecycle;
mod mappings;
mod operations;
mod packaging;
mod partition;
mod postgres;
mod queries;
mod testnet;
mod upgrade;
mod view_reports;
mod views;
