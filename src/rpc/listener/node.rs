//! What every server and cluster node needs as a process: its async runtime, its stop signal, and metrics for the
//! background components that its supervisor restarts after a fault.

use prometheus_client::encoding::text::{encode_eof, encode_registry};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;
use tokio::signal::unix::{SignalKind, signal};

use crate::error::{Error, Result};
use crate::runtime::{Supervisor, runtime_for};

pub(crate) const METRICS_CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// Blocks on `work` in the process's async runtime, which is sized to run beside `compute_threads` compute threads.
pub(crate) fn run_node<T>(compute_threads: usize, work: impl Future<Output = Result<T>>) -> Result<T> {
    runtime_for(Some(compute_threads))?.block_on(work)
}

/// A future that ends at the first SIGTERM or Ctrl-C. A second signal ends the process at once.
pub(crate) fn stop_signal() -> Result<impl Future<Output = ()>> {
    let catch = |kind| signal(kind).map_err(|error| Error::Internal(format!("signals cannot be caught: {error}")));
    let (mut terminate, mut interrupt) = (catch(SignalKind::terminate())?, catch(SignalKind::interrupt())?);
    let (stop, stopped) = tokio::sync::oneshot::channel();
    tokio::spawn(async move {
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
        let _ = stop.send(());
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
        std::process::exit(130);
    });
    Ok(async { drop(stopped.await) })
}

/// Metrics for each supervised component: whether it is up, and how often it has been restarted.
pub(crate) fn component_metrics(supervisor: &Supervisor) -> Registry {
    let (up, restarts) = (Family::<_, Gauge>::default(), Family::<_, Counter>::default());
    for (name, status) in supervisor.components() {
        up.get_or_create(&[("component", name)]).set(i64::from(status.down == 0));
        restarts.get_or_create(&[("component", name)]).inc_by(status.restarts);
    }
    let mut registry = Registry::default();
    registry.register("insitu_component_up", "0 while a component waits to be restarted after a fault", up);
    registry.register("insitu_component_restarts", "Restarts of a component after a fault", restarts);
    registry
}

/// The OpenMetrics text of `registries`.
pub(crate) fn render_metrics(registries: &[&Registry]) -> String {
    let mut text = String::new();
    let written = registries.iter().try_for_each(|registry| encode_registry(&mut text, registry));
    written.and_then(|()| encode_eof(&mut text)).expect("writing to a string cannot fail");
    text
}
