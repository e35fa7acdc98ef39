//! The load balancer: chooses among the endpoints of a `proxy` directive's upstreams.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use smallvec::SmallVec;

use super::{Endpoint, Upstream, UpstreamSpec};

/// How long a start or a reload waits for names to resolve.
const RESOLVE_TIMEOUT: Duration = Duration::from_secs(3);

/// What a `proxy` directive says of its upstreams.
#[derive(Clone, Debug)]
pub struct BalancerSpec {
    pub upstreams: Vec<UpstreamSpec>,
    pub least_conn: bool,
    pub connect_timeout: Duration,
    pub timeout: Duration,
    /// Zero turns the reuse of connections off.
    pub idle_timeout: Duration,
}

impl Default for BalancerSpec {
    fn default() -> Self {
        Self {
            upstreams: Vec::new(),
            least_conn: false,
            connect_timeout: Duration::from_secs(5),
            timeout: Duration::from_secs(60),
            // Node closes idle connections after five seconds, and it is safer to be first.
            idle_timeout: Duration::from_secs(4),
        }
    }
}

/// This many requests in a row with no response take an endpoint out.
const MAX_FAILURES: u32 = 3;

/// One for each `proxy` directive.
pub struct Balancer {
    pub spec: BalancerSpec,
    upstreams: Vec<Arc<Upstream>>,
    /// Set if there is nothing to choose: one upstream, with a fixed address.
    only: Option<Arc<Endpoint>>,
    turn: AtomicUsize,
}

/// One request's place in an endpoint's count of active ones.
pub struct Active(Arc<Endpoint>);

impl Balancer {
    fn new(spec: BalancerSpec, upstreams: Vec<Arc<Upstream>>) -> Self {
        let only = match &upstreams[..] {
            [only] if !only.has_name() => only.endpoints.load().first().cloned(),
            _ => None,
        };
        Self { spec, upstreams, only, turn: AtomicUsize::new(0) }
    }

    /// The endpoint to try next. If all that are left are down, they are tried all the same.
    #[inline]
    pub fn choose(
        &self,
        is_excluded: impl Fn(&Endpoint) -> bool,
        can_resend: bool,
    ) -> Option<Cow<'_, Arc<Endpoint>>> {
        if let Some(only) = &self.only {
            return (!is_excluded(only)).then_some(Cow::Borrowed(only));
        }
        let lists: SmallVec<[_; 4]> = self.upstreams.iter().map(|it| it.endpoints.load()).collect();
        let left = lists.iter().flat_map(|list| list.iter()).filter(|it| !is_excluded(it));
        let chosen = (left.clone().find(|endpoint| endpoint.claim_trial(can_resend)))
            .or_else(|| self.balance(left.clone().filter(|endpoint| endpoint.is_up())))
            .or_else(|| self.balance(left));
        chosen.cloned().map(Cow::Owned)
    }

    /// Whether `endpoint` is one of its own.
    pub fn has(&self, endpoint: &Endpoint) -> bool {
        !endpoint.is_dropped()
            && self.upstreams.iter().any(|it| Arc::as_ptr(it) == endpoint.upstream.as_ptr())
    }

    /// Waits, within `connect_timeout`, for the lookups that failed connections have asked for.
    pub async fn wait_for_lookups(&self) {
        resolved(self.upstreams.iter(), self.spec.connect_timeout).await;
    }

    /// Counts a request against `endpoint` for as long as the result is held.
    #[inline]
    pub fn count_active(&self, endpoint: &Arc<Endpoint>) -> Option<Active> {
        self.spec.least_conn.then(|| {
            endpoint.active.fetch_add(1, Relaxed);
            Active(endpoint.clone())
        })
    }

    /// A request reached `endpoint`, and got no response.
    pub fn note_no_response(&self, endpoint: &Endpoint) {
        if endpoint.note_no_response() >= MAX_FAILURES {
            self.leave_out_if_others_remain(endpoint);
        }
    }

    /// A client left while it waited. If all clients leave before `timeout`, that is the only sign
    /// that an endpoint hangs.
    pub fn note_abandoned(&self, endpoint: &Endpoint) {
        if Duration::from(endpoint.note_abandoned()) >= self.spec.timeout {
            self.leave_out_if_others_remain(endpoint);
        }
    }

    /// The requests may be to blame, and not the endpoint: one URL can crash every server. So this
    /// never takes out more than half.
    fn leave_out_if_others_remain(&self, endpoint: &Endpoint) {
        let (mut all, mut others_up) = (0, 0);
        for upstream in &self.upstreams {
            for other in upstream.endpoints.load().iter().filter(|other| !other.is_unused()) {
                all += 1;
                others_up += usize::from(other.id != endpoint.id && other.is_up());
            }
        }
        if 2 * others_up >= all {
            endpoint.mark_unresponsive();
        }
    }

    fn balance<'e>(
        &self,
        among: impl Iterator<Item = &'e Arc<Endpoint>> + Clone,
    ) -> Option<&'e Arc<Endpoint>> {
        let count = Some(among.clone().count()).filter(|count| *count > 0)?;
        let mut in_turn = among.cycle().skip(self.turn.fetch_add(1, Relaxed) % count).take(count);
        match self.spec.least_conn {
            true => in_turn.min_by_key(|endpoint| endpoint.active.load(Relaxed)),
            false => in_turn.next(),
        }
    }
}

