//! The recall audit of an index in the cluster. Each coordinator audits its own searches, and they share one correction,
//! which is part of the index's state in etcd.

use std::sync::{Arc, Mutex};

use async_trait::async_trait;

use super::index::ClusterEngine;
use crate::actors::{Audited, Observations};
use crate::error::Result;
use crate::request::{Neighbors, Query};

#[async_trait]
impl Audited for ClusterEngine {
    fn name(&self) -> String {
        format!("{:?}", self.name)
    }

    fn observations(&self) -> &Mutex<Observations> {
        &self.observations
    }

    fn correction(&self) -> f32 {
        self.last_seen().map_or(1.0, |state| state.recall_correction())
    }

    async fn set_correction(self: Arc<Self>, correction: f32) -> Result<()> {
        let stored = Some(correction).filter(|&correction| correction > 1.0);
        let (view, index) = (&self.cluster.view, (&*self.name, &*self.incarnation));
        view.update(index, None, |state| std::mem::replace(&mut state.correction, stored) != stored).await.map(drop)
    }

    async fn search_twice(self: Arc<Self>, queries: [Query<'static>; 2]) -> Result<[Neighbors; 2]> {
        let (engine, [first, second]) = (&self, &queries);
        self.read_with_retry(false, |state| async move {
            Ok([engine.search_main(state.clone(), first).await?, engine.search_main(state, second).await?])
        })
        .await
    }
}
