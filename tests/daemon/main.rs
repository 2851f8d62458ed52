//! Real `trawl` processes on loopback.

mod absence;
mod balance;
mod cli;
mod console;
mod cubes;
mod disk;
mod durability;
mod embedding;
mod failures;
mod harness;
mod indexes;
mod library;
mod lifecycle;
mod mappings;
mod operations;
mod owner_file;
mod packaging;
mod partition;
mod postgres;
mod queries;
mod shares;
mod testnet;
mod upgrade;
mod users;
mod view_reports;
mod views;
