//! `insitu demo`.

use std::time::{Duration, Instant};

use clap::Args;
use rand::{RngExt, SeedableRng};

use super::bench::{Course, HEADER};
use super::common::{Machine, count};
use super::recall::as_truth;
use super::target::Target;
use super::terminal::{self, grouped, say};
use crate::error::{At, Result};
use crate::quantize::Random;
use crate::{BuildOptions, Index, SearchOptions, Vectors};

pub(super) const DIM: usize = 128;
const QUERIES: usize = 2048;
const CLUSTERS: usize = 64;
/// Directions that each cluster spreads along. Real data also spreads along few of its dimensions.
const SPREAD: usize = 20;

/// Make some vectors, index them, search them, and print measured recall and speed
#[derive(Args)]
#[command(after_help = "Example:
  insitu demo --vectors 1000000")]
pub(super) struct Demo {
    /// How many vectors to make
    #[arg(long, value_name = "N", default_value_t = 200_000, value_parser = count(20_000_000))]
    vectors: usize,
}

impl Demo {
    pub(super) fn run(self, machine: &Machine) -> Result<()> {
        let values = clustered(self.vectors + QUERIES);
        let (queries, base) = values.split_at(QUERIES * DIM);
        say!(
            "Made {} synthetic vectors of {DIM} bytes, and {} queries.",
            grouped(self.vectors as u64),
            grouped(QUERIES as u64)
        )?;

        let (interrupt, progress) = (terminal::catch_interrupt(), Some(terminal::progress()));
        let options = BuildOptions {
            threads: machine.threads,
            device: machine.device.unwrap_or_default(),
            interrupt: Some(interrupt.clone()),
            progress,
            ..Default::default()
        };
        let (folder, start) = (tempfile::tempdir().at(&std::env::temp_dir())?, Instant::now());
        let index = Index::build(folder.path().join("demo"), Vectors::new(base, DIM)?, &options)?;
        let (info, seconds) = (index.info(), start.elapsed().as_secs_f64());
        say!(
            "Built an index of {} lists in {seconds:.1} s, on {} threads with {}.",
            grouped(info.lists as u64),
            info.threads,
            info.simd
        )?;

        let (queries, start) = (Vectors::new(queries, DIM)?, Instant::now());
        let truth = as_truth(&index.search(&queries, 10, &SearchOptions::default().recall(1.0))?, 10);
        let exact = grouped((QUERIES as f64 / start.elapsed().as_secs_f64()) as u64);
        say!("Exact search answers {exact} queries a second. Recall@10 is measured against it:\n\n{HEADER}")?;
        let course = Course { index: &Target::Folder(index), queries: &queries, truth, k: 10, clients: 1 };
        for (batch, target) in [(1, 0.95), (8, 0.95), (QUERIES, 0.9), (QUERIES, 0.95), (QUERIES, 0.99)] {
            if interrupt() {
                return Err(crate::Error::Interrupted);
            }
            say!("{}", course.measure(&SearchOptions::default().recall(target), batch, Duration::from_millis(300))?)?;
        }
        say!("\nNext, on your own vectors:\n  insitu build VECTORS my-index\n  insitu search my-index QUERIES")
    }
}

pub(super) fn clustered(rows: usize) -> Vec<u8> {
    let random = &mut Random::seed_from_u64(0);
    let shapes: Vec<f32> = (0..CLUSTERS * (SPREAD + 1) * DIM).map(|_| random.random_range(-1.0..1.0)).collect();
    let mut values = Vec::with_capacity(rows * DIM);
    for _ in 0..rows {
        let mut directions = shapes[random.random_range(0..CLUSTERS) * (SPREAD + 1) * DIM..].chunks(DIM);
        let mut point = [128.0f32; DIM];
        for (at, direction) in directions.by_ref().take(SPREAD + 1).enumerate() {
            let along =
                if at == 0 { 30.0 } else { 12.0 * (random.random::<f32>() + random.random::<f32>() - 1.0) * 2.0 };
            point.iter_mut().zip(direction).for_each(|(value, step)| *value += along * step);
        }
        values.extend(point.map(|value| value as u8));
    }
    values
}
