//! Writes the segments of a distributed build, with their attribute indexes. While a task has its segment at hand, it
//! also searches it for the calibration queries' nearest rows.

use serde::{Deserialize, Serialize};

use super::assign::Records;
use super::calibrate::write_nearest;
use super::task::Task;
use super::workspace::{Block, Workspace, decode};
use crate::attributes::Schema;
use crate::build::attributes::AttributeSpool;
use crate::error::Result;
use crate::quantize::ListId;
use crate::store::{FileName, FileRef, Manifest, Snapshot, write_segment};

#[derive(Serialize, Deserialize)]
pub(super) struct LayOut {
    /// The manifest of an index that has the final model and no rows.
    pub(super) manifest: Manifest,
    /// Whether each list that the records may name is in the final model.
    pub(super) is_kept: Block,
    /// The calibration queries, if the index is large enough to have any.
    pub(super) queries: Option<Block>,
    /// The segment's number.
    pub(super) number: usize,
    /// Blocks of [`Records`].
    pub(super) blocks: Vec<Block>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct LaidOut {
    pub(super) segment: FileRef,
    pub(super) attributes: Option<FileRef>,
    pub(super) schema: Schema,
    /// The snapshot metadata of an index of this segment alone.
    pub(super) metadata: Block,
    /// Each calibration query's nearest rows in the segment.
    pub(super) nearest: Option<Block>,
}

impl Task for LayOut {
    const STAGE: &'static str = "writing segments";
    type Output = LaidOut;

    fn run(self, workspace: &Workspace) -> Result<LaidOut> {
        let (directory, empty) = (&workspace.directory, workspace.open_snapshot(self.manifest)?);
        let (shape, rows) = (empty.record_shape(), self.blocks.iter().map(|block| block.rows as usize).sum::<usize>());
        let (mut records, mut attributes) = (Vec::with_capacity(rows * shape.size()), AttributeSpool::new(directory));
        workspace.for_each(&self.blocks, |_, block: Records| {
            records.extend_from_slice(&block.records);
            block.attributes.iter().try_for_each(|(id, encoded)| attributes.push(&[*id], &[decode(encoded)?]))
        })?;
        let (is_kept, mut numbers) = (workspace.read::<Vec<bool>>(self.is_kept)?, (0..).map(ListId));
        let renumber: Vec<_> = is_kept.into_iter().map(|is_kept| if is_kept { numbers.next() } else { None }).collect();
        let name = FileName::Segment(self.number).of(workspace.job.generation);
        let segment = write_segment(directory, &name, shape, &records, &renumber, empty.outlier_rule())?;
        drop(records);

        let manifest = Manifest { segments: vec![segment.clone()], ..empty.manifest.clone() };
        let snapshot = attributes.attach(Snapshot::open(directory, manifest, &[&empty])?, &workspace.monitor)?;
        let mut object = workspace.new_object()?;
        let metadata = object.push(&snapshot.metadata(), rows)?;
        let nearest =
            self.queries.map(|queries| write_nearest(&snapshot, queries, workspace, &mut object)).transpose()?;
        object.finish()?;
        let name = FileName::Attributes(self.number).of(workspace.job.generation);
        let attributes = snapshot.manifest.attributes.get(&segment.name);
        Ok(LaidOut {
            attributes: attributes.map(|file| workspace.upload_file_as(file, &name)).transpose()?,
            segment: workspace.upload_file(&segment)?,
            schema: snapshot.manifest.schema,
            metadata,
            nearest,
        })
    }
}
