//! The names of an index's files. Each includes the generation (the snapshot's sequence number) that wrote the file.

/// No real generation is high enough to have this bit.
const SCRATCH_BIT: u64 = 1 << 62;

/// A kind of file. The numbers distinguish files of one kind within a generation.
#[derive(Clone, Copy)]
pub(crate) enum FileName {
    Model,
    Log,
    Queries,
    Tombstones,
    Segment(usize),
    Attributes(usize),
    StringIds(usize),
    /// A text or sparse field's postings for one segment. A field's number is its position in the schema.
    Postings {
        segment: usize,
        field: usize,
    },
    /// The files of a dense field.
    FieldModel(usize),
    FieldSegment {
        segment: usize,
        field: usize,
    },
    FieldTombstones(usize),
    /// A temporary file of rows that did not fit in memory during a build. No manifest names it.
    Spill(usize),
}

impl FileName {
    /// The file's name in `generation`.
    pub(crate) fn of(self, generation: u64) -> String {
        match self {
            Self::Model => format!("model-{generation}"),
            Self::Log => format!("log-{generation}"),
            Self::Queries => format!("queries-{generation}"),
            Self::Tombstones => format!("tombstones-{generation}"),
            Self::Segment(number) => format!("segment-{generation}-{number}"),
            Self::Attributes(number) => format!("attributes-{generation}-{number}"),
            Self::StringIds(number) => format!("ids-{generation}-{number}"),
            Self::Postings { segment, field } => format!("postings-{generation}-{segment}-{field}"),
            Self::FieldModel(field) => format!("model-{generation}-{field}"),
            Self::FieldSegment { segment, field } => format!("segment-{generation}-{segment}-{field}"),
            Self::FieldTombstones(field) => format!("tombstones-{generation}-{field}"),
            Self::Spill(number) => format!("spill-{generation}-{number}"),
        }
    }

    /// The generation in the names of the temporary files from which `generation` makes a dense field's files.
    pub(crate) fn scratch_generation(generation: u64) -> u64 {
        generation | SCRATCH_BIT
    }

    pub(crate) fn is_scratch(name: &str) -> bool {
        Self::generation_in(name).is_some_and(|generation| generation & SCRATCH_BIT != 0)
    }

    /// Parses the generation out of `name`. `None` if it is not the name of one of these kinds of file.
    pub(crate) fn generation_in(name: &str) -> Option<u64> {
        let (kind, numbers) = name.split_once('-')?;
        let mut numbers = numbers.split('-').map(|number| number.parse::<u64>().ok());
        let known = ["model", "log", "queries", "tombstones", "segment", "attributes", "ids", "postings", "spill"]
            .contains(&kind);
        numbers.next()?.filter(|_| known && numbers.all(|number| number.is_some()))
    }
}
