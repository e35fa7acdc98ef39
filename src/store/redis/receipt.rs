//! A charge on its way to Redis, and the receipt that settles it once Redis has taken it.

use std::sync::Arc;

use super::Redis;
use super::script::{Call, Operation};
use crate::limit::Limit;
use crate::store::{ChargeResult, Debit};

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
    owed: u64,
}

impl Receipt {
    /// For a concurrency slot, this also has its lease renewed until the receipt is dropped.
    pub(super) fn new(store: Arc<Redis>, mut charge: RedisCharge, result: &ChargeResult) -> Self {
        charge.debit = Debit::new(charge.debit.cost, result);
        if matches!(charge.limit, Limit::Concurrency { .. }) {
            store.leases().insert(charge.lease, charge.clone());
        }
        Self { store, charge, owed: 0 }
    }

    /// Corrects the charge to `owed`, without waiting for Redis.
    pub fn settle(mut self, owed: u64) {
        self.owed = owed;
    }
}

impl Drop for Receipt {
    fn drop(&mut self) {
        let Self { store, charge: RedisCharge { key, limit, lease, debit, .. }, owed } = self;
        if matches!(limit, Limit::Concurrency { .. }) {
            store.leases().remove(lease);
        }
        if debit.needs_settling(*owed) {
            let args = [debit.cost, *owed, debit.stamp.0, debit.pending_stamp.0, 0, *lease];
            let key = std::mem::take(key);
            store.send_unawaited(Call::new(Operation::Settle).with(key, limit, args, store.time()));
        }
    }
}
