//! The charges of an admitted request that are not final yet.
//!
//! A request may have to wait out a delay, give back a concurrency slot, or have a reserved cost
//! corrected from its response. The [`Permit`] follows the request through those steps. Dropping it
//! settles whatever is left, so nothing leaks however the request ends.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use http::{HeaderMap, StatusCode};

use super::delay_queue::Waiter;
use super::settlement_log::{Settlement, SettlementLog};
use super::{RuleState, Scanner};
use crate::limit::Limit;
use crate::rules::{Cost, CostSource, Policy, amount};
use crate::store::redis::Receipt;
use crate::store::{Charge, Debit, KeyHash};
use crate::time::{Micros, Moment, clock};

/// An admitted request's unsettled charges.
#[derive(Default)]
pub struct Permit {
    charges: Vec<OpenCharge>,
    delay: Option<Micros>,
    /// A request that ends before it is forwarded is refunded in full.
    has_proceeded: bool,
    has_response: bool,
    /// Only if there is an access log.
    settlement_log: OnceLock<Arc<SettlementLog>>,
}

/// A charge that was taken and is not settled yet.
struct OpenCharge {
    state: Arc<RuleState>,
    plan: u32,
    key: KeyHash,
    debit: Debit,
    /// Its place in the delay queue, while the request waits.
    waiter: Option<Arc<Waiter>>,
    scanner: Scanner,
    /// For a charge in Redis.
    receipt: Option<Receipt>,
}

impl Policy {
    /// Whether a charge under this rule stays open until the response.
    pub fn outlasts_admission(&self) -> bool {
        self.options.reserves || self.is_concurrency()
    }
}

impl Permit {
    /// Takes responsibility for a charge that a store has admitted.
    pub(super) fn add(
        &mut self,
        state: &Arc<RuleState>,
        charge: &Charge,
        receipt: Option<Receipt>,
        now: Moment,
    ) {
        if state.rule().policy.is_concurrency() {
            state.stats.slots_in_use.fetch_add(charge.cost, Relaxed);
        }
        let proceeds_at = || now.steady + charge.result.verdict.wait();
        self.charges.push(OpenCharge {
            state: state.clone(),
            plan: charge.plan,
            key: charge.key,
            debit: Debit::new(charge.cost, &charge.result),
            waiter: charge.waits().then(|| state.queue.join(charge.key, proceeds_at())),
            scanner: Scanner::default(),
            receipt,
        });
    }

    /// Completes the permit once every rule has admitted. `None` if nothing is left to settle.
    pub(super) fn admitted(mut self, delay: Option<Micros>, now: Moment) -> Option<Box<Self>> {
        self.delay = delay;
        if delay.is_none() {
            self.proceed(now);
        }
        (!self.charges.is_empty()).then(|| Box::new(self))
    }

    /// How long the request is to wait before it [proceeds](Self::proceed).
    pub fn delay(&self) -> Option<Micros> {
        self.delay
    }

    /// Ends after the delay, or sooner if requests ahead of this one leave.
    pub async fn wait_for_delay(&self) {
        for waiter in self.charges.iter().filter_map(|charge| charge.waiter.as_ref()) {
            waiter.wait().await;
        }
    }

    /// Ends the delay, because the request is being forwarded. Fixed costs become final.
    pub fn proceed(&mut self, now: Moment) {
        (self.delay, self.has_proceeded) = (None, true);
        self.charges.iter_mut().for_each(|charge| charge.leave_queue(0));
        self.settle_where(now, |charge| {
            (!charge.policy().outlasts_admission()).then_some(charge.debit.cost)
        });
    }

    /// Splits off the charges whose cost the response reports, so that they can outlive the client.
    pub fn take_metered(&mut self) -> Option<Box<Self>> {
        let is_metered =
            |charge: &mut OpenCharge| matches!(charge.policy().cost, Cost::Response { .. });
        let charges: Vec<_> = self.charges.extract_if(.., is_metered).collect();
        if charges.is_empty() {
            return None;
        }
        let mut metered = Box::<Self>::default();
        (metered.charges, metered.has_proceeded) = (charges, true);
        metered.settlement_log = self.settlement_log.clone();
        Some(metered)
    }

