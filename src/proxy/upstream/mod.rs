//! Where requests go. An *upstream* is a URL in a `proxy` directive, and an *endpoint* is one of its
//! addresses. Balancing, health and connections all belong to endpoints.

mod balancer;
mod endpoint;
mod health;
mod keep_alive;
mod target;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwap;
use rustls::pki_types::ServerName;
use tokio::sync::watch;
use tokio::time::timeout;

use crate::telemetry::logs::with_causes;
use crate::telemetry::{Counter, Throttle};
use crate::tls::Trust;
pub use balancer::{Active, Balancer, BalancerSpec, Upstreams};
pub use endpoint::Endpoint;
pub use health::HealthCheck;
pub use keep_alive::announced_idle_time;
pub use target::{Scheme, Target};

const RESOLVE_EVERY: Duration = Duration::from_secs(10);
const RESOLVE_WHILE_DOWN_EVERY: Duration = Duration::from_secs(1);
/// Further addresses of one name are ignored.
const MAX_ADDRESSES: usize = 256;

/// All that makes two upstreams the same one.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct UpstreamSpec {
    pub target: Target,
    /// For https.
    pub trust: Option<Trust>,
    /// The name to ask for and verify in TLS, if it is not the URL's host.
    pub server_name: Option<ServerName<'static>>,
    pub health_check: Option<HealthCheck>,
}

/// Shared by all workers, and kept across reloads.
pub struct Upstream {
    pub spec: Arc<UpstreamSpec>,
    pub errors: Counter,
    endpoints: ArcSwap<Vec<Arc<Endpoint>>>,
    /// Set to ask for a lookup now, and cleared when one has ended.
    needs_lookup: watch::Sender<bool>,
    log_throttle: Throttle,
    down_log_throttle: Throttle,
    recovery_log_throttle: Throttle,
}

impl UpstreamSpec {
    /// With no health check.
    pub fn new(target: Target, trust: Option<Trust>) -> Self {
        Self { target, trust, server_name: None, health_check: None }
    }

    /// `None` if the URL has a name.
    fn fixed_address(&self) -> Option<Address> {
        if let Scheme::Unix(path) = &self.target.scheme {
            return Some(Address::Unix(path.clone()));
        }
        let ip: IpAddr = self.target.host().parse().ok()?;
        Some(Address::Tcp(SocketAddr::new(ip, self.target.port())))
    }
}

/// Where an endpoint listens.
#[derive(Clone, PartialEq, Eq)]
pub enum Address {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

impl Upstream {
    /// Must be called on a runtime, which from then on resolves its name and checks its health.
    pub fn start(spec: UpstreamSpec) -> Arc<Self> {
        let address = spec.fixed_address();
        let upstream = Arc::new(Self {
            spec: Arc::new(spec),
            errors: Counter::new(),
            endpoints: ArcSwap::default(),
            needs_lookup: watch::Sender::new(address.is_none()),
            log_throttle: Throttle::new(),
            down_log_throttle: Throttle::new(),
            recovery_log_throttle: Throttle::new(),
        });
        match address {
            Some(address) => upstream.set_addresses(vec![address]),
            None => drop(tokio::spawn(keep_resolved(Arc::downgrade(&upstream)))),
        }
        upstream
    }

    /// Its endpoints, after any lookup that has been asked for.
    pub async fn resolved_endpoints(&self) -> Arc<Vec<Arc<Endpoint>>> {
        let _ = self.needs_lookup.subscribe().wait_for(|needed| !needed).await;
        self.endpoints.load_full()
    }

    fn has_name(&self) -> bool {
        self.spec.fixed_address().is_none()
    }

    /// Has its name looked up at once, if it has one.
    fn resolve_again(&self) {
        self.needs_lookup.send_replace(self.has_name());
    }

    /// An address that it had before keeps its endpoint, with its health and its connections.
    fn set_addresses(self: &Arc<Self>, addresses: Vec<Address>) {
        let old = self.endpoints.load_full();
        let kept_or_new = |address: &Address| {
            let kept = old.iter().find(|endpoint| endpoint.address == *address);
            kept.cloned().unwrap_or_else(|| Endpoint::start(self, address.clone()))
        };
        self.endpoints.store(Arc::new(addresses.iter().map(kept_or_new).collect()));
        for endpoint in old.iter().filter(|endpoint| !addresses.contains(&endpoint.address)) {
            endpoint.has_moved.store(true, Relaxed);
        }
    }

    fn log_failure(&self, address: Option<&Address>, cause: &dyn std::error::Error) {
        self.errors.increment();
        let (upstream, cause) = (&self.spec.target, with_causes(cause));
        let address = self.shown(address);
        if self.log_throttle.allows() {
            tracing::warn!(%upstream, address, "upstream failed: {cause}");
        } else {
            tracing::debug!(%upstream, address, "upstream failed: {cause}");
        }
    }

    /// The address for a log line, unless the URL says it already.
    fn shown(&self, address: Option<&Address>) -> Option<String> {
        match address? {
            Address::Tcp(address) if self.has_name() => Some(address.to_string()),
            _ => None,
        }
    }

    async fn look_up(&self) -> io::Result<Vec<Address>> {
        let target = &self.spec.target;
        let mut found: Vec<_> =
            tokio::net::lookup_host((target.host(), target.port())).await?.collect();
        // DNS servers shuffle their replies, which would upset round robin.
        found.sort_unstable();
        found.dedup();
        Ok(found.into_iter().take(MAX_ADDRESSES).map(Address::Tcp).collect())
    }
}

/// A lookup that fails leaves the last known addresses in place.
async fn keep_resolved(upstream: Weak<Upstream>) {
    while let Some(upstream) = upstream.upgrade() {
        match upstream.look_up().await {
            Ok(addresses) => upstream.set_addresses(addresses),
            Err(error) => upstream.log_failure(None, &error),
        }
        upstream.needs_lookup.send_replace(false);
        let endpoints = upstream.endpoints.load_full();
        endpoints.iter().for_each(Endpoint::probe_if_never_reached);
        let is_down = |endpoint: &Arc<Endpoint>| !endpoint.is_up() && !endpoint.is_unused();
        let has_problem = endpoints.is_empty() || endpoints.iter().any(is_down);
        let pause = if has_problem { RESOLVE_WHILE_DOWN_EVERY } else { RESOLVE_EVERY };
        let mut needs_lookup = upstream.needs_lookup.subscribe();
        drop((upstream, endpoints));
        let _ = timeout(pause, needs_lookup.wait_for(|needed| *needed)).await;
    }
}
