//! An index's files, and the version of them that a query pins. `docs/format.md` describes the bytes.

mod calibration;
mod file;
mod layout;
mod manifest;
mod model;
mod packed;
mod segment;
mod staging;
mod verify;
mod version;

pub(crate) use calibration::{CALIBRATED_KS, Calibration, Curve, Easing, Setting, TARGETS};
pub(crate) use file::FileRef;
pub(crate) use layout::{RecordShape, write_segment};
pub(crate) use manifest::Manifest;
pub(crate) use model::Model;
pub(crate) use staging::{FolderLock, Staging};
pub(crate) use verify::{repeated_id, verify};
pub(crate) use version::{Place, Run, Version};
