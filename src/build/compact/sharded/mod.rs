//! The compaction of an index in a cluster, where no node has all of it. `docs/compaction.md` describes the stages.
//!
//! The *driver* runs on the elected compactor. It has the manifest and the models, and makes every decision that concerns
//! the whole index. Whatever reads or writes rows is a *step*, which a shard node runs on one slice (a range of segments),
//! or on some files that earlier steps have uploaded.
//!
//! | Stage | The shards | The driver |
//! |---|---|---|
//! | `count` | Count the rows and the writes of each slice. | Decides whether to compact. |
//! | `plan`, `sample` | Report the size of each list, and draw samples. | Decides what to split or retrain, and trains. |
//! | `write` | Merge each slice, or send its rows to new segments. | Joins the results, with `parts`. |
//! | `calibrate` | Search the new segments. | Fits the calibration. |
//!
//! A step changes nothing but to upload files under new random names, which only its result refers to. So it may fail, or
//! run twice, at any point. Nothing uses the files until the caller commits the metadata that the driver returns.

mod calibrate;
mod count;
mod driver;
mod parts;
mod plan;
mod sample;
mod step;
mod worker;
mod write;

pub(crate) use self::count::Compaction;
pub(crate) use self::step::{Input, Shards, Task};
pub(crate) use self::worker::run_step;
