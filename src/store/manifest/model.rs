//! The model file: the trained IVF centroids and PQ codebooks. Centroids are stored in groups, and each group has one
//! anchor point. `Error::damaged` puts the file's path before its message.

use crate::error::{Error, Result};
use crate::quantize::{Centroids, Codec, Points, Space};
use crate::simd::CodeShape;
use crate::store::file::{FileRef, FileWriter, MappedFile};
use crate::store::folder::Directory;

pub(crate) struct Model {
    pub(crate) centroids: Centroids,
    /// The product quantizer, or `None` in an index without codes.
    pub(crate) codec: Option<Codec>,
}

impl Model {
    pub(crate) fn code_shape(&self) -> Option<CodeShape> {
        self.codec.as_ref().map(Codec::shape)
    }

    pub(crate) fn write(&self, directory: &Directory, name: &str) -> Result<FileRef> {
        let (mut file, (anchors, sizes, blocks)) = (FileWriter::create(directory, name)?, self.centroids.parts());
        file.section("anchors", [bytemuck::cast_slice(anchors)])?;
        file.section("groups", [bytemuck::cast_slice(&sizes)])?;
        file.section("centroids", [blocks])?;
        if self.centroids.biases().iter().any(|&bias| bias != 0.0) {
            file.section("group-biases", [bytemuck::cast_slice(self.centroids.biases())])?;
        }
        if let Some(codec) = &self.codec {
            file.value("codebook", codec.codebook())?;
        }
        file.finish()
    }

    pub(in crate::store) fn read(file: &MappedFile, space: Space) -> Result<Self> {
        let mismatch = |what: &str| Error::damaged(file.path(), format!("its {what} do not fit the manifest"));
        let anchors = Points { values: file.array("anchors")?.to_vec(), width: space.width() };
        let mut centroids = Centroids::from_parts(anchors, file.array("groups")?, file.checked("centroids")?);
        if file.has_section("group-biases") {
            let biases = file.array("group-biases")?;
            centroids = centroids.and_then(|centroids| centroids.with_biases(biases));
        }
        let codec = file
            .has_section("codebook")
            .then(|| Codec::new(file.value("codebook")?, space).ok_or_else(|| mismatch("codebooks")));
        Ok(Self { centroids: centroids.ok_or_else(|| mismatch("centroids"))?, codec: codec.transpose()? })
    }
}
