//! The HTTP handler that only a cluster's coordinator has. Its doc comment is in the OpenAPI document.

use super::extract::Server;
use super::responses::{Reply, json};
use crate::cluster::Status;

/// Report the cluster's nodes, and each index's slices, replicas and lag
#[utoipa::path(get, path = "/v1/cluster", operation_id = "clusterStatus", responses((status = 200, body = Status)))]
pub(super) async fn status(api: Server) -> Reply {
    let cluster = api.catalog.cluster().expect("only a coordinator has this route");
    Ok(json(&Status::of(&cluster.etcd, &cluster.view).await?))
}
