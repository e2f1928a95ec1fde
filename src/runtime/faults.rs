//! Fault injection, by which tests make a supervised component of a running process panic. Release builds have none.

use std::path::Path;
use std::time::Duration;

/// Names a folder. A component panics whenever that folder holds a file with the component's name.
const VARIABLE: &str = "INSITU_TEST_PANICS";
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// Returns when a test asks for `component` to panic, and otherwise never.
pub(super) async fn panic_requested(component: &str) {
    let folder = if cfg!(debug_assertions) { std::env::var_os(VARIABLE) } else { None };
    let Some(folder) = folder else { return std::future::pending().await };
    while !Path::new(&folder).join(component).exists() {
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}
