//! Draws the rows that a distributed build trains and calibrates on. They are the rows that a local build would draw
//! from the files joined in order. The same pass over the input partitions its ids, for the check of duplicates.

use rand::SeedableRng;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::check_ids::{partition_count, write_partitions};
use super::read::{Input, Part, Rows};
use super::task::{Driver, Task};
use super::workspace::{Block, Workspace};
use crate::build::sample::choose_rows;
use crate::build::sizing::Sizing;
use crate::error::Result;
use crate::quantize::{Random, Space};

pub(super) struct Sample {
    /// Blocks of the vectors to train on.
    pub(super) trained: Vec<Block>,
    /// The rows that stand in for queries during calibration.
    pub(super) held_out: Rows,
    /// The blocks of each partition of the ids. There are none if ids are row numbers.
    pub(super) id_partitions: Vec<Vec<Block>>,
}

impl Sample {
    pub(super) fn draw(driver: &Driver, input: &Input, sizing: &Sizing) -> Result<Self> {
        let workspace = driver.workspace;
        let random = &mut Random::seed_from_u64(workspace.job.params.seed);
        let (held_out, trained) = choose_rows(input.rows, input.rows, sizing, random);
        let partitions = if input.has_ids { partition_count(input.rows, workspace.memory()) } else { 0 };
        let picks = |&part: &Part| {
            let within = |rows: &[u64]| {
                let from = rows[rows.partition_point(|&row| row < part.first_row)..].iter();
                let positions = from.map(|row| row - part.first_row).take_while(|&at| at < part.block.rows.into());
                positions.map(|at| at as u32).collect()
            };
            Picks { part, trained: within(&trained), held_out: within(&held_out) }
        };
        let task =
            |parts: &[Part]| DrawSample { space: input.space, parts: parts.iter().map(picks).collect(), partitions };
        let drawn = driver.run(input.groups(workspace.memory() / 8, 0).map(task))?;

        let mut held_out = Rows::default();
        workspace.for_each(&drawn.iter().map(|drawn| drawn.held_out).collect::<Vec<_>>(), |_, rows: Rows| {
            held_out.vectors.extend(rows.vectors);
            held_out.ids.extend(rows.ids);
            Ok(())
        })?;
        let id_partitions = (0..partitions).map(|at| drawn.iter().map(|drawn| drawn.ids[at]).collect()).collect();
        Ok(Self { trained: drawn.iter().map(|drawn| drawn.trained).collect(), held_out, id_partitions })
    }
}

/// A part of the input, and the positions in it of the rows to draw.
#[derive(Serialize, Deserialize)]
struct Picks {
    part: Part,
    trained: Vec<u32>,
    held_out: Vec<u32>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct DrawSample {
    space: Space,
    parts: Vec<Picks>,
    partitions: usize,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Drawn {
    trained: Block,
    held_out: Block,
    /// By partition.
    ids: Vec<Block>,
}

impl Task for DrawSample {
    const STAGE: &'static str = "sampling";
    type Output = Drawn;

    fn run(self, workspace: &Workspace) -> Result<Drawn> {
        let (mut trained, mut held_out, mut ids) = (ByteBuf::new(), Rows::default(), Vec::new());
        for picks in &self.parts {
            let rows = picks.part.load(self.space, workspace)?;
            let vectors = rows.vectors(self.space)?;
            picks.trained.iter().for_each(|&at| trained.extend_from_slice(vectors.row(at as usize)));
            for &at in &picks.held_out {
                held_out.vectors.extend_from_slice(vectors.row(at as usize));
                held_out.ids.push(rows.ids[at as usize]);
            }
            ids.extend(rows.ids.iter().filter(|_| self.partitions > 0));
        }
        let mut object = workspace.new_object()?;
        let drawn = Drawn {
            trained: object.push(&trained, trained.len() / self.space.row_bytes())?,
            held_out: object.push(&held_out, held_out.ids.len())?,
            ids: write_partitions(ids, self.partitions, &mut object)?,
        };
        object.finish().map(|()| drawn)
    }
}
