//! What every rule that applies said of one request.

use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;

use super::{Limiter, Pass, RuleState};
use crate::limit::{Micros, Moment, Verdict, whole_seconds};
use crate::request::path::Reading;
use crate::request::{BadRequest, Facts};
use crate::routing::Route;
use crate::rules::Rule;
use crate::store::{Charge, Obstacle, memory};
use crate::telemetry::Outcome;

pub struct Decision<'l> {
    pub(super) limiter: &'l Limiter,
    pub(super) charges: SmallVec<[Charge<'l>; 3]>,
    pub(super) now: Moment,
    pub admitted: bool,
    /// What an admitted request holds, if anything.
    pub pass: Option<Box<Pass>>,
}

impl<'l> Decision<'l> {
    /// Works out what the request would be charged, and decides nothing yet.
    #[inline]
    pub fn claim(&mut self, route: &Route, facts: &Facts) -> Result<(), BadRequest> {
        let limiter = self.limiter;
        limiter.tree.claims(
            route,
            facts,
            |index| limiter.hash_key(&limiter.states[index]),
            #[inline(always)]
            |index, claim| {
                if let Some(charge) = claim.ok().and_then(|claim| limiter.charge(index, claim)) {
                    self.charges.push(charge);
                }
            },
        )
    }

    /// Charges the request to every rule, or to none. For when no rule is in Redis.
    #[inline]
    pub fn decide_here(&mut self) {
        self.admitted = memory::decide(&mut self.charges, self.now);
        let outlasts =
            |charge: &Charge| charge.waits() || self.rule(charge).policy.outlasts_admission();
        if self.admitted && self.charges.iter().any(outlasts) {
            let mut pass = Pass::default();
            for charge in self.charges.iter().filter(|charge| charge.answer.obstacle.is_none()) {
                pass.hold(self.state(charge), charge, None, self.now);
            }
            self.pass = pass.admitted(self.delay(), self.now);
        }
    }

    pub(super) fn delay(&self) -> Option<Duration> {
        let waiting = self.charges.iter().filter(|charge| charge.waits());
        waiting.map(|charge| Duration::from_micros(charge.answer.verdict.wait())).max()
    }

    pub(super) fn state(&self, charge: &Charge) -> &'l Arc<RuleState> {
        &self.limiter.states[charge.rule as usize]
    }

    pub(super) fn rule(&self, charge: &Charge) -> &Rule {
        &self.limiter.tree.rules[charge.rule as usize]
    }

    /// The refusing rule with the longest wait, and among equals the first.
    pub(super) fn longest_refusal(&self) -> Option<&Charge<'_>> {
        let refusing = self.charges.iter().filter(|charge| charge.refuses());
        refusing.rev().max_by_key(|charge| self.wait(charge).unwrap_or(Micros::MAX))
    }

    /// `None` if waiting will not help.
    pub(super) fn wait(&self, charge: &Charge) -> Option<Micros> {
        let policy = &self.rule(charge).policy;
        match (charge.answer.obstacle, charge.answer.verdict) {
            (Some(Obstacle::RegistryFull), _) => Some(policy.retention.ttl.min(policy.window)),
            (_, Verdict::Never) => None,
            (_, verdict) => Some(verdict.wait()),
        }
    }

    pub(super) fn retry_after(&self, charge: &Charge) -> Option<u64> {
        self.wait(charge).map(|wait| whole_seconds(wait).max(1))
    }

    /// `None` for a rule that would have admitted a request which another refused.
    pub(super) fn outcome(&self, charge: &Charge) -> Option<Outcome> {
        Some(match charge.answer.obstacle {
            None if !self.admitted => return None,
            None if charge.waits() => Outcome::Delayed,
            None => Outcome::Allowed,
            Some(Obstacle::StoreDown) if !charge.terms.dry_run => Outcome::Unavailable,
            Some(Obstacle::StoreDown | Obstacle::Unchecked) => Outcome::Unchecked,
            Some(_) if charge.terms.dry_run => Outcome::DryRun,
            Some(Obstacle::Exhausted | Obstacle::NewlyBanned) => Outcome::Rejected,
            Some(Obstacle::RegistryFull) => Outcome::Full,
            Some(Obstacle::Banned) => Outcome::Banned,
        })
    }

    /// Counts and logs what was decided.
    pub fn record(&self, facts: &Facts) {
        for charge in &self.charges {
            let Some(outcome) = self.outcome(charge) else { continue };
            let stats = &self.state(charge).stats;
            stats.decided(outcome, charge.remaining(), charge.limit.capacity());
            if self.admitted || charge.refuses() {
                self.rule(charge).policy.key.key_type().count(self.admitted);
            }
            if let Some(obstacle) = charge
                .answer
                .obstacle
                .filter(|obstacle| !matches!(obstacle, Obstacle::StoreDown | Obstacle::Unchecked))
            {
                let reveal =
                    || self.rule(charge).policy.reveal_keys.then(|| self.shown_key(charge, facts));
                self.state(charge).most_refused.note(
                    charge.key,
                    charge.plan,
                    self.now.steady,
                    reveal,
                );
                self.log(charge, obstacle, facts);
            }
        }
    }

    /// The key's hash, or the key itself if the rule reveals them.
    pub(super) fn shown_key(&self, charge: &Charge, facts: &Facts) -> String {
        let policy = &self.rule(charge).policy;
        if policy.reveal_keys {
            policy.key.reveal(facts, Reading::NORMAL)
        } else {
            charge.key.to_string()
        }
    }

    fn log(&self, charge: &Charge, obstacle: Obstacle, facts: &Facts) {
        let (rule, state) = (&self.rule(charge).name, self.state(charge));
        let key = || self.shown_key(charge, facts);
        match obstacle {
            _ if charge.terms.dry_run && state.dry_run_notes.allows(self.now.steady) => {
                tracing::info!(
                    rule,
                    key = key(),
                    so_far = state.stats.count(Outcome::DryRun),
                    "dry run would refuse"
                );
            }
            _ if charge.terms.dry_run => tracing::debug!(rule, key = key(), "dry run would refuse"),
            Obstacle::Exhausted => tracing::debug!(rule, key = key(), "bucket exhausted"),
            Obstacle::NewlyBanned => {
                tracing::info!(rule, key = key(), seconds = self.retry_after(charge), "key banned")
            }
            Obstacle::RegistryFull if state.full_warnings.allows(self.now.steady) => {
                tracing::warn!(
                    rule,
                    max_buckets = state.buckets.registry.max_buckets(),
                    "registry full, so new keys are refused; raise max_buckets or set when_full evict"
                )
            }
            _ => {}
        }
    }
}
