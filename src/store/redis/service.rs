//! The thread that talks to one Redis store.
//!
//! It runs calls in the order given. In the background it reconnects, follows changes of topology,
//! sends a heartbeat and renews leases.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use redis::{RedisError, RedisResult};
use tokio::sync::mpsc;
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep, sleep_until};

use super::router::{Router, start_connecting};
use super::script::Reply;
use super::{Job, Mode, Redis, RedisSpec, Status, script};
use crate::store::HashKey;
use crate::telemetry::Throttle;
use crate::time::clock;

const TICK: Duration = Duration::from_millis(250);
const HEARTBEAT_EVERY: Duration = Duration::from_secs(1);
const RENEW_EVERY: Duration = Duration::from_secs(3);
const RENEWALS_AT_ONCE: usize = 16;
const REDISCOVER_EVERY: Duration = Duration::from_secs(10);
/// The store shows as down for this long after a failure, so that no scrape of /health misses it.
const FAILURE_SHOWS_FOR: Duration = Duration::from_secs(1);

struct Service {
    router: Router,
    status: Arc<Status>,
    last_failure: Cell<Option<Instant>>,
    /// Why the last heartbeat failed. Its server gets no calls meanwhile.
    heartbeat_error: RefCell<Option<(super::spec::Address, String)>>,
    log_throttle: Throttle,
}

/// The thread's main task. Ends when the store has been dropped and its last calls are done.
pub(super) async fn run(
    spec: RedisSpec,
    status: Arc<Status>,
    store: Weak<Redis>,
    mut jobs: mpsc::UnboundedReceiver<Job>,
) {
    let router = Router::new(spec);
    let service = Rc::new(Service {
        router,
        status,
        last_failure: Cell::new(None),
        heartbeat_error: RefCell::new(None),
        log_throttle: Throttle::new(),
    });
    spawn_local(service.clone().discover_periodically());
    spawn_local(service.clone().monitor());
    spawn_local(renew_leases(store));
    while let Some(job) = jobs.recv().await {
        spawn_local(service.clone().execute(job));
    }
    while service.status.in_flight.load(Relaxed) > 0 {
        sleep(Duration::from_millis(5)).await;
    }
}

/// Spreads the renewals over their period, since requests would time out behind them all at once.
async fn renew_leases(store: Weak<Redis>) {
    loop {
        let leases = store.upgrade().map(|store| store.lease_ids()).unwrap_or_default();
        let (started, batches) = (Instant::now(), leases.chunks(RENEWALS_AT_ONCE));
        let pause = RENEW_EVERY / batches.len().max(1) as u32;
        for (index, batch) in (0..).zip(batches) {
            sleep_until(started + pause * index).await;
            store.upgrade().inspect(|store| store.renew(batch));
        }
        sleep_until(started + RENEW_EVERY).await;
    }
}

impl Service {
    async fn execute(self: Rc<Self>, Job { call, deadline, then }: Job) {
        let started = Instant::now();
        match self.replies(&call, deadline).await {
            Ok(replies) => {
                self.status.stats.took(started.elapsed());
                then(replies);
            }
            Err(error) => self.note_failure(&error),
        }
        self.status.in_flight.fetch_sub(1, Relaxed);
    }

    async fn replies(&self, call: &script::Call, deadline: Instant) -> RedisResult<Vec<Reply>> {
        let node = self.router.owner(call.first_key())?;
        if let Some((_, cause)) =
            self.heartbeat_error.borrow().as_ref().filter(|(address, _)| *address == node.address)
        {
            return Err(std::io::Error::other(cause.clone()).into());
        }
        let command = |with_source: bool| call.command(with_source.then_some(script::SOURCE));
        let replies = script::replies(self.router.call(node, command, deadline).await?);
        Ok(replies
            .ok_or_else(|| std::io::Error::other("the reply is not in the script's format"))?)
    }

    fn note_failure(&self, cause: &RedisError) {
        self.last_failure.set(Some(Instant::now()));
        // The first cause is the telling one: later ones only say that the breaker is open.
        let was_up = self.status.stats.last_error().is_none() && self.status.stats.failed(cause);
        if !was_up {
            self.status.stats.errors.increment();
        }
        if self.log_throttle.allows() || was_up {
            let RedisSpec { name, on_failure, .. } = &self.router.spec;
            let on_failure = format!("{on_failure:?}").to_lowercase();
            tracing::warn!(store = name, on_failure, "Redis failed: {cause}");
        }
    }

