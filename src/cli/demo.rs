//! `insitu demo`: builds a temporary index of synthetic vectors, and prints its measured recall and speed.

use std::time::{Duration, Instant};

use clap::Args;
use rand::{RngExt, SeedableRng};

use super::common::{GlobalArgs, count};
use super::measure::{HEADER, Workload};
use super::recall::as_truth;
use super::terminal::{self, say, with_commas};
use crate::error::{At, Result};
use crate::quantize::Random;
use crate::{BuildOptions, Index, SearchOptions, Vectors};

pub(super) const DIM: usize = 128;
const QUERIES: usize = 2048;
const CLUSTERS: usize = 64;
/// The intrinsic dimension of a cluster: how many directions its points vary along. As in real data, it is far below
/// `DIM`.
const CLUSTER_DIM: usize = 20;

/// Generate vectors, index them, search them, and print measured recall and speed
#[derive(Args)]
#[command(after_help = "Example:
  insitu demo --vectors 1000000")]
pub(super) struct Demo {
    /// How many vectors to generate
    #[arg(long, value_name = "N", default_value_t = 200_000, value_parser = count(20_000_000))]
    vectors: usize,
}

impl Demo {
    pub(super) fn run(self, global: &GlobalArgs) -> Result<()> {
        let values = clustered(self.vectors + QUERIES);
        let (queries, base) = values.split_at(QUERIES * DIM);
        say!(
            "Made {} synthetic vectors of {DIM} bytes, and {} queries.",
            with_commas(self.vectors as u64),
            with_commas(QUERIES as u64)
        )?;

        let (interrupt, progress) = (terminal::catch_interrupt(), Some(terminal::progress()));
        let options = BuildOptions {
            threads: global.threads,
            device: global.device.unwrap_or_default(),
            interrupt: Some(interrupt.clone()),
            progress,
            ..Default::default()
        };
        let (folder, start) = (tempfile::tempdir().at(&std::env::temp_dir())?, Instant::now());
        let index = Index::build(folder.path().join("demo"), Vectors::new(base, DIM)?, &options)?;
        let (info, seconds) = (index.info(), start.elapsed().as_secs_f64());
        say!(
            "Built an index of {} lists in {seconds:.1} s, on {} threads with {}.",
            with_commas(info.lists as u64),
            info.threads,
            info.simd
        )?;

        let (queries, start) = (Vectors::new(queries, DIM)?, Instant::now());
        let truth = as_truth(&index.search(&queries, 10, &SearchOptions::default().recall(1.0))?, 10);
        let exact = with_commas((QUERIES as f64 / start.elapsed().as_secs_f64()) as u64);
        say!("Exact search answers {exact} queries a second. Recall@10 is measured against it:\n\n{HEADER}")?;
        let workload = Workload { index: index.handle(), queries: &queries, truth, k: 10, clients: 1, rate: None };
        for (batch, target) in [(1, 0.95), (8, 0.95), (QUERIES, 0.9), (QUERIES, 0.95), (QUERIES, 0.99)] {
            if interrupt() {
                return Err(crate::Error::Interrupted);
            }
            say!(
                "{}",
                workload.measure(&SearchOptions::default().recall(target), batch, None, Duration::from_millis(300))?
            )?;
        }
        say!("\nNext, on your own vectors:\n  insitu build VECTORS my-index\n  insitu search my-index QUERIES")
    }
}

/// Generates `rows` vectors of `DIM` bytes, row after row, from a fixed seed. Each is a random cluster's center plus a
/// random combination of that cluster's directions.
pub(super) fn clustered(rows: usize) -> Vec<u8> {
    let random = &mut Random::seed_from_u64(0);
    // For each cluster, the direction of its center from (128, ..., 128), and then its `CLUSTER_DIM` directions.
    let bases: Vec<f32> = (0..CLUSTERS * (CLUSTER_DIM + 1) * DIM).map(|_| random.random_range(-1.0..1.0)).collect();
    let mut values = Vec::with_capacity(rows * DIM);
    for _ in 0..rows {
        let mut directions = bases[random.random_range(0..CLUSTERS) * (CLUSTER_DIM + 1) * DIM..].chunks(DIM);
        let mut point = [128.0f32; DIM];
        for (at, direction) in directions.by_ref().take(CLUSTER_DIM + 1).enumerate() {
            let weight =
                if at == 0 { 30.0 } else { 12.0 * (random.random::<f32>() + random.random::<f32>() - 1.0) * 2.0 };
            point.iter_mut().zip(direction).for_each(|(value, step)| *value += weight * step);
        }
        values.extend(point.map(|value| value as u8));
    }
    values
}
