//! One address of an upstream, and whether it is up.
//!
//! An endpoint that is down gets no request while another is up, apart from one trial each time
//! that its down time has passed. A response puts it back.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::net::TcpStream;

use super::keep_alive::KeepAlive;
use super::{Address, Upstream, UpstreamSpec, health};
use crate::time::{Micros, SteadyTime, clock};

/// How long an endpoint is left out after it failed to connect, and after it failed to respond.
const UNREACHABLE_TIME: Micros = Micros::from_secs(5);
const UNRESPONSIVE_TIME: Micros = Micros::from_secs(10);
const PROBE_TIMEOUT: Duration = Duration::from_secs(1);

/// Shared by all workers. A request to a healthy endpoint only reads it.
pub struct Endpoint {
    pub id: u64,
    pub address: Address,
    pub spec: Arc<UpstreamSpec>,
    pub keep_alive: KeepAlive,
    /// Whether its last TLS handshake that offered HTTP/2 ended in HTTP/1.1.
    pub declines_http2: AtomicBool,
    pub(super) upstream: Weak<Upstream>,
    /// Requests in flight, counted only under `least_conn`.
    pub(super) active: AtomicUsize,
    /// The upstream's name has stopped resolving to this address.
    pub(super) has_moved: AtomicBool,
    /// On the steady clock. Zero unless a request has shown it to be down.
    down_until: AtomicU64,
    /// It is down because it failed to connect, not because it failed to respond.
    is_unreachable: AtomicBool,
    has_connected: AtomicBool,
    passes_checks: AtomicBool,
    /// Since its last response: the requests that it failed, and when a client first gave up on it.
    failures: AtomicU32,
    abandoned_at: AtomicU64,
}

impl Endpoint {
    pub(super) fn start(upstream: &Arc<Upstream>, address: Address) -> Arc<Self> {
        static CREATED: AtomicU64 = AtomicU64::new(0);
        let endpoint = Arc::new(Self {
            id: CREATED.fetch_add(1, Relaxed),
            address,
            spec: upstream.spec.clone(),
            keep_alive: KeepAlive::default(),
            declines_http2: AtomicBool::new(false),
            upstream: Arc::downgrade(upstream),
            active: AtomicUsize::new(0),
            has_moved: AtomicBool::new(false),
            down_until: AtomicU64::new(0),
            is_unreachable: AtomicBool::new(false),
            has_connected: AtomicBool::new(false),
            passes_checks: AtomicBool::new(true),
            failures: AtomicU32::new(0),
            abandoned_at: AtomicU64::new(0),
        });
        if let Some(check) = upstream.spec.health_check.clone() {
            tokio::spawn(health::keep_checking(endpoint.clone(), check));
        }
        endpoint
    }

    pub fn is_up(&self) -> bool {
        self.down_until.load(Relaxed) == 0 && self.passes_checks.load(Relaxed)
    }

    /// Whether DNS or a reload has taken it away, so that its connections should be closed.
    pub fn is_dropped(&self) -> bool {
        self.has_moved.load(Relaxed) || self.upstream.strong_count() == 0
    }

    /// Whether the server simply does not listen on this address family, as with `localhost` and
    /// a server on 127.0.0.1. That is no failure, so it is neither logged nor shown as down.
    pub(super) fn is_unused(&self) -> bool {
        let serves_instead = |other: &Arc<Self>| match (&self.address, &other.address) {
            (Address::Tcp(own), Address::Tcp(its)) => {
                own.is_ipv4() != its.is_ipv4() && other.is_up()
            }
            _ => false,
        };
        let has_stand_in =
            |upstream: Arc<Upstream>| upstream.endpoints.load().iter().any(serves_instead);
        !self.is_up()
            && !self.has_connected.load(Relaxed)
            && self.upstream.upgrade().is_some_and(has_stand_in)
    }

    /// True for one caller each time that its down time is over, so that only it risks the wait.
    /// A request that cannot be sent again is risked only if no other has come for as long again.
    pub(super) fn claim_trial(&self, can_resend: bool) -> bool {
        let until = self.down_until.load(Relaxed);
        if until == 0 || !self.passes_checks.load(Relaxed) || self.is_probed() {
            return false;
        }
        let is_unreachable = self.is_unreachable.load(Relaxed);
        let length = if is_unreachable { UNREACHABLE_TIME } else { UNRESPONSIVE_TIME };
        let due = until + if can_resend || is_unreachable { 0 } else { length.0 };
        let now = clock::now().steady;
        now.0 >= due
            && self.down_until.compare_exchange(until, (now + length).0, Relaxed, Relaxed).is_ok()
    }

