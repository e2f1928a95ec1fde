//! Tests of the server that need access to its internals.

use std::sync::Arc;
use std::time::Duration;

use super::api::Api;
use super::catalog::FolderCatalog;
use super::metrics::Metrics;
use super::settings::Settings;
use crate::actors::{Admission, Workers};
use crate::error::Code;
use crate::quantize::Space;
use crate::request::{Deadline, Query};
use crate::{Device, Dtype, Metric, SearchOptions, Vectors};

/// No timer runs here, as on a server too busy to fire it in time. The coordinator must read the clock itself.
#[tokio::test]
async fn the_coordinator_does_not_start_a_search_that_is_past_its_deadline() {
    let (folder, metrics) = (tempfile::tempdir().unwrap(), Arc::new(Metrics::new()));
    let admission = Admission { slots: 1, max_wait: Duration::MAX, audit_share: 0.0, observer: Some(metrics.clone()) };
    let workers = Workers::dedicated(crate::runtime::Pools::new(Some(1)).unwrap(), admission, Device::Cpu).unwrap();
    let supervisor = workers.supervisor.clone();
    let catalog = Arc::new(FolderCatalog::open_with(folder.path(), workers, Default::default(), 1).unwrap());
    let api = Api::new(catalog, supervisor, metrics, &Settings::default());
    api.create("docs", Space { dim: 1, dtype: Dtype::F32, metric: Metric::L2 }, Default::default()).await.unwrap();
    let search = async |timeout| {
        let query = Query::new(Vectors::new(&[0f32], 1)?.into_owned(), 1, SearchOptions::default());
        api.search("docs", query, Deadline::after(Some(timeout)), &*api.budget.admit(false)?).await
    };
    assert_eq!(search(Duration::ZERO).await.unwrap_err().code(), Code::DeadlineExceeded);
    search(Duration::from_secs(3600)).await.unwrap();
    assert!(api.render_metrics().await.contains("insitu_batch_queries_count 1\n"));
}
