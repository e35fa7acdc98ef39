//! Joins a tree's rules to their buckets.

mod admin;
mod cost_scanner;
mod decision;
mod decision_log;
mod delay_queue;
mod most_refused;
mod permit;
mod redis;
mod replay;
mod response;
mod settlement_log;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use smallvec::SmallVec;

use crate::request::{BadRequest, RequestInfo};
use crate::routing::{Claim, Route, Tree};
use crate::rules::{Policy, Rule};
use crate::store::memory::Buckets;
use crate::store::redis::Redis;
use crate::store::state_file::{Kept, Kind};
use crate::store::{Charge, ChargeResult, HashKey};
use crate::telemetry::{Exposition, Outcome, RuleStats, Throttle};
use crate::time::{Moment, clock};
pub use admin::{KeyAction, KeyActionError, KeyReport, NamedKey};
pub use cost_scanner::Scanner;
pub use decision::Decision;
pub use decision_log::DecisionLog;
use delay_queue::DelayQueue;
use most_refused::MostRefused;
pub use permit::Permit;
pub use redis::PendingDecision;
pub use response::RateLimitHeaders;

pub struct Limiter {
    pub tree: Arc<Tree>,
    /// One for each rule of the tree. Rules with one name have the same.
    pub(super) states: Vec<Arc<RuleState>>,
    hash_key: HashKey,
}

/// Whether a request has been decided, or has to wait for a store.
#[allow(clippy::large_enum_variant, reason = "a decision in memory allocates nothing")]
pub enum Decided<'l> {
    Ready(Decision<'l>),
    Pending(PendingDecision),
}

/// Each `redis` setting's store. Rules whose store is missing use memory.
pub type Stores = [Option<Arc<Redis>>];

pub struct RuleState {
    tree: Arc<Tree>,
    index: usize,
    /// With a store, these serve only while it fails.
    pub buckets: Buckets,
    pub store: Option<Arc<Redis>>,
    epoch: AtomicU64,
    pub(super) queue: Arc<DelayQueue>,
    pub stats: Arc<RuleStats>,
    pub most_refused: Arc<MostRefused>,
    pub(super) full_warnings: Throttle,
    pub(super) dry_run_notes: Throttle,
}

impl Limiter {
    pub fn new(tree: Arc<Tree>, hash_key: HashKey, stores: &Stores) -> Self {
        Self::bind(tree, hash_key, stores, &HashMap::new())
    }

    /// The limiter for a reloaded tree, with whatever outlives a reload.
    pub fn reloaded(&self, tree: Arc<Tree>, stores: &Stores) -> Self {
        let by_name = self.rules().map(|(rule, state)| (rule.name.as_str(), state)).collect();
        Self::bind(tree, self.hash_key, stores, &by_name)
    }

    fn bind(
        tree: Arc<Tree>,
        hash_key: HashKey,
        stores: &Stores,
        previous: &HashMap<&str, &RuleState>,
    ) -> Self {
        let mut states = Vec::<Arc<RuleState>>::with_capacity(tree.rules.len());
        for (index, rule) in tree.rules.iter().enumerate() {
            let shared = states.get(rule.first_of_name).cloned();
            let previous = previous.get(rule.name.as_str()).copied();
            let create = || Arc::new(RuleState::new(&tree, index, stores, previous));
            states.push(shared.unwrap_or_else(create));
        }
        Self { tree, states, hash_key }
    }

    /// Each name once.
    pub fn rules(&self) -> impl Iterator<Item = (&Rule, &RuleState)> {
        let firsts = self.states.iter().enumerate().filter(|(index, state)| state.index == *index);
        firsts.map(|(_, state)| (state.rule(), &**state))
    }

    /// A decision with no charges yet.
    #[inline]
    fn decision(&self, now: Moment) -> Decision<'_> {
        Decision { limiter: self, charges: SmallVec::new(), now, admitted: true, permit: None }
    }

    /// Charges a request to every rule that applies, or to none.
    #[inline]
    pub fn decide(
        &self,
        route: &Route,
        info: &RequestInfo,
        now: Moment,
    ) -> Result<Decided<'_>, BadRequest> {
        let mut claims = SmallVec::<[(usize, Claim); 3]>::new();
        let hash_key = |rule: usize| self.hash_key(&self.states[rule]);
        self.tree.claims(
            route,
            info,
            hash_key,
            #[inline(always)]
            |rule, claim| {
                if let Ok(claim) = claim {
                    claims.push((rule, claim));
                }
            },
        )?;
        if claims.iter().any(|(rule, _)| self.states[*rule].store.is_some()) {
            return Ok(Decided::Pending(PendingDecision { claims, now }));
        }
        let mut decision = self.decision(now);
        for (rule, claim) in &claims {
            if let Some(charge) = self.charge(*rule, *claim) {
                decision.charges.push(charge);
            }
        }
        decision.decide_in_memory();
        Ok(Decided::Ready(decision))
    }

    #[inline]
    pub fn hash_key(&self, state: &RuleState) -> HashKey {
        state.store.as_ref().map_or(self.hash_key, |store| store.hash_key())
    }

    #[inline(always)]
    pub(super) fn charge(&self, index: usize, claim: Claim) -> Option<Charge<'_>> {
        let Claim { key, plan, cost, .. } = claim;
        let Policy { plans, options, .. } = &self.tree.rules[index].policy;
        let (buckets, limit) = (&self.states[index].buckets, plans.limit(plan)?);
        Some(Charge {
            rule: index as u32,
            plan,
            buckets,
            options,
            key,
            limit,
            cost,
            is_provisional: false,
            result: ChargeResult::default(),
        })
    }

    pub fn sweep(&self, now: Moment, rest: &mut impl FnMut()) {
        self.rules().for_each(|(_, state)| state.buckets.sweep(now, rest));
    }

    /// What a state file keeps.
    pub fn lasting_registries(&self) -> Vec<Kept> {
        let mut saved = Vec::new();
        for (rule, state) in self.rules().filter(|(_, state)| state.store.is_none()) {
            let mut save =
                |kind, registry| saved.push(Kept { kind, rule: rule.name.clone(), registry });
            if rule.policy.is_quota() {
                save(Kind::Quota, state.buckets.registry.clone());
            }
            if !rule.policy.options.dry_run {
                save(Kind::Ban, state.buckets.bans.clone());
            }
        }
        saved
    }

    pub fn expose(&self, out: &mut Exposition) {
        let now = clock::now();
        self.rules().for_each(|(_, state)| state.expose(out, now));
    }
}

