//! Active health checks.

use std::io;
use std::sync::Weak;
use std::time::Duration;

use http::uri::{Authority, PathAndQuery};

use super::Upstream;
use crate::proxy::client::is_own_shortage;
use crate::proxy::fetch;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct HealthCheck {
    /// What `request_header Host` says, if that is fixed.
    pub host: Option<Authority>,
    pub path: PathAndQuery,
    pub interval: Duration,
    pub timeout: Duration,
}

/// Ends when no configuration has the upstream any more.
pub async fn keep_checking(upstream: Weak<Upstream>, check: HealthCheck) {
    // One failure after a success is ignored, so that a blip does not move traffic.
    let mut passed_last = false;
    while let Some(upstream) = upstream.upgrade() {
        let result = probe(&upstream, &check).await;
        let is_ignored = std::mem::replace(&mut passed_last, result.is_ok()) && result.is_err();
        if !is_ignored && !result.as_ref().is_err_and(is_own_shortage) {
            upstream.checked(result);
        }
        drop(upstream);
        tokio::time::sleep(check.interval).await;
    }
}

async fn probe(upstream: &Upstream, check: &HealthCheck) -> io::Result<()> {
    let status =
        fetch::get(upstream, check.host.as_ref(), &check.path, check.timeout).await?.status();
    upstream.reached();
    if status.is_success() || status.is_redirection() {
        return Ok(());
    }
    Err(io::Error::other(format!("it returned {status}")))
}
