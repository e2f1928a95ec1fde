//! The names of an index's files. Each includes the generation (the snapshot's sequence number) that wrote the file.

/// A kind of file. The numbers distinguish files of one kind within a generation.
#[derive(Clone, Copy)]
pub(crate) enum FileName {
    Model,
    Log,
    Queries,
    Tombstones,
    Segment(usize),
    Attributes(usize),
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
            Self::Spill(number) => format!("spill-{generation}-{number}"),
        }
    }

    /// Parses the generation out of `name`. `None` if it is not the name of one of these kinds of file.
    pub(crate) fn generation_in(name: &str) -> Option<u64> {
        let (kind, numbers) = name.split_once('-')?;
        let mut numbers = numbers.split('-').map(|number| number.parse::<u64>().ok());
        let known = ["model", "log", "queries", "tombstones", "segment", "attributes", "spill"].contains(&kind);
        numbers.next()?.filter(|_| known && numbers.all(|number| number.is_some()))
    }
}
