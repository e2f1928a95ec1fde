//! Trains a distributed build's model in one task, and cuts the IVF lists into *buckets*: ranges that each become a
//! segment.
//!
//! Rows are ordered by a key, which is their primary list and then a hash of their id. The cuts are quantiles of the
//! sample's keys. A cut can thus fall inside a list, and the buckets are equal even if one list has most of the rows.

use rand::SeedableRng;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::check_ids::hash_id;
use super::task::Task;
use super::workspace::{Block, Workspace};
use crate::build::destination::Destination;
use crate::build::encoder::Encoder;
use crate::build::sample::{choose_rows, in_memory};
use crate::build::sizing::Sizing;
use crate::error::Result;
use crate::gpu::Gpu;
use crate::quantize::{ListId, Points, Random, RowVisitor, Space};
use crate::store::{FileName, Manifest, Model, Training};

/// About how many sample rows for each bucket are assigned to lists, to choose the cuts. A bucket's size then has a
/// standard deviation of about 2%.
const SAMPLE_ROWS_PER_BUCKET: usize = 2048;

/// The key that decides a row's bucket.
pub(super) fn bucket_key(primary_list: ListId, id: u64) -> u64 {
    u64::from(primary_list.0) << 32 | hash_id(id)
}

#[derive(Serialize, Deserialize)]
pub(super) struct Train {
    pub(super) space: Space,
    /// The rows of the whole input.
    pub(super) rows: u64,
    /// Blocks of vectors.
    pub(super) sample: Vec<Block>,
    /// There are more buckets than this if the memory limit requires it.
    pub(super) min_buckets: usize,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Trained {
    /// The manifest of an index that has the model and no rows.
    pub(super) manifest: Manifest,
    /// The lowest key of each bucket but the first.
    pub(super) cuts: Vec<u64>,
}

impl Task for Train {
    const STAGE: &'static str = "training";
    type Output = Trained;

    fn run(self, workspace: &Workspace) -> Result<Trained> {
        let Workspace { job, directory, monitor, .. } = workspace;
        let (space, rows, options, generation) = (self.space, self.rows, job.options(), job.generation);
        let (sizing, random) = (Sizing::new(space, rows, &options)?, &mut Random::seed_from_u64(job.params.seed));
        // This leaves the generator as a local build's is after sampling, so that both train the same model.
        choose_rows(rows, rows, &sizing, random);
        let stream = |visit: RowVisitor| {
            workspace.for_each(&self.sample, |_, vectors: ByteBuf| {
                vectors.chunks(space.row_bytes()).try_for_each(&mut *visit)
            })
        };
        let held = in_memory(self.sample.iter().map(|block| block.rows as usize).sum(), &sizing);
        let (mut points, mut held, mut position) =
            (Points::zeros(held.len(), space.width()), held.enumerate().peekable(), 0);
        stream(&mut |vector| {
            if let Some((row, _)) = held.next_if(|&(_, wanted)| wanted == position) {
                space.embed(vector, space.dtype, points.row_mut(row));
            }
            position += 1;
            Ok(())
        })?;
        let gpu = Gpu::open(job.device.parse()?)?;
        let to = Destination { directory, generation, queries: None, recent: &[], gpu: gpu.as_ref(), monitor };
        let (encoder, outlier_limit) = Encoder::train(space, (&points, Some(&stream)), &sizing, &options, random, to)?;

        let buckets = (rows as usize).div_ceil(encoder.shape().planned_rows(sizing.memory)).max(self.min_buckets);
        let lists = encoder.primary_lists(&points, (points.len() / (buckets * SAMPLE_ROWS_PER_BUCKET)).max(1));
        let mut keys: Vec<u64> = lists.into_iter().zip(0..).map(|(list, row)| bucket_key(list, row)).collect();
        keys.sort_unstable();
        let cuts = (1..buckets).map(|bucket| keys[bucket * keys.len() / buckets]).collect();

        let (max_entries, encoding) = (encoder.shape().entries, Some(encoder.encoding()));
        let (centroids, codec) = encoder.into_parts();
        let model = Model { centroids, codec }.write(directory, &FileName::Model.of(generation))?;
        let (build_params, outlier_limit) = (options.stored_params(rows), Some(outlier_limit));
        let training = Training { build_params, rows, encoding, outlier_limit, ..Training::default() };
        let manifest =
            Manifest { training, ..Manifest::new(space, generation, max_entries, workspace.upload_file(&model)?) };
        Ok(Trained { manifest, cuts })
    }
}
