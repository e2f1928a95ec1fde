//! Administrative operations: creating, publishing and dropping indexes, the cluster's status, and the sharding
//! simulation.

mod indexes;
#[cfg(feature = "cli")]
mod publish;
mod simulate;
mod status;

pub(crate) use indexes::{create, remove};
#[cfg(feature = "cli")]
pub(crate) use publish::publish;
pub(crate) use simulate::simulate;
pub(crate) use status::Status;
