//! What an admitted request holds. Dropping it frees slots and settles costs, however it ended.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use http::{HeaderMap, StatusCode};

use super::cost_scanner::Scanner;
use super::delay_queue::Waiter;
use super::rule_state::RuleState;
use super::settlement_log::{Settlement, SettlementLog};
use crate::limit::Limit;
use crate::rules::{Cost, CostSource, Policy, amount};
use crate::store::redis::Receipt;
use crate::store::{Charge, Debit, KeyHash};
use crate::time::{Micros, Moment, clock};

#[derive(Default)]
pub struct Permit {
    holds: Vec<OpenCharge>,
    delay: Option<Micros>,
    /// Until the request has been sent on, its end costs it nothing.
    has_proceeded: bool,
    has_response: bool,
    /// Only if there is an access log.
    settlement_log: OnceLock<Arc<SettlementLog>>,
}

struct OpenCharge {
    state: Arc<RuleState>,
    plan: u32,
    key: KeyHash,
    debit: Debit,
    /// While it waits.
    turn: Option<Arc<Waiter>>,
    scanner: Scanner,
    /// For a charge in Redis.
    receipt: Option<Receipt>,
}

impl Policy {
    pub fn outlasts_admission(&self) -> bool {
        self.options.reserves || self.holds_slots()
    }
}

impl Permit {
    pub(super) fn hold(
        &mut self,
        state: &Arc<RuleState>,
        charge: &Charge,
        receipt: Option<Receipt>,
        now: Moment,
    ) {
        if state.rule().policy.holds_slots() {
            state.stats.slots_held.fetch_add(charge.cost, Relaxed);
        }
        let proceeds_at = || now.steady + charge.result.verdict.wait();
        self.holds.push(OpenCharge {
            state: state.clone(),
            plan: charge.plan,
            key: charge.key,
            debit: Debit::new(charge.cost, &charge.result),
            turn: charge.waits().then(|| state.queue.join(charge.key, proceeds_at())),
            scanner: Scanner::default(),
            receipt,
        });
    }

    /// `None` if nothing is left to hold.
    pub(super) fn admitted(mut self, delay: Option<Micros>, now: Moment) -> Option<Box<Self>> {
        self.delay = delay;
        if delay.is_none() {
            self.proceed(now);
        }
        (!self.holds.is_empty()).then(|| Box::new(self))
    }

    /// How long the request is to wait before it [proceeds](Self::proceed).
    pub fn delay(&self) -> Option<Micros> {
        self.delay
    }

    /// Ends after the delay, or sooner if requests ahead of this one leave.
    pub async fn wait_turn(&self) {
        for turn in self.holds.iter().filter_map(|hold| hold.turn.as_ref()) {
            turn.wait().await;
        }
    }

    pub fn proceed(&mut self, now: Moment) {
        (self.delay, self.has_proceeded) = (None, true);
        self.holds.iter_mut().for_each(|hold| hold.leave_queue(0));
        self.settle_where(now, |hold| {
            (!hold.policy().outlasts_admission()).then_some(hold.debit.cost)
        });
    }

    /// Moves out what is settled by a figure in the answer, so that it can outlast the client.
    pub fn take_metered(&mut self) -> Option<Box<Self>> {
        let is_metered =
            |hold: &mut OpenCharge| matches!(hold.policy().cost, Cost::Response { .. });
        let holds: Vec<_> = self.holds.extract_if(.., is_metered).collect();
        if holds.is_empty() {
            return None;
        }
        let mut metered = Box::<Self>::default();
        (metered.holds, metered.has_proceeded) = (holds, true);
        metered.settlement_log = self.settlement_log.clone();
        Some(metered)
    }

    pub fn reads_body(&self) -> bool {
        self.holds.iter().any(|hold| json_path(hold.policy()).is_some())
    }

    pub fn see_head(&mut self, status: StatusCode, headers: &HeaderMap, now: Moment) {
        self.has_response = true;
        self.settle_where(now, |hold| hold.cost_from_head(status, headers));
    }

    pub fn see_data(&mut self, bytes: &[u8]) {
        for OpenCharge { state, scanner, .. } in &mut self.holds {
            if let Some(path) = json_path(&state.rule().policy) {
                scanner.feed(path, bytes);
            }
        }
    }

    /// Settles all that is left.
    pub fn end(&mut self, now: Moment) {
        let never_sent = !self.has_proceeded;
        self.settle_where(now, |hold| match never_sent || hold.policy().holds_slots() {
            true => Some(0),
            false => Some(hold.scanner.found().unwrap_or(hold.debit.cost)),
        });
    }

    /// Settles one rule's charge to a figure from a log. `rule` is the first of its name.
    pub fn settle_rule(&mut self, rule: usize, owed: u64, now: Moment) {
        self.settle_where(now, |hold| (hold.state.rule().first_of_name == rule).then_some(owed));
    }

    /// Where settlements are noted from now on.
    pub(super) fn settlement_log(&self) -> Arc<SettlementLog> {
        self.settlement_log.get_or_init(Arc::default).clone()
    }

    /// `owed` gives a hold's final cost, if that is known.
    fn settle_where(&mut self, now: Moment, owed: impl Fn(&OpenCharge) -> Option<u64>) {
        self.holds.retain_mut(|hold| {
            let Some(owed) = owed(hold) else { return true };
            hold.settle(owed, now);
            if let Some(log) =
                self.settlement_log.get().filter(|_| hold.policy().outlasts_admission())
            {
                let (rule, has_response) = (hold.state.rule().first_of_name, self.has_response);
                log.note(Settlement { rule, owed, at: now.steady, has_response });
            }
            false
        });
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        if !self.holds.is_empty() {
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
            Cost::Response { figure: CostSource::Json(_), .. } => return None,
            Cost::Response { figure: CostSource::Header(name), .. } => headers.get(name),
            Cost::Fixed(_) | Cost::Request { .. } => None,
        };
        Some(reported.and_then(|value| amount(value.as_bytes())).unwrap_or(self.debit.cost))
    }

    fn leave_queue(&mut self, refund: u64) {
        let Some(turn) = self.turn.take() else { return };
        let freed = match self.policy().plans.limit(self.plan) {
            Some(Limit::TokenBucket { rate, .. }) => rate.time_for(refund),
            _ => Micros::ZERO,
        };
        self.state.queue.leave(self.key, &turn, freed);
        self.state.buckets.leave_queue();
    }

    fn settle(&mut self, owed: u64, now: Moment) {
        self.leave_queue(self.debit.cost.saturating_sub(owed));
        if self.policy().holds_slots() {
            self.state.stats.slots_held.fetch_sub(self.debit.cost, Relaxed);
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
        Cost::Response { figure: CostSource::Json(path), .. } => Some(path),
        _ => None,
    }
}
