//! The input of a build: vectors, ids and attributes, each in memory or in a file.

use super::pass::{AttributeCursor, IdCursor, Pass};
use crate::attributes::Attributes;
use crate::error::{Result, refuse};
use crate::quantize::Space;
use crate::record::{Columns, FieldColumn, IdType, Ids, RecordSchema};
use crate::vectors::{Metric, Vectors};
#[cfg(feature = "files")]
use {super::files::InputFile, crate::formats::ReadOptions, std::path::PathBuf};

/// The vectors to index, and their ids. Without ids, a vector's id is its row number.
///
/// It is made from [`Vectors`], or with the feature `files` from the path of a file in a format that
/// `docs/files.md` lists.
#[derive(Clone, Debug)]
#[must_use]
pub struct Source<'a> {
    vectors: Origin<Vectors<'a>>,
    ids: Option<Origin<Ids<'a>>>,
    fields: Columns<'a>,
    attributes: Option<Origin<&'a [Attributes]>>,
    /// Whether the other columns of a file of vectors become attributes, if `attributes` is `None`.
    reads_other_columns: bool,
    max_rows: Option<u64>,
}

#[derive(Clone, Debug)]
enum Origin<T> {
    Memory(T),
    #[cfg(feature = "files")]
    File(InputFile),
}

impl<'a> From<Vectors<'a>> for Source<'a> {
    fn from(vectors: Vectors<'a>) -> Self {
        Self::new(Origin::Memory(vectors))
    }
}

impl<'a> Source<'a> {
    fn new(vectors: Origin<Vectors<'a>>) -> Self {
        Self { vectors, ids: None, fields: Columns::new(), attributes: None, reads_other_columns: true, max_rows: None }
    }

    /// One id for each vector, each from 0 to 2^63 - 1 and all different.
    pub fn ids(self, ids: &'a [u64]) -> Self {
        Self { ids: Some(Origin::Memory(ids.into())), ..self }
    }

    /// One id for each vector, each of 1 to 512 bytes and all different. They make an index of string ids.
    pub fn string_ids(self, ids: &'a [String]) -> Self {
        Self { ids: Some(Origin::Memory(ids.into())), ..self }
    }

    /// The values of a dense or sparse field. Unless [`BuildOptions::field`](crate::BuildOptions::field) declares it, a
    /// dense field has the dimension and element type of these values, and the index's metric.
    pub fn field(mut self, name: impl Into<String>, values: impl Into<FieldColumn<'a>>) -> Self {
        self.fields.insert(name.into(), values.into());
        self
    }

    /// The attributes of each vector. By default, they are the other columns of a file of vectors.
    pub fn attributes(self, attributes: &'a [Attributes]) -> Self {
        Self { attributes: Some(Origin::Memory(attributes)), ..self }
    }

    /// Leaves out the other columns of a file of vectors.
    pub fn without_attributes(self) -> Self {
        Self { attributes: None, reads_other_columns: false, ..self }
    }

    /// Reads only the first `rows` rows.
    pub fn rows(mut self, rows: u64) -> Self {
        self.max_rows = Some(rows);
        self
    }

    pub(super) fn has_fields(&self) -> bool {
        !self.fields.is_empty()
    }

    /// Tells the readers of files that the ids are strings if `schema` says so, and which columns hold its fields.
    #[cfg_attr(not(feature = "files"), allow(unused_mut, unused_variables))]
    pub(crate) fn declared(mut self, schema: &RecordSchema) -> Self {
        let id_type = Some(schema.id_type).filter(|&id_type| id_type == IdType::Str);
        #[cfg(feature = "files")]
        {
            if let Origin::File(file) = &mut self.vectors {
                (file.read.id_type, file.read.fields) = (id_type, schema.fields.clone());
            }
            if let Some(Origin::File(file)) = &mut self.ids {
                file.read.id_type = id_type;
            }
        }
        self
    }