    /// Whether some cost has to be read from the response's body.
    pub fn reads_body(&self) -> bool {
        self.charges.iter().any(|charge| json_path(charge.policy()).is_some())
    }

    /// Settles the charges whose cost follows from the response's status and headers.
    pub fn see_head(&mut self, status: StatusCode, headers: &HeaderMap, now: Moment) {
        self.has_response = true;
        self.settle_where(now, |charge| charge.cost_from_head(status, headers));
    }

    /// Scans a piece of the response's body for costs.
    pub fn see_data(&mut self, bytes: &[u8]) {
        for OpenCharge { state, scanner, .. } in &mut self.charges {
            if let Some(path) = json_path(&state.rule().policy) {
                scanner.scan(path, bytes);
            }
        }
    }

    /// Settles all that is left.
    pub fn end(&mut self, now: Moment) {
        let never_sent = !self.has_proceeded;
        self.settle_where(now, |charge| match never_sent || charge.policy().is_concurrency() {
            true => Some(0),
            false => Some(charge.scanner.found().unwrap_or(charge.debit.cost)),
        });
    }

    /// Settles one rule's charge to a cost from a log. `rule` is the first of its name.
    pub fn settle_rule(&mut self, rule: usize, owed: u64, now: Moment) {
        self.settle_where(now, |charge| {
            (charge.state.rule().first_of_name == rule).then_some(owed)
        });
    }

    /// The log in which settlements are recorded from now on.
    pub(super) fn settlement_log(&self) -> Arc<SettlementLog> {
        self.settlement_log.get_or_init(Arc::default).clone()
    }

    /// Settles and removes each charge for which `owed` knows the final cost.
    fn settle_where(&mut self, now: Moment, owed: impl Fn(&OpenCharge) -> Option<u64>) {
        self.charges.retain_mut(|charge| {
            let Some(owed) = owed(charge) else { return true };
            charge.settle(owed, now);
            if let Some(log) =
                self.settlement_log.get().filter(|_| charge.policy().outlasts_admission())
            {
                let (rule, has_response) = (charge.state.rule().first_of_name, self.has_response);
                log.note(Settlement { rule, owed, at: now.steady, has_response });
            }
            false
        });
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        if !self.charges.is_empty() {
            self.end(clock::now());
        }
    }
}

impl OpenCharge {
    fn policy(&self) -> &Policy {
        &self.state.rule().policy
    }

    /// The final cost, if the response's head is enough to know it.
    fn cost_from_head(&self, status: StatusCode, headers: &HeaderMap) -> Option<u64> {
        let Policy { options, count_status, cost, .. } = self.policy();
        let is_free = count_status.as_ref().is_some_and(|counted| !counted.contains(status));
        let reported = match cost {
            _ if !options.reserves => return None,
            _ if is_free => return Some(0),
            Cost::Response { source: CostSource::Json(_), .. } => return None,
            Cost::Response { source: CostSource::Header(name), .. } => headers.get(name),
            Cost::Fixed(_) | Cost::Request { .. } => None,
        };
        Some(reported.and_then(|value| amount(value.as_bytes())).unwrap_or(self.debit.cost))
    }

    fn leave_queue(&mut self, refund: u64) {
        let Some(waiter) = self.waiter.take() else { return };
        let freed = match self.policy().plans.limit(self.plan) {
            Some(Limit::TokenBucket { rate, .. }) => rate.time_for(refund),
            _ => Micros::ZERO,
        };
        self.state.queue.leave(self.key, &waiter, freed);
        self.state.buckets.leave_queue();
    }

    fn settle(&mut self, owed: u64, now: Moment) {
        self.leave_queue(self.debit.cost.saturating_sub(owed));
        if self.policy().is_concurrency() {
            self.state.stats.slots_in_use.fetch_sub(self.debit.cost, Relaxed);
        }
        if let Some(receipt) = self.receipt.take() {
            return receipt.settle(owed);
        }
        let Some(limit) = self.policy().plans.limit(self.plan) else { return };
        if self.debit.needs_settling(owed) {
            self.state.buckets.settle(self.key, limit, self.debit, owed, now);
        }
    }
}

fn json_path(policy: &Policy) -> Option<&[String]> {
    match &policy.cost {
        Cost::Response { source: CostSource::Json(path), .. } => Some(path),
        _ => None,
    }
}
