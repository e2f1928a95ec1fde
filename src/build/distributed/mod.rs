//! A distributed build: the steps of a build as tasks that run in any process. `docs/distributed-build.md` is the manual.
//!
//! The *driver* is the process that was asked to build. It hands each stage's tasks to an *executor*, which runs them on
//! *workers*, and plans the next stage from their results. Tasks and results are short messages. All data passes through
//! the *store*, which is the folder or the prefix of a bucket that the index is built in.
//!
//! | Stage | One task for each | Does |
//! |---|---|---|
//! | `read` | input file | Checks the rows, and stores them in *parts* of bounded size. |
//! | `sample` | group of parts | Picks the rows to train and calibrate on, and partitions the ids by hash. |
//! | `check_ids` | partition of the ids | Looks for an id that occurs twice. |
//! | `train` | build | Trains the model, and cuts the lists into ranges of equal size, called *buckets*. |
//! | `assign` | group of parts | Encodes the rows, and sorts them into the buckets. |
//! | `lay_out` | segment | Writes a bucket as a segment, and finds the calibration queries' neighbors in it. |
//! | `calibrate` | segment | Ranks the segment's codes for those queries. |
//!
//! Each run of a task writes objects under new random names, and returns those names. The driver uses the result of one
//! run, so a run that is repeated or killed only leaves objects that nothing refers to, and those are removed at the end.

mod assign;
mod calibrate;
mod check_ids;
mod lay_out;
mod pipeline;
mod read;
mod sample;
mod store;
mod target;
mod task;
mod train;
mod worker;
mod workspace;

pub(crate) use self::pipeline::build;
pub use self::read::{InputFile, ReadSettings};
pub(crate) use self::store::{Location, Store};
pub(crate) use self::target::stored_metadata;
pub use self::task::Executor;
pub(crate) use self::worker::run_task;
