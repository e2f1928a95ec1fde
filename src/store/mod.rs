//! An index's files, and the version of them that a query pins. `docs/format.md` describes the bytes.

mod backup;
mod calibration;
mod delta;
mod file;
mod follower;
mod layout;
mod ledger;
mod lock;
mod log;
mod manifest;
mod model;
mod packed;
mod paged;
mod record;
mod segment;
mod snapshot;
mod staging;
mod training;
mod verify;
mod version;
mod walk;

pub(crate) use backup::backup;
pub(crate) use calibration::{CALIBRATED_KS, Calibration, Curve, Easing, Setting, TARGETS};
pub(crate) use file::FileRef;
pub(crate) use follower::Follower;
pub(crate) use layout::write_segment;
pub(crate) use ledger::{Ledger, clear_leftovers, is_index, remove_index};
pub(crate) use log::Log;
pub(crate) use manifest::{Manifest, Name};
pub(crate) use model::Model;
pub(crate) use record::{Change, RecordShape};
pub(crate) use snapshot::{Place, Run, Snapshot};
pub(crate) use staging::Staging;
pub(crate) use training::{Recipe, Training, write_queries};
pub(crate) use verify::{repeated_id, verify, verify_segments};
pub(crate) use version::Version;
