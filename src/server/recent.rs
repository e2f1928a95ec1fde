//! The writes that were lately applied, so that one that is sent again is applied once.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex};

use crate::error::Result;
use crate::monitor::locked;

const MOST_KEPT: usize = 100_000;

/// A write's result once it is applied. It is locked while the write is under way.
type Slot = Arc<Mutex<Option<u64>>>;

#[derive(Default)]
pub(super) struct RecentWrites(Mutex<(HashMap<String, Slot>, VecDeque<String>)>);

impl RecentWrites {
    /// Runs `write`, unless one with the same id has succeeded or now does.
    pub(super) fn once(&self, id: Option<String>, write: impl FnOnce() -> Result<u64>) -> Result<u64> {
        let Some(id) = id else { return write() };
        let slot = {
            let (slots, order) = &mut *locked(&self.0);
            if order.len() == MOST_KEPT {
                order.pop_front().map(|oldest| slots.remove(&oldest));
            }
            let fresh = |id: &String| {
                order.push_back(id.clone());
                Slot::default()
            };
            slots.entry(id).or_insert_with_key(fresh).clone()
        };
        let mut result = locked(&slot);
        result.map_or_else(write, Ok).inspect(|&done| *result = Some(done))
    }
}