    /// Runs apart from the heartbeat, so that an unresponsive sentinel or seed delays nothing else.
    async fn discover_periodically(self: Rc<Self>) {
        let (router, mut discovered) = (&self.router, Instant::now());
        let is_sentinel = matches!(router.spec.mode, Mode::Sentinel { .. });
        loop {
            let is_due = is_sentinel || discovered.elapsed() >= REDISCOVER_EVERY;
            if is_due || router.is_stale.get() || self.status.stats.last_error().is_some() {
                // Failed discovery is no error while the servers are known.
                if let Err(cause) = router.discover().await
                    && router.nodes().is_empty()
                {
                    self.note_failure(&cause);
                    self.status.has_started.store(true, Relaxed);
                }
                discovered = Instant::now();
            }
            sleep(TICK).await;
        }
    }

    /// Reconnects, sends heartbeats, and updates the store's health.
    async fn monitor(self: Rc<Self>) {
        let (router, mut last_heartbeat) = (&self.router, None::<Instant>);
        while router.nodes().is_empty() {
            sleep(Duration::from_millis(5)).await;
        }
        loop {
            let mut lost = None;
            let nodes = router.nodes();
            nodes.iter().for_each(|node| start_connecting(node, &router.spec));
            let connecting_since = Instant::now();
            let is_first = !self.status.has_started.load(Relaxed);
            while nodes.iter().any(|node| node.is_connecting.get())
                && (is_first || connecting_since.elapsed() < TICK)
            {
                sleep(Duration::from_millis(2)).await;
            }
            if self.heartbeat_error.borrow().is_some()
                || last_heartbeat.is_none_or(|time| time.elapsed() >= HEARTBEAT_EVERY)
            {
                last_heartbeat = Some(Instant::now());
                lost = self.heartbeat().await.err();
            }
            let disconnected = nodes.iter().find(|node| !node.is_connected());
            match lost.or_else(|| disconnected.map(|node| node.unavailable())) {
                Some(cause) => self.note_failure(&cause),
                None => self.note_health(),
            }
            self.status.has_started.store(true, Relaxed);
            sleep(TICK).await;
        }
    }

    fn note_health(&self) {
        let is_past =
            self.last_failure.get().is_none_or(|time| time.elapsed() >= FAILURE_SHOWS_FOR);
        if is_past && self.status.stats.recovered() {
            tracing::info!(store = self.router.spec.name, "Redis is back");
        }
    }

    /// Proves that Redis takes writes, reads its clock, and agrees on the hash key.
    async fn heartbeat(&self) -> RedisResult<()> {
        let (spec, status) = (&self.router.spec, &self.status);
        let keys = ["key", "instances"].map(|name| format!("{}:v1:{{meta}}:{name}", spec.prefix));
        let hash_key = **status.hash_key.load();
        let offered = if spec.secret.is_some() { &[][..] } else { &hash_key.0 };
        let mut command = redis::cmd("EVAL");
        command.arg(include_str!("heartbeat.lua")).arg(2).arg(&keys);
        command.arg(hash_key.hasher().finish().to_string()).arg(offered);

        let (node, deadline) =
            (self.router.owner(&keys[0])?, Instant::now() + spec.background_timeout());
        let reply = self.router.call(node.clone(), |_| command.clone(), deadline).await;
        let reply = reply.and_then(|it| Ok(redis::from_redis_value::<(i64, u64, Vec<u8>)>(it)?));
        self.heartbeat_error.take();
        let (time, fingerprints, agreed) = reply.inspect_err(|error| {
            self.heartbeat_error.replace(Some((node.address.clone(), error.to_string())));
            // Behind a name or a virtual address, a new connection finds the new master.
            if error.is_timeout() || matches!(error.code(), Some("READONLY" | "MASTERDOWN")) {
                node.open_breaker(error);
            }
        })?;

        status.clock_ahead_by.store(time.saturating_sub(clock::now().steady.0 as i64), Relaxed);
        if let Ok(agreed) = agreed.try_into() {
            status.hash_key.store(Arc::new(HashKey(agreed)));
        }
        if !status.secrets_differ.swap(fingerprints > 1, Relaxed) && fingerprints > 1 {
            tracing::warn!(
                store = spec.name,
                "instances have different secrets, so they do not share buckets"
            );
        }
        Ok(())
    }
}
