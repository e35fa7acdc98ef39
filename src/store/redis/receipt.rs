//! A charge that Redis has taken.

use std::sync::Arc;

use super::Redis;
use super::script::{Call, Operation};
use crate::limit::{Limit, Stamp};
use crate::store::ChargeResult;

/// One bucket's part in a call.
#[derive(Clone)]
pub struct Ask {
    pub key: String,
    pub limit: Limit,
    pub cost: u64,
    pub lease: u64,
}

/// Dropping it unsettled gives the charge back, so an answer that nobody waits for costs nothing.
pub struct Receipt {
    store: Arc<Redis>,
    ask: Ask,
    stamp: Stamp,
    pending_stamp: Stamp,
    owed: u64,
}

impl Receipt {
    pub(super) fn new(store: Arc<Redis>, ask: Ask, result: &ChargeResult) -> Self {
        if matches!(ask.limit, Limit::Concurrency { .. }) {
            store.leases().insert(ask.lease, ask.clone());
        }
        Self { store, ask, stamp: result.stamp, pending_stamp: result.pending_stamp, owed: 0 }
    }

    pub fn settle(mut self, owed: u64) {
        self.owed = owed;
    }
}

impl Drop for Receipt {
    fn drop(&mut self) {
        let Self { store, ask, stamp, pending_stamp, owed } = self;
        if matches!(ask.limit, Limit::Concurrency { .. }) {
            store.leases().remove(&ask.lease);
        }
        if *owed != ask.cost || pending_stamp.0 > 0 {
            let given = [ask.cost, *owed, stamp.0, pending_stamp.0, 0, ask.lease];
            store.send_unawaited(Call::new(Operation::Settle).with(
                std::mem::take(&mut ask.key),
                &ask.limit,
                given,
                store.time(),
            ));
        }
    }
}
