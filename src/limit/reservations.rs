//! One key's charges that may still be refunded.
//!
//! They earn no ban. And a token bucket refills its tokens in the order in which they were taken,
//! so a refund to it must know how many of the charge's tokens have not come back yet.

use std::collections::VecDeque;

use super::{Bucket, Limit, Stamp, add};
use crate::time::{Micros, Moment, SteadyTime};

/// Further charges share the newest entry.
const MAX_ENTRIES: usize = 192;

/// What an admitted charge took from its bucket: all that either store needs to settle it later.
#[derive(Clone, Copy, Default)]
pub struct Debit {
    pub cost: u64,
    /// Finds the charge in its bucket.
    pub stamp: Stamp,
    /// Finds it among the [`Reservations`], or is 0 if it is not one of them.
    pub pending_stamp: Stamp,
}

/// Oldest first.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Reservations(VecDeque<Entry>);

/// The charges with one stamp: a single one, unless the list was full.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Entry {
    stamp: u64,
    /// When they leave their bucket anyway. The entry ends then too, so that a request that never
    /// ends cannot prevent bans for ever.
    ends: SteadyTime,
    cost: u64,
}

impl Debit {
    /// Whether settling to a final cost of `owed` would change anything in the store.
    pub fn needs_settling(&self, owed: u64) -> bool {
        owed != self.cost || self.pending_stamp.0 > 0
    }
}

impl Reservations {
    /// An empty list.
    pub const NONE: &Self = &Self(VecDeque::new());

    /// Their total cost.
    pub fn cost(&self, now: SteadyTime) -> u64 {
        self.0.iter().filter(|entry| entry.ends > now).map(|entry| entry.cost).fold(0, add)
    }

    /// The time until none is left.
    pub fn time_left(&self, now: SteadyTime) -> Micros {
        self.0.back().map_or(Micros::ZERO, |newest| newest.ends.since(now))
    }

    /// Adds a charge that leaves its bucket after `lasts`.
    pub fn add(&mut self, cost: u64, lasts: Micros, now: SteadyTime) -> Stamp {
        while self.0.pop_front_if(|entry| entry.ends <= now).is_some() {}
        let is_full = self.0.len() >= MAX_ENTRIES;
        let mut entry = Entry { stamp: now.0.max(1), ends: now + lasts, cost };
        if let Some(newest) = self.0.back_mut() {
            entry.ends = entry.ends.max(newest.ends);
            if is_full {
                (newest.ends, newest.cost) = (entry.ends, add(newest.cost, cost));
                return Stamp(newest.stamp);
            }
            entry.stamp = entry.stamp.max(newest.stamp + 1);
        }
        self.0.reserve_exact(usize::from(self.0.is_empty()));
        self.0.push_back(entry);
        Stamp(entry.stamp)
    }

    fn find(&self, Stamp(stamp): Stamp, now: SteadyTime) -> Option<usize> {
        let index = self.0.binary_search_by_key(&stamp, |entry| entry.stamp).ok()?;
        (self.0[index].ends > now).then_some(index)
    }

    /// Removes a settled charge. Those after it leave their bucket sooner, by `freed`.
    pub fn remove(&mut self, debit: Debit, freed: Micros, now: SteadyTime) {
        let Some(index) = self.find(debit.pending_stamp, now) else { return };
        let mut earliest = index.checked_sub(1).map_or(0, |before| self.0[before].ends.0);
        for entry in self.0.range_mut(index..) {
            earliest = earliest.max(entry.ends.0.saturating_sub(freed.0));
            entry.ends = SteadyTime::new(earliest);
        }
        self.0[index].cost = self.0[index].cost.saturating_sub(debit.cost);
        if self.0[index].cost == 0 {
            self.0.remove(index);
        }
    }
}

