//! Integration tests of the engine, through its public Rust API and the `insitu` command.

mod build;
mod cases;
#[cfg(feature = "cli")]
mod cli;
#[cfg(feature = "cli")]
mod client;
mod common;
mod damage;
mod exact;
mod filters;
mod growth;
mod model;
mod recall;
mod released;
mod updates;
