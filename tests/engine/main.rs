//! The engine, through its public API and its command.

mod build;
mod cases;
mod cli;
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