impl RuleState {
    fn new(tree: &Arc<Tree>, index: usize, stores: &Stores, previous: Option<&Self>) -> Self {
        let policy = &tree.rules[index].policy;
        let stats = previous.map(|previous| previous.stats.clone()).unwrap_or_default();
        let retention = policy.retention.clone();
        let mut queue = Arc::default();
        let buckets = match previous {
            None => Buckets::new(retention, stats.clone()),
            Some(previous) => {
                let old = &previous.rule().policy;
                let always_lasts = policy.is_quota() || policy.holds_slots();
                let keep = old.algorithm() == policy.algorithm()
                    && (always_lasts || policy.keep_on_reload)
                    && old.key.parts == policy.key.parts;
                if keep || policy.store.is_some() && old.store.is_some() {
                    queue = previous.queue.clone();
                }
                let buckets =
                    previous.buckets.continued(retention, stats.clone(), keep, clock::now());
                // Bans from a dry run were never enforced, and must not start to be now.
                let ends_dry_run = old.options.dry_run && !policy.options.dry_run;
                if ends_dry_run { buckets.without_bans() } else { buckets }
            }
        };
        Self {
            tree: tree.clone(),
            index,
            buckets,
            stats,
            store: policy.store.and_then(|store| stores.get(store)?.clone()),
            epoch: AtomicU64::new(new_epoch()),
            most_refused: previous.map(|it| it.most_refused.clone()).unwrap_or_default(),
            queue,
            full_warnings: Throttle::new(),
            dry_run_notes: Throttle::new(),
        }
    }

    pub fn store_name(&self) -> &str {
        self.store.as_ref().map_or("memory", |store| &store.spec.name)
    }

    /// Makes every worker ask Redis again.
    pub(super) fn forget_refusals(&self) {
        self.epoch.store(new_epoch(), Relaxed);
    }

    pub(super) fn epoch(&self) -> u64 {
        self.epoch.load(Relaxed)
    }

    pub fn rule(&self) -> &Rule {
        &self.tree.rules[self.index]
    }

    fn expose(&self, out: &mut Exposition, now: Moment) {
        let (Rule { name, route, policy, .. }, Self { buckets, stats, .. }) = (self.rule(), self);
        for outcome in Outcome::ALL {
            let count = stats.count(outcome);
            let can_happen = match outcome {
                Outcome::Allowed | Outcome::Rejected | Outcome::Full => true,
                Outcome::Delayed => policy.options.delay.is_some(),
                Outcome::Banned => policy.options.ban.is_some(),
                Outcome::DryRun => policy.options.dry_run,
                Outcome::Unchecked | Outcome::Unavailable => false,
            };
            let labels = [
                ("rule", name.as_str()),
                ("route", route),
                ("algorithm", policy.algorithm()),
                ("store", self.store_name()),
                ("key_type", policy.key.key_type().label()),
                ("outcome", outcome.label()),
            ];
            if can_happen || count > 0 {
                let help = "What each rule decided.";
                out.counter("tidegate_ratelimit_decisions_total", help, &labels, count);
            }
        }
        let labels = [("rule", name.as_str())];
        let help = "Buckets dropped because they were idle or room was needed.";
        out.counter("tidegate_ratelimit_evictions_total", help, &labels, stats.evictions.get());
        let mut gauge = |name, help, value| out.gauge(name, help, &labels, value);
        let help = "Buckets in this process's memory.";
        gauge("tidegate_ratelimit_buckets", help, buckets.registry.bucket_count() as u64);
        let help = "The most buckets that the rule keeps in memory.";
        gauge("tidegate_ratelimit_max_buckets", help, buckets.registry.max_buckets() as u64);
        if policy.holds_slots() {
            let help = "Concurrency slots in use by this process's requests.";
            gauge("tidegate_ratelimit_concurrency_active", help, stats.slots_held.load(Relaxed));
        }
        if policy.options.ban.is_some() || buckets.bans.bucket_count() > 0 {
            let help = "Keys that this process knows to be banned.";
            gauge("tidegate_ratelimit_banned_keys", help, buckets.banned_keys(now));
        }
        stats.expose_remaining_ratio(name, policy.algorithm(), out);
    }
}

fn new_epoch() -> u64 {
    static LAST: AtomicU64 = AtomicU64::new(0);
    LAST.fetch_add(1, Relaxed)
}
