//! Administrative operations: creating, publishing and dropping indexes, the cluster's status, and the sharding
//! simulation.

mod indexes;
mod simulate;
mod status;

pub(crate) use indexes::{create, publish, remove};
pub(crate) use simulate::simulate;
pub(crate) use status::Status;
