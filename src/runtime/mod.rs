//! What all indexes of a process share: the async runtime, thread pools, the memory budget and supervision.

mod actor;
mod backoff;
mod faults;
mod memory;
mod pools;
mod process;
mod supervisor;
mod tasks;

pub(crate) use actor::{Actor, ActorHandle, Mailbox, restarted};
pub(crate) use backoff::{Backoff, jitter};
pub(crate) use memory::WriteBuffer;
pub(crate) use pools::{Pools, thread_count};
pub(crate) use process::{PerProcess, process_id, runtime, runtime_for};
pub(crate) use supervisor::{Supervised, Supervisor};
pub(crate) use tasks::{block_on, blocking, cancellable, contain_async, offload};