    /// A name often has addresses with no route, and a trial would make a request wait for each.
    /// So those that have never connected are tried in the background.
    fn is_probed(&self) -> bool {
        !self.has_connected.load(Relaxed) && self.upstream.upgrade().is_some_and(|it| it.has_name())
    }

    pub(super) fn probe_if_never_reached(self: &Arc<Self>) {
        let Address::Tcp(address) = self.address else { return };
        if self.is_unreachable.load(Relaxed) && self.is_probed() {
            let endpoint = self.clone();
            tokio::spawn(tokio::time::timeout(PROBE_TIMEOUT, async move {
                if TcpStream::connect(address).await.is_ok() {
                    endpoint.note_listening();
                    endpoint.note_connected();
                }
            }));
        }
    }

    /// It accepted a socket, whatever becomes of the handshakes.
    pub fn note_listening(&self) {
        self.has_connected.store(true, Relaxed);
    }

    /// A new connection to it is ready for a request.
    pub fn note_connected(&self) {
        if self.is_unreachable.load(Relaxed) {
            self.mark_up();
        }
    }

    pub fn note_unreachable(&self, cause: &io::Error) {
        self.is_unreachable.store(true, Relaxed);
        let was_up = self.down_until.swap((clock::now().steady + UNREACHABLE_TIME).0, Relaxed) == 0;
        if self.is_unused() {
            return;
        }
        self.log_failure(cause);
        if let Some(upstream) = self.upstream.upgrade().filter(|_| was_up) {
            upstream.resolve_again();
        }
    }

    #[inline]
    pub fn note_response(&self) {
        if self.failures.load(Relaxed) != 0
            || self.abandoned_at.load(Relaxed) != 0
            || self.down_until.load(Relaxed) != 0
        {
            self.mark_up();
        }
    }

    /// Counts a request that got no response. Returns how many there have been in a row.
    pub(super) fn note_no_response(&self) -> u32 {
        self.failures.fetch_add(1, Relaxed).saturating_add(1)
    }

    /// A client left before the response. Returns for how long that is all that has happened.
    pub(super) fn note_abandoned(&self) -> Micros {
        let now = clock::now().steady;
        let first = self.abandoned_at.compare_exchange(0, now.0, Relaxed, Relaxed);
        first.err().map_or(Micros::ZERO, |first| now.since(SteadyTime::new(first)))
    }

    /// Leaves it out, because it takes connections and does not respond.
    pub fn mark_unresponsive(&self) {
        let until = (clock::now().steady + UNRESPONSIVE_TIME).0;
        let was_up = self.down_until.swap(until, Relaxed) == 0;
        let Some(upstream) = self.upstream.upgrade().filter(|_| was_up) else { return };
        upstream.resolve_again();
        if upstream.down_log_throttle.allows() {
            let address = upstream.shown(Some(&self.address));
            tracing::warn!(upstream = %self.spec.target, address, "upstream does not respond, so it is left out for 10 seconds");
        }
    }

    fn mark_up(&self) {
        self.failures.store(0, Relaxed);
        self.abandoned_at.store(0, Relaxed);
        self.is_unreachable.store(false, Relaxed);
        let was_down = self.down_until.swap(0, Relaxed) != 0;
        let upstream = self.upstream.upgrade().filter(|_| was_down);
        if let Some(upstream) = upstream.filter(|upstream| upstream.recovery_log_throttle.allows())
        {
            let address = upstream.shown(Some(&self.address));
            tracing::info!(upstream = %self.spec.target, address, "upstream is reachable again");
        }
    }

    pub(super) fn note_health_check(&self, result: io::Result<()>) {
        let passed_before = self.passes_checks.swap(result.is_ok(), Relaxed);
        let address = self.upstream.upgrade().and_then(|it| it.shown(Some(&self.address)));
        let upstream = &self.spec.target;
        match result {
            Err(cause) if passed_before && !self.is_unused() => {
                tracing::warn!(%upstream, address, "upstream fails its health check: {cause}")
            }
            Ok(()) if !passed_before => {
                tracing::info!(%upstream, address, "upstream passes its health check again")
            }
            _ => {}
        }
    }

    /// Counts and logs an error of its own making.
    pub fn log_failure(&self, cause: &dyn std::error::Error) {
        if let Some(upstream) = self.upstream.upgrade() {
            upstream.log_failure(Some(&self.address), cause);
        }
    }
}