    /// Starts a pass (one sequential read) over the vectors and ids. `metric` defaults to the file's, or else L2.
    pub(crate) fn open(&self, metric: Option<Metric>) -> Result<Pass<'_>> {
        self.start(metric, false)
    }

    /// Starts a pass over the vectors, ids, attributes and fields.
    pub(crate) fn open_with_attributes(&self, metric: Option<Metric>) -> Result<Pass<'_>> {
        let mut pass = self.start(metric, self.reads_other_columns && self.attributes.is_none())?;
        pass.attribute_cursor = match &self.attributes {
            None => None,
            Some(Origin::Memory(all)) => {
                let mut rows = all.iter().map(|attributes| (None, attributes.clone()));
                Some(AttributeCursor {
                    origin: "attributes".into(),
                    is_file: false,
                    next: Box::new(move || Ok(rows.next())),
                })
            }
            #[cfg(feature = "files")]
            Some(Origin::File(file)) => Some(file.open_attributes(pass.has_ids.then_some(pass.schema.id_type))?),
        };
        pass.has_attributes |= pass.attribute_cursor.is_some();
        pass.separate_fields = Some(&self.fields);
        Ok(pass)
    }

    /// Opens the vectors and ids. With `other_columns`, a file's remaining columns are read as attributes.
    #[cfg_attr(not(feature = "files"), allow(unused_variables))]
    fn start(&self, metric: Option<Metric>, other_columns: bool) -> Result<Pass<'_>> {
        let mut pass = match &self.vectors {
            Origin::Memory(all) => {
                let space = Space { dim: all.dim(), dtype: all.dtype(), metric: metric.unwrap_or_default() };
                Pass::over(space, self.max_rows.unwrap_or(u64::MAX).min(all.len() as u64), false, move |rows| {
                    let vectors = all.slice(rows.clone());
                    if let Some((row, fault)) = vectors.first_invalid_row(space.metric) {
                        refuse!("row {} {fault}", rows.start + row);
                    }
                    Ok((vectors, None))
                })
            }
            #[cfg(feature = "files")]
            Origin::File(file) => file.open_vectors(metric, self.max_rows, other_columns)?,
        };
        pass.ids = match &self.ids {
            None => None,
            Some(Origin::Memory(all)) => {
                let mut rows = 0..all.len();
                let next = move |limit| Ok(all.pick(rows.by_ref().take(limit)));
                Some(IdCursor { origin: "ids".into(), id_type: all.id_type(), next: Box::new(next) })
            }
            #[cfg(feature = "files")]
            Some(Origin::File(file)) => Some(file.open_ids()?),
        };
        pass.has_ids |= pass.ids.is_some();
        pass.schema.id_type = pass.ids.as_ref().map_or(pass.schema.id_type, |ids| ids.id_type);
        pass.is_truncated = self.max_rows.is_some();
        Ok(pass)
    }
}

#[cfg(feature = "files")]
impl Source<'_> {
    /// The vectors of a file, which is streamed, with its ids if it has them.
    ///
    /// ```
    /// use insitu::{BuildOptions, Index, Source};
    ///
    /// # let folder = tempfile::tempdir()?;
    /// # let (file, path) = (folder.path().join("points.csv"), folder.path().join("points"));
    /// std::fs::write(&file, "id,x0,x1,color\n7,0.5,1.5,red\n9,2.5,3.5,blue\n")?;
    /// let index = Index::build(path, Source::file(&file), &BuildOptions::default())?;
    /// assert_eq!(index.get(&[9])?.to_vec::<f32>()?, [2.5, 3.5]);
    /// assert_eq!(index.attributes(&[9])?[0].to_string(), r#"{"color":"blue"}"#);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn file(path: impl Into<PathBuf>) -> Self {
        Self::new(Origin::File(InputFile::new(path)))
    }

    /// Takes the ids from a file.
    pub fn ids_file(self, path: impl Into<PathBuf>) -> Self {
        Self { ids: Some(Origin::File(InputFile::new(path))), ..self }
    }

    /// Takes the attributes from a file of JSON Lines, CSV, Parquet or Arrow, with a row for each vector in order.
    pub fn attributes_file(self, path: impl Into<PathBuf>) -> Self {
        Self { attributes: Some(Origin::File(InputFile::new(path))), ..self }
    }

    /// Names the column, key or dataset of a file's vectors, where there is a choice.
    pub fn column(self, name: impl Into<String>) -> Self {
        self.edit_read_options(|read| read.column = Some(name.into()))
    }

    /// Names the column or key of a file's ids, or `"none"`.
    pub fn id_column(self, name: impl Into<String>) -> Self {
        self.edit_read_options(|read| read.id_column = Some(name.into()))
    }

    /// Sets the row limit, the vector column and the id column together.
    pub(crate) fn with_read_options(self, options: ReadOptions) -> Self {
        Self { max_rows: options.rows, ..self }.edit_read_options(|read| *read = options)
    }

    fn edit_read_options(mut self, edit: impl FnOnce(&mut ReadOptions)) -> Self {
        if let Origin::File(file) = &mut self.vectors {
            edit(&mut file.read);
        }
        self
    }
}
