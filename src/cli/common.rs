//! Options, value parsers and file helpers that several subcommands share.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use clap::Args;
use clap::builder::RangedU64ValueParser;

use super::terminal;
use crate::actors::Workers;
use crate::error::{Result, refuse};
use crate::formats::{ReadOptions, Role, VectorReader};
use crate::rpc::Address;
use crate::runtime::Pools;
use crate::server::LogFormat;
use crate::store::cache::Cache;
use crate::vectors::{MAX_K, Metric, Vectors};
use crate::{Device, Index, Info, OpenOptions};

// The options that every subcommand accepts: which hardware to compute on.
#[derive(Args)]
#[command(next_help_heading = "Machine")]
pub(super) struct GlobalArgs {
    /// Threads to compute with [default: all that the process may use]
    #[arg(long, global = true, env = "INSITU_THREADS", value_name = "N", value_parser = count(1024))]
    pub(super) threads: Option<usize>,
    /// Where to run routing, the PQ filter and list assignment: auto, cpu or cuda[:N] [default: auto]
    #[arg(long, global = true, env = "INSITU_DEVICE")]
    pub(super) device: Option<Device>,
    /// Warnings about unknown environment variables. They are held here until logging has started.
    #[arg(skip)]
    pub(super) pending_warnings: Vec<String>,
}

impl GlobalArgs {
    /// Picks the SIMD kernels now, so that a bad `INSITU_SIMD` fails before any work starts.
    pub(super) fn select_cpu_tier(&self) -> Result<()> {
        crate::simd::select().map(drop)
    }

    pub(super) fn log_warnings(&self) {
        self.pending_warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    }

    /// Starts logging for a server or a cluster node, and then logs the pending warnings.
    pub(super) fn start_service_log(&self, level: Option<&str>, format: Option<LogFormat>) -> Result<()> {
        terminal::start_service_log(level, format).map(|()| self.log_warnings())
    }

    /// Creates the thread pools, and opens the GPU if one is to be used.
    pub(super) fn workers(&self) -> Result<Arc<Workers>> {
        Workers::new(self.threads, self.device.unwrap_or_default())
    }

    /// Workers whose compactions get all the threads, for a command that runs no searches.
    pub(super) fn compaction_workers(&self) -> Result<Arc<Workers>> {
        Workers::dedicated(
            Pools::new(self.threads)?.for_compaction(),
            Default::default(),
            self.device.unwrap_or_default(),
        )
    }

    /// Opens a local index, with a progress bar for long operations.
    pub(super) fn open(&self, index: &Path) -> Result<Index> {
        self.open_with_cache(index, None)
    }

    /// The same, to be searched from disk within `cache_size` bytes if that is given.
    pub(super) fn open_with_cache(&self, index: &Path, cache_size: Option<u64>) -> Result<Index> {
        check_folder(index)?;
        let options = OpenOptions {
            cache: cache_size.map(Cache::new),
            threads: self.threads,
            device: self.device.unwrap_or_default(),
            progress: Some(terminal::progress()),
            ..Default::default()
        };
        Index::open_with(index, &options)
    }

    /// Opens a local index for a command that writes files. Ctrl-C is caught, so that the command can clean up. A
    /// compaction may use every thread, because this process serves no searches meanwhile.
    pub(super) fn open_to_write(&self, index: &Path) -> Result<Index> {
        check_folder(index)?;
        let (interrupt, progress) = (Some(terminal::catch_interrupt()), Some(terminal::progress()));
        Index::open_on(index, self.compaction_workers()?, &OpenOptions { interrupt, progress, ..Default::default() })
    }
}

/// Refuses a URL, for commands that work only on a local index.
pub(super) fn check_folder(index: &Path) -> Result<()> {
    if index.to_str().is_some_and(Address::is_url) {
        refuse!("this command takes an index's folder, not a URL; run it where the index is");
    }
    Ok(())
}

/// Parses a duration in seconds, such as `0.5`.
pub(super) fn seconds(text: &str) -> Result<Duration, &'static str> {
    text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok()).ok_or("use a number of seconds")
}

/// A parser for an integer from 1 to `max`.
pub(super) fn count(max: usize) -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(1..=max as u64)
}

/// A parser for `-k`, the number of neighbors.
pub(super) fn neighbors() -> RangedU64ValueParser<usize> {
    count(MAX_K)
}

// The options that say which rows and columns of an input file to read.
#[derive(Args)]
#[command(next_help_heading = "Reading files")]
pub(super) struct ReadArgs {
    /// Read only the first N rows
    #[arg(long, value_name = "N")]
    rows: Option<u64>,
    /// The column, key or dataset that holds the vectors; FIRST:LAST in a table
    #[arg(long, value_name = "NAME")]
    column: Option<String>,
    /// The column or key that holds the ids, its position from 1, or "none"
    #[arg(long, value_name = "NAME")]
    id_column: Option<String>,
}

impl ReadArgs {
    pub(super) fn options(&self) -> ReadOptions {
        ReadOptions {
            rows: self.rows,
            column: self.column.clone(),
            id_column: self.id_column.clone(),
            ..ReadOptions::default()
        }
    }
}

/// Opens a file of queries, and refuses it unless their dimension is `dim`.
pub(super) fn open_queries(path: &Path, dim: usize, metric: Metric, options: &ReadOptions) -> Result<VectorReader> {
    let reader = VectorReader::open(path, Role::Queries, metric, options)?;
    if reader.dim() != dim {
        refuse!(
            "{}: the queries have dimension {}, but the vectors to search have {dim}",
            crate::error::printable(path),
            reader.dim()
        );
    }
    Ok(reader)
}

/// Reads a whole file of queries into memory, for the index that `info` describes.
pub(super) fn read_queries(path: &Path, info: &Info, read_args: &ReadArgs) -> Result<Vectors<'static>> {
    Ok(open_queries(path, info.dim, info.metric, &read_args.options())?.read_all()?.vectors)
}
