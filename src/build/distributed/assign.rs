//! Encodes the rows of a distributed build as records, and sorts them into *buckets*: ranges of IVF lists that each
//! become a segment. A task writes one object, with a block for each bucket that it has rows for.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::read::{Input, Part};
use super::task::{Driver, Task};
use super::train::{Trained, bucket_key};
use super::workspace::{Block, Workspace};
use crate::build::encoder::Encoder;
use crate::error::Result;
use crate::gpu::Gpu;
use crate::store::{Manifest, RecordShape};

/// The most bytes of records that one task encodes, so that a task that fails loses little work.
const MAX_TASK_BYTES: usize = 1 << 30;

/// One task's rows of one bucket.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Records {
    pub(super) records: ByteBuf,
    /// The id and the MessagePack of each row that has attributes.
    pub(super) attributes: Vec<(u64, ByteBuf)>,
}

pub(super) struct Assignment {
    /// The blocks of [`Records`] of each bucket.
    pub(super) buckets: Vec<Vec<Block>>,
    /// Whether each list is the primary list of any row.
    pub(super) is_used: Vec<bool>,
}

impl Assignment {
    /// Encodes all rows of `input` with a model of so many `lists`. `memory` is the bytes that the model leaves free.
    pub(super) fn run(
        driver: &Driver,
        input: &Input,
        trained: &Trained,
        (lists, shape): (usize, RecordShape),
        memory: usize,
    ) -> Result<Self> {
        let Trained { manifest, cuts } = trained;
        let task = |parts: &[Part]| Assign { manifest: manifest.clone(), cuts: cuts.clone(), parts: parts.to_vec() };
        // A bucket's capacity may be twice its length, and it is copied once when it is encoded.
        let groups = input.groups((memory / 4).min(MAX_TASK_BYTES), shape.size() - shape.row_bytes);
        let (mut buckets, mut used_lists) = (vec![Vec::new(); cuts.len() + 1], Vec::new());
        for assigned in driver.run(groups.map(task))? {
            assigned.blocks.into_iter().for_each(|(bucket, block)| buckets[bucket].push(block));
            used_lists.push(assigned.is_used);
        }
        let mut is_used = vec![false; lists];
        driver.compute(|workspace| {
            workspace.for_each(&used_lists, |_, used: Vec<bool>| {
                is_used.iter_mut().zip(used).for_each(|(any, used)| *any |= used);
                Ok(())
            })
        })?;
        Ok(Self { buckets, is_used })
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct Assign {
    manifest: Manifest,
    cuts: Vec<u64>,
    parts: Vec<Part>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Assigned {
    /// Each block with the number of its bucket.
    blocks: Vec<(usize, Block)>,
    is_used: Block,
}

impl Task for Assign {
    const STAGE: &'static str = "assigning vectors";
    type Output = Assigned;

    fn run(self, workspace: &Workspace) -> Result<Assigned> {
        let (space, gpu) = (self.manifest.space, Gpu::open(workspace.job.device.parse()?)?);
        let encoder = Encoder::from_snapshot(&workspace.open_snapshot(self.manifest)?).accelerated(gpu.as_ref())?;
        let (shape, mut records) = (encoder.shape(), Vec::new());
        let (mut buckets, mut is_used) = (vec![Records::default(); self.cuts.len() + 1], vec![false; encoder.lists()]);
        for part in self.parts {
            let rows = part.load(space, workspace)?;
            encoder.encode(&rows.vectors(space)?, &rows.ids, &mut records, &workspace.monitor)?;
            let mut attributes: HashMap<_, _> =
                rows.ids.into_iter().zip(rows.attributes).filter(|row| !row.1.is_empty()).collect();
            for record in records.chunks(shape.size()) {
                let (list, id) = (shape.primary_list(record), RecordShape::id(record));
                let key = bucket_key(list, id);
                let bucket = &mut buckets[self.cuts.partition_point(|&cut| cut <= key)];
                bucket.records.extend_from_slice(record);
                bucket.attributes.extend(attributes.remove_entry(&id));
                is_used[list.index()] = true;
            }
        }
        let mut object = workspace.new_object()?;
        let filled = buckets.into_iter().enumerate().filter(|(_, bucket)| !bucket.records.is_empty());
        let blocks = filled.map(|(at, bucket)| Ok((at, object.push(&bucket, bucket.records.len() / shape.size())?)));
        let assigned = Assigned { blocks: blocks.collect::<Result<_>>()?, is_used: object.push(&is_used, 0)? };
        object.finish().map(|()| assigned)
    }
}
