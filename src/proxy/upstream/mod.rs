//! One server behind the proxy: where it is, and how it has been doing.

mod balancer;
mod health;
mod target;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwap;

use crate::telemetry::logs::with_causes;
use crate::telemetry::{Counter, Throttle};
use crate::time::{Micros, clock};
use crate::tls::Trust;
pub use balancer::{Active, Balancer, BalancerSpec, Upstreams};
pub use health::HealthCheck;
pub use target::{Scheme, Target};

const RESOLVE_EVERY: Duration = Duration::from_secs(10);
const RETRY_RESOLVING_AFTER: Duration = Duration::from_secs(1);
/// How long an upstream is left out after it failed to connect.
const DOWN_TIME: Micros = Micros::from_secs(5);

/// All that makes two upstreams the same one.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct UpstreamSpec {
    pub target: Target,
    /// For https.
    pub trust: Option<Trust>,
    pub health_check: Option<HealthCheck>,
}

/// Shared by all workers, and kept across reloads.
pub struct Upstream {
    pub(super) id: u64,
    pub spec: UpstreamSpec,
    pub errors: Counter,
    /// Counted only for pools that balance by it.
    pub(super) active: AtomicUsize,
    addresses: ArcSwap<Vec<SocketAddr>>,
    /// Zero unless the last attempt to connect failed.
    down_until: AtomicU64,
    passes_checks: AtomicBool,
    log_throttle: Throttle,
    recovery_log_throttle: Throttle,
}

impl Upstream {
    /// Must be called on a runtime, which from then on resolves its name and checks its health.
    pub fn start(spec: UpstreamSpec) -> Arc<Self> {
        static CREATED: AtomicU64 = AtomicU64::new(0);
        let literal =
            spec.target.host().parse::<IpAddr>().map(|ip| SocketAddr::new(ip, spec.target.port()));
        let upstream = Arc::new(Self {
            id: CREATED.fetch_add(1, Relaxed),
            spec,
            errors: Counter::new(),
            active: AtomicUsize::new(0),
            addresses: ArcSwap::from_pointee(literal.into_iter().collect()),
            down_until: AtomicU64::new(0),
            passes_checks: AtomicBool::new(true),
            log_throttle: Throttle::new(),
            recovery_log_throttle: Throttle::new(),
        });
        if upstream.is_resolving() {
            tokio::spawn(keep_resolved(Arc::downgrade(&upstream)));
        }
        if let Some(check) = upstream.spec.health_check.clone() {
            tokio::spawn(health::keep_checking(Arc::downgrade(&upstream), check));
        }
        upstream
    }

    pub fn is_up(&self) -> bool {
        self.down_until.load(Relaxed) == 0 && self.passes_checks.load(Relaxed)
    }

    /// True for one caller each time that its down time is over, so that only it risks the wait.
    pub(super) fn claim_trial(&self) -> bool {
        let until = self.down_until.load(Relaxed);
        if until == 0 || !self.passes_checks.load(Relaxed) {
            return false;
        }
        let now = clock::now().steady;
        now.0 >= until
            && self
                .down_until
                .compare_exchange(until, (now + DOWN_TIME).0, Relaxed, Relaxed)
                .is_ok()
    }

    /// Whether the first attempt to resolve its name is still under way.
    pub(super) fn is_resolving(&self) -> bool {
        let has_name = !matches!(self.spec.target.scheme, Scheme::Unix(_));
        has_name && self.is_up() && self.addresses.load().is_empty()
    }

    pub(super) fn addresses(&self) -> Arc<Vec<SocketAddr>> {
        self.addresses.load_full()
    }

    /// Puts an address that worked first, so that a dead one delays only one connection.
    pub(super) fn prefer(&self, address: SocketAddr) {
        if self.addresses.load().first() != Some(&address) {
            self.addresses.rcu(|addresses| with_first(addresses.to_vec(), Some(&address)));
        }
    }

    pub(super) fn reached(&self) {
        if self.down_until.load(Relaxed) != 0
            && self.down_until.swap(0, Relaxed) != 0
            && self.recovery_log_throttle.allows()
        {
            tracing::info!(upstream = %self.spec.target, "upstream is reachable again");
        }
    }

    pub(super) fn could_not_connect(&self, cause: &io::Error) {
        self.down_until.store((clock::now().steady + DOWN_TIME).0, Relaxed);
        self.failed(cause);
    }

    pub(super) fn checked(&self, result: io::Result<()>) {
        let upstream = &self.spec.target;
        match (self.passes_checks.swap(result.is_ok(), Relaxed), result) {
            (true, Err(cause)) => {
                tracing::warn!(%upstream, "upstream fails its health check: {cause}")
            }
            (false, Ok(())) => tracing::info!(%upstream, "upstream passes its health check again"),
            _ => {}
        }
    }

    pub(super) fn failed(&self, cause: &dyn std::error::Error) {
        self.errors.increment();
        let cause = with_causes(cause);
        if self.log_throttle.allows() {
            tracing::warn!(upstream = %self.spec.target, "upstream failed: {cause}");
        } else {
            tracing::debug!(upstream = %self.spec.target, "upstream failed: {cause}");
        }
    }
}

/// A lookup that fails leaves the last known addresses in place.
async fn keep_resolved(upstream: Weak<Upstream>) {
    while let Some(upstream) = upstream.upgrade() {
        let target = &upstream.spec.target;
        match tokio::net::lookup_host((target.host(), target.port())).await {
            Ok(found) => {
                let addresses = with_first(found.collect(), upstream.addresses().first());
                upstream.addresses.store(Arc::new(addresses));
            }
            Err(error) if upstream.addresses().is_empty() => upstream.could_not_connect(&error),
            Err(error) => upstream.failed(&error),
        }
        let pause = if upstream.is_up() { RESOLVE_EVERY } else { RETRY_RESOLVING_AFTER };
        drop(upstream);
        tokio::time::sleep(pause).await;
    }
}

fn with_first(mut addresses: Vec<SocketAddr>, first: Option<&SocketAddr>) -> Vec<SocketAddr> {
    addresses.sort_by_key(|address| Some(address) != first);
    addresses
}
