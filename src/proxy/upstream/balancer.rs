//! The upstreams of each `proxy` directive, and the choice among them.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use super::{Upstream, UpstreamSpec};

/// How long a start or a reload waits for new names to resolve.
const RESOLVE_TIMEOUT: Duration = Duration::from_secs(3);

/// What a `proxy` directive says of its upstreams.
#[derive(Clone, Debug)]
pub struct BalancerSpec {
    pub upstreams: Vec<UpstreamSpec>,
    pub least_conn: bool,
    pub connect_timeout: Duration,
    pub timeout: Duration,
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

pub struct Balancer {
    pub spec: BalancerSpec,
    upstreams: Vec<Arc<Upstream>>,
    turn: AtomicUsize,
}

/// One request's place in an upstream's count of active ones.
pub struct Active(Arc<Upstream>);

impl Balancer {
    /// The upstream to try next. If all that are left are down, they are tried all the same.
    pub(crate) fn choose(&self, tried: &[u64]) -> Option<&Arc<Upstream>> {
        if let [only] = &self.upstreams[..] {
            return tried.is_empty().then_some(only);
        }
        let untried = self.upstreams.iter().filter(|upstream| !tried.contains(&upstream.id));
        if let Some(on_trial) = untried.clone().find(|upstream| upstream.claim_trial()) {
            return Some(on_trial);
        }
        let up = untried.clone().filter(|upstream| upstream.is_up());
        self.balance(up).or_else(|| self.balance(untried))
    }

    pub(crate) fn count_active(&self, upstream: &Arc<Upstream>) -> Option<Active> {
        self.spec.least_conn.then(|| {
            upstream.active.fetch_add(1, Relaxed);
            Active(upstream.clone())
        })
    }

    fn balance<'a>(
        &self,
        among: impl Iterator<Item = &'a Arc<Upstream>> + Clone,
    ) -> Option<&'a Arc<Upstream>> {
        let count = Some(among.clone().count()).filter(|count| *count > 0)?;
        let mut in_turn = among.cycle().skip(self.turn.fetch_add(1, Relaxed) % count).take(count);
        match self.spec.least_conn {
            true => in_turn.min_by_key(|upstream| upstream.active.load(Relaxed)),
            false => in_turn.next(),
        }
    }
}

impl Drop for Active {
    fn drop(&mut self) {
        self.0.active.fetch_sub(1, Relaxed);
    }
}

/// Every pool of one configuration. Pools that name the same upstream share it.
#[derive(Default)]
pub struct Upstreams {
    balancers: Vec<Balancer>,
    by_spec: HashMap<UpstreamSpec, Arc<Upstream>>,
}

pub struct UpstreamStatus {
    pub is_up: bool,
    pub errors: u64,
}

impl Upstreams {
    /// Upstreams that `previous` has too keep their connections, health and counters.
    pub async fn start(specs: &[BalancerSpec], previous: &Self) -> Self {
        let mut by_spec = HashMap::new();
        let mut upstream = |spec: &UpstreamSpec| {
            let kept_or_new = || {
                previous.by_spec.get(spec).cloned().unwrap_or_else(|| Upstream::start(spec.clone()))
            };
            by_spec.entry(spec.clone()).or_insert_with(kept_or_new).clone()
        };
        let balancers = specs.iter().map(|spec| Balancer {
            spec: spec.clone(),
            upstreams: spec.upstreams.iter().map(&mut upstream).collect(),
            turn: AtomicUsize::new(0),
        });
        let balancers = balancers.collect();
        let resolved = async {
            while by_spec.values().any(|upstream| upstream.is_resolving()) {
                tokio::time::sleep(Duration::from_millis(2)).await;
            }
        };
        let _ = tokio::time::timeout(RESOLVE_TIMEOUT, resolved).await;
        Self { balancers, by_spec }
    }

    /// The pool made from the spec at this index.
    pub fn balancer(&self, index: usize) -> &Balancer {
        &self.balancers[index]
    }

    /// By URL. One URL can be several upstreams, with different health checks.
    pub fn statuses(&self) -> BTreeMap<String, UpstreamStatus> {
        let mut statuses = BTreeMap::new();
        for (spec, upstream) in &self.by_spec {
            let status = statuses
                .entry(spec.target.to_string())
                .or_insert(UpstreamStatus { is_up: true, errors: 0 });
            status.is_up &= upstream.is_up();
            status.errors += upstream.errors.get();
        }
        statuses
    }
}
