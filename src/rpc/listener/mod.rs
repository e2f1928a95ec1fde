//! The listener, which servers and shard nodes share: the socket, timeouts for slow clients, the memory budget for
//! requests, health metrics and graceful shutdown.

mod body;
mod budget;
mod connection;
pub(crate) mod gzip;
mod node;
mod socket;

pub(crate) use body::{body_error, meter_request, meter_response};
pub(crate) use budget::{Budget, Charge};
pub(crate) use node::{METRICS_CONTENT_TYPE, component_metrics, render_metrics, run_node, stop_signal};
pub(crate) use socket::Listener;
