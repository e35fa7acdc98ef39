//! A charge on its way to Redis, and the receipt that settles it once Redis has taken it.

use std::sync::Arc;

use super::Redis;
use super::script::{Call, Operation};
use crate::limit::{Debit, Limit};
use crate::store::ChargeResult;

/// An owned copy of a charge, which can move to the store's thread and outlive the request.
#[derive(Clone)]
pub struct RedisCharge {
    pub key: String,
    pub limit: Limit,
    pub lease: u64,
    pub dry_run: bool,
    /// Its stamps are zero until Redis has replied.
    pub debit: Debit,
}

/// A charge that Redis has taken. Dropping it unsettled refunds the charge, so a reply that arrives
/// after its request has timed out costs the client nothing.
pub struct Receipt {
    store: Arc<Redis>,
    charge: RedisCharge,
}

impl Receipt {
    /// For a concurrency slot, this also has its lease renewed until the receipt is dropped.
    pub(super) fn new(store: Arc<Redis>, mut charge: RedisCharge, result: &ChargeResult) -> Self {
        charge.debit = Debit::new(charge.debit.cost, result);
        if matches!(charge.limit, Limit::Concurrency { .. }) {
            store.leases().insert(charge.lease, charge.clone());
        }
        Self { store, charge }
    }

    /// Corrects the charge to `owed`, without waiting for Redis. Called again, it charges anew.
    pub fn settle(&mut self, owed: u64) {
        if matches!(self.charge.limit, Limit::Concurrency { .. }) {
            if self.charge.debit.needs_settling(owed) {
                self.store.release(&self.charge);
            }
            self.charge.debit = Debit::default();
            return;
        }
        let Self { store, charge: RedisCharge { key, limit, lease, debit, .. } } = self;
        let debit = std::mem::take(debit);
        if debit.needs_settling(owed) {
            let args = [debit.cost, owed, debit.stamp.0, debit.pending_stamp.0, 0, *lease];
            let call = Call::new(Operation::Settle).with(key.clone(), limit, args, store.time());
            store.send_unawaited(call);
        }
    }
}

impl Drop for Receipt {
    fn drop(&mut self) {
        self.settle(0);
    }
}
