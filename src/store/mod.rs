//! Where buckets live.

mod key;
pub mod memory;
pub mod redis;
pub mod state_file;

use crate::limit::{BanTerms, Limit, Micros, Usage, Verdict};
pub use key::{HashKey, KeyHash, KeyHasher};

/// What one request asks of one rule's bucket, and the answer.
#[derive(Clone, Copy)]
pub struct Charge<'a> {
    /// Which rule asks, and under which of its plans. Stores carry these along for the caller.
    pub rule: u32,
    pub plan: u32,
    pub buckets: &'a memory::Buckets,
    pub terms: &'a Terms,
    pub key: KeyHash,
    pub limit: &'a Limit,
    pub cost: u64,
    /// Another store, or another slot of a cluster, may yet refuse the request.
    pub is_provisional: bool,
    pub answer: Answer,
}

/// What a rule does besides counting.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Terms {
    /// An obstacle stops nothing.
    pub dry_run: bool,
    pub delay: Option<Delay>,
    pub ban: Option<BanTerms>,
    /// A charge is a reservation until the answer is known.
    pub reserves: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Delay {
    pub longest: Micros,
    pub max_waiting: usize,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Answer {
    /// With no obstacle, a wait is a delay.
    pub verdict: Verdict,
    pub obstacle: Option<Obstacle>,
    /// The bucket after the request: charged if every rule admitted it, else untouched.
    pub usage: Usage,
    /// Finds the charge again, to settle it.
    pub stamp: Micros,
    /// The same among the charges in flight, or 0 if it is not one of them.
    pub pending_stamp: Micros,
}

/// Why a charge was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    Exhausted,
    RegistryFull,
    /// Exhausted, and banned for it.
    NewlyBanned,
    Banned,
    /// The store failed, and the policy is to reject.
    StoreDown,
    /// The store failed, and the policy is to allow. This stops nothing.
    Unchecked,
}

/// A charge that was taken and is now put right.
pub struct Settlement<'a> {
    pub key: KeyHash,
    pub limit: &'a Limit,
    pub stamp: Micros,
    pub taken: u64,
    pub owed: u64,
    pub pending_stamp: Micros,
}

impl Charge<'_> {
    /// Whole units left to this key.
    pub fn remaining(&self) -> u64 {
        match self.answer.obstacle {
            None | Some(Obstacle::Exhausted) => {
                self.limit.capacity().saturating_sub(self.answer.usage.used)
            }
            Some(_) => 0,
        }
    }

    pub fn refuses(&self) -> bool {
        self.answer.obstacle.is_some_and(|obstacle| obstacle != Obstacle::Unchecked)
            && !self.terms.dry_run
    }

    /// Whether this charge takes a place among its rule's waiting requests.
    pub fn waits(&self) -> bool {
        self.answer.obstacle.is_none()
            && self.answer.verdict != Verdict::Admit
            && !self.terms.dry_run
    }

    /// Whether it counts as in flight until it is settled. Only settled charges earn a ban.
    pub fn is_pending(&self) -> bool {
        self.terms.ban.is_some() && (self.terms.reserves || self.is_provisional || self.waits())
    }
}