impl Limit {
    /// Corrects a charge to `owed`, by refunding or taking the difference. Returns how much sooner
    /// a token bucket will be full for it, which [`Reservations::remove`] needs.
    pub fn settle(
        &self,
        bucket: &mut Bucket,
        reservations: &Reservations,
        debit: Debit,
        owed: u64,
        now: Moment,
    ) -> Micros {
        let Debit { cost, mut stamp, pending_stamp } = debit;
        if owed > cost {
            self.take(bucket, owed - cost, now, Micros::ZERO);
        } else if owed < cost && matches!(self, Self::TokenBucket { .. }) {
            if pending_stamp.0 > 0 {
                let index = reservations.find(pending_stamp, now.steady);
                stamp.0 = index.map_or(0, |index| reservations.0[index].ends.0.min(stamp.0));
            }
            let before = self.usage(bucket, now).reset;
            self.refund(bucket, cost - owed, stamp, now);
            return before.saturating_sub(self.usage(bucket, now).reset);
        } else if owed < cost {
            self.refund(bucket, cost - owed, stamp, now);
        }
        Micros::ZERO
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::limit::{Rate, Verdict};
    use crate::time::SECOND;

    #[derive(Default)]
    struct Key(Bucket, Reservations);

    fn at(millis: u64) -> Moment {
        Moment::at(SteadyTime::new(1000 * SECOND.0 + millis * 1000))
    }

    fn limit() -> Limit {
        Limit::TokenBucket { rate: Rate::new(1, SECOND).unwrap(), capacity: 10 }
    }

    impl Key {
        /// Reserves single tokens until the bucket is empty.
        fn drain(&mut self, now: Moment) -> Vec<Debit> {
            let reserve = || {
                (limit().verdict(&self.0, 1, now) == Verdict::Admit).then(|| {
                    let (stamp, usage) = limit().admit(&mut self.0, 1, now, Micros::ZERO);
                    Debit { cost: 1, stamp, pending_stamp: self.1.add(1, usage.reset, now.steady) }
                })
            };
            std::iter::from_fn(reserve).collect()
        }

        fn settle(&mut self, debits: &[Debit], owed: u64, now: Moment) {
            for debit in debits {
                let freed = limit().settle(&mut self.0, &self.1, *debit, owed, now);
                self.1.remove(*debit, freed, now.steady);
            }
        }
    }

    #[test]
    fn slow_refunds_do_not_lift_a_burst_above_the_capacity() {
        let (mut key, mut slow) = (Key::default(), Vec::new());
        // Each slow request is last in the bucket when it comes, and then moves up.
        while let Some((last, quick)) = key.drain(at(0)).split_last() {
            key.settle(quick, 0, at(0));
            slow.push(*last);
        }
        assert_eq!(slow.len(), 10);
        let first = key.drain(at(9000));
        key.settle(&first, 1, at(9000));
        key.settle(&slow, 0, at(9000));
        assert_eq!(first.len() + key.drain(at(9000)).len(), 10);
    }

    #[test]
    fn a_refunded_token_hands_its_refill_to_no_later_one() {
        let mut key = Key::default();
        let (stamp, _) = limit().admit(&mut key.0, 1, at(0), Micros::ZERO);
        limit().admit(&mut key.0, 1, at(900), Micros::ZERO);
        key.settle(&[Debit { cost: 1, stamp, ..Debit::default() }], 0, at(900));
        assert_eq!(limit().usage(&key.0, at(900)).reset, SECOND);
    }

    #[test]
    fn the_list_is_bounded_and_empties() {
        let mut key = Key::default();
        let mut reserve = |_| Debit {
            cost: 1,
            stamp: Stamp(1),
            pending_stamp: key.1.add(1, SECOND, at(0).steady),
        };
        let debits: Vec<_> = (0..1000).map(&mut reserve).collect();
        assert_eq!((key.1.0.len(), key.1.cost(at(0).steady)), (MAX_ENTRIES, 1000));
        key.settle(&debits, 1, at(0));
        assert_eq!(key.1, Reservations::default());
    }
}
