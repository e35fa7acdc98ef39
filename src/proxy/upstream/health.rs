//! Active health checks.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use http::uri::{Authority, PathAndQuery};

use super::Endpoint;
use crate::proxy::{fetch, is_own_shortage};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct HealthCheck {
    /// What `request_header Host` says, if that is fixed.
    pub host: Option<Authority>,
    pub path: PathAndQuery,
    pub interval: Duration,
    pub timeout: Duration,
}

/// Ends when the endpoint is dropped.
pub(super) async fn keep_checking(endpoint: Arc<Endpoint>, check: HealthCheck) {
    // One failure after a success is ignored, so that a blip does not move traffic.
    let mut passed_last = false;
    while !endpoint.is_dropped() {
        let result = probe(&endpoint, &check).await;
        let is_ignored = std::mem::replace(&mut passed_last, result.is_ok()) && result.is_err();
        if !is_ignored && !result.as_ref().is_err_and(is_own_shortage) {
            endpoint.note_health_check(result);
        }
        tokio::time::sleep(check.interval).await;
    }
}

async fn probe(endpoint: &Endpoint, check: &HealthCheck) -> io::Result<()> {
    let status =
        fetch::get(endpoint, check.host.as_ref(), &check.path, check.timeout).await?.status();
    endpoint.note_connected();
    if status.is_success() || status.is_redirection() {
        return Ok(());
    }
    Err(io::Error::other(format!("it returned {status}")))
}
