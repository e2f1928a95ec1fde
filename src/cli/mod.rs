//! The `insitu` command: parses the arguments with clap, and dispatches to one module for each group of subcommands.
//! Results go to stdout; progress and logs go to stderr.
//!
//! Throughout this folder, doc comments on clap structs and their fields are the text of `--help`.

mod attributes;
mod bench;
mod build;
mod cluster;
mod common;
mod copy;
mod demo;
mod doctor;
mod environment;
#[cfg(feature = "qdrant")]
mod import;
mod inspect;
mod measure;
mod plot;
mod query;
mod recall;
mod schema;
mod search;
mod select;
mod serve;
mod target;
mod terminal;
mod truth;
mod update;
mod upsert;

use std::ffi::OsString;

use clap::{Parser, Subcommand};

use self::common::GlobalArgs;
use crate::error::{Error, Result};

/// A vector search engine that meets the recall you ask for, on one machine or many.
#[derive(Parser)]
#[command(
    name = "insitu",
    version,
    after_help = "Examples:
  insitu demo
  insitu build base.fbin my-index --metric cosine
  insitu search my-index queries.npy -k 10 --recall 0.95"
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    global: GlobalArgs,
}

#[derive(Subcommand)]
enum Command {
    Demo(demo::Demo),
    Build(build::Build),
    Search(search::Search),
    Query(query::Query),
    Create(update::Create),
    AddField(schema::AddField),
    Upsert(upsert::Upsert),
    SetAttributes(attributes::SetAttributes),
    UpdateAttributes(attributes::UpdateAttributes),
    Delete(update::Delete),
    Count(select::Count),
    Facets(query::Facets),
    Get(update::Get),
    Scan(query::Scan),
    Compact(update::Compact),
    #[cfg(feature = "qdrant")]
    Import(import::Import),
    Export(copy::Export),
    Backup(copy::Backup),
    Serve(serve::Serve),
    List(serve::List),
    Drop(serve::Drop),
    Cluster(cluster::ClusterCommand),
    Truth(truth::Truth),
    Bench(bench::Bench),
    Tune(inspect::Tune),
    Info(inspect::Info),
    Verify(inspect::Verify),
    Doctor(doctor::Doctor),
    /// Print a shell's completions for this command
    #[command(after_help = "Example:
  source <(insitu completions bash)")]
    Completions {
        /// The shell to print them for
        shell: clap_complete::Shell,
    },
}

impl Cli {
    fn run(self) -> Result<()> {
        let global = &self.global;
        global.select_cpu_tier()?;
        match self.command {
            Command::Demo(command) => command.run(global),
            Command::Build(command) => command.run(global),
            Command::Search(command) => command.run(global),
            Command::Query(command) => command.run(global),
            Command::AddField(command) => command.run(global),
            Command::Create(command) => command.run(global),
            Command::Upsert(command) => command.run(global),
            Command::Delete(command) => command.run(global),
            Command::SetAttributes(command) => command.run(global),
            Command::UpdateAttributes(command) => command.run(global),
            Command::Facets(command) => command.run(global),
            Command::Scan(command) => command.run(global),
            Command::Count(command) => command.run(global),
            Command::Get(command) => command.run(global),
            Command::Compact(command) => command.run(global),
            #[cfg(feature = "qdrant")]
            Command::Import(command) => command.run(global),
            Command::Export(command) => command.run(global),
            Command::Backup(command) => command.run(global),
            Command::Serve(command) => command.run(global),
            Command::List(command) => command.run(),
            Command::Drop(command) => command.run(),
            Command::Cluster(command) => command.run(global),
            Command::Truth(command) => command.run(global),
            Command::Bench(command) => command.run(global),
            Command::Tune(command) => command.run(global),
            Command::Info(command) => command.run(global),
            Command::Verify(command) => command.run(global),
            Command::Doctor(command) => command.run(global),
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut <Self as clap::CommandFactory>::command(), "insitu", &mut script);
                terminal::say!("{}", String::from_utf8_lossy(&script))
            }
        }
    }
}

/// Runs the command line `arguments`, which start with the program's name. Returns the exit code: 0 for success, 1 for
/// a failure, or 2 for wrong usage.
pub fn main(arguments: impl IntoIterator<Item = OsString>) -> u8 {
    let mut cli = match Cli::try_parse_from(arguments) {
        Ok(cli) => cli,
        Err(usage) => {
            let _ = usage.print();
            return usage.exit_code() as u8;
        }
    };
    cli.global.pending_warnings = environment::unknown_variables(<Cli as clap::CommandFactory>::command);
    // Servers and cluster nodes start logging later, once their own settings have given the level and format.
    if !(matches!(cli.command, Command::Serve(_))
        || matches!(&cli.command, Command::Cluster(command) if command.is_service()))
    {
        terminal::start_logging();
        environment::warn_of_unknown_log_level();
        cli.global.log_warnings();
    }
    let result = cli.run();
    terminal::clear_progress();
    match result {
        Ok(()) => 0,
        // A reader such as `head` closed the pipe because it has all the output that it wants.
        Err(Error::Io { source, .. }) if source.kind() == std::io::ErrorKind::BrokenPipe => 0,
        Err(error) => {
            terminal::note(format_args!("error: {error}"));
            1
        }
    }
}