impl Drop for Active {
    fn drop(&mut self) {
        self.0.active.fetch_sub(1, Relaxed);
    }
}

/// Every balancer of one configuration. Those that name the same upstream share it.
#[derive(Default)]
pub struct Upstreams {
    balancers: Vec<Balancer>,
    by_spec: HashMap<UpstreamSpec, Arc<Upstream>>,
}

/// How the upstreams with one URL are doing.
pub struct UpstreamStatus {
    /// Whether any of its addresses is up.
    pub is_up: bool,
    pub errors: u64,
    /// If the URL has a name, whether each of its addresses is up.
    pub addresses: BTreeMap<String, bool>,
}

impl Upstreams {
    /// Upstreams that `previous` has too keep their connections, health and counters.
    pub async fn start(specs: &[BalancerSpec], previous: &Self) -> Self {
        let mut by_spec = HashMap::new();
        let mut upstream = |spec: &UpstreamSpec| {
            let kept_or_new = || {
                let kept = previous.by_spec.get(spec).inspect(|kept| kept.resolve_again());
                kept.cloned().unwrap_or_else(|| Upstream::start(spec.clone()))
            };
            by_spec.entry(spec.clone()).or_insert_with(kept_or_new).clone()
        };
        let balancers = specs.iter().map(|spec| {
            Balancer::new(spec.clone(), spec.upstreams.iter().map(&mut upstream).collect())
        });
        let balancers = balancers.collect();
        resolved(by_spec.values(), RESOLVE_TIMEOUT).await;
        Self { balancers, by_spec }
    }

    /// The balancer made from the spec at this index.
    pub fn balancer(&self, index: usize) -> &Balancer {
        &self.balancers[index]
    }

    /// By URL. One URL can be several upstreams, with different health checks.
    pub fn statuses(&self) -> BTreeMap<String, UpstreamStatus> {
        let mut statuses = BTreeMap::new();
        for (spec, upstream) in &self.by_spec {
            let first = UpstreamStatus { is_up: true, errors: 0, addresses: BTreeMap::new() };
            let status = statuses.entry(spec.target.to_string()).or_insert(first);
            let endpoints = upstream.endpoints.load();
            status.is_up &= endpoints.iter().any(|endpoint| endpoint.is_up());
            status.errors += upstream.errors.get();
            for endpoint in endpoints.iter().filter(|endpoint| !endpoint.is_unused()) {
                if let Some(address) = upstream.shown(Some(&endpoint.address)) {
                    *status.addresses.entry(address).or_insert(true) &= endpoint.is_up();
                }
            }
        }
        statuses
    }
}

async fn resolved<'u>(upstreams: impl Iterator<Item = &'u Arc<Upstream>>, longest: Duration) {
    let all = async {
        for upstream in upstreams {
            upstream.resolved_endpoints().await;
        }
    };
    let _ = tokio::time::timeout(longest, all).await;
}
