//! A log of recent charges, so that no span of the window's length has more than the limit.

use std::collections::VecDeque;

use super::{Stamp, add};
use crate::time::{Micros, SteadyTime};

/// Up to this limit every charge keeps its own time.
const EXACT_UP_TO: u64 = 128;
/// Above it, the charges of one such slice of the window share an entry.
const SLICES: u64 = 64;
/// Debt and changes of tier could add entries beyond both of the above. They merge instead.
const MAX_ENTRIES: usize = 192;

/// One key's charges within the window, oldest first.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SlidingLog {
    entries: VecDeque<Entry>,
    total: u64,
}

/// The charges made from `first` to `last`. They leave the window together, with the last.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Entry {
    first: SteadyTime,
    last: SteadyTime,
    count: u64,
}

impl SlidingLog {
    pub(super) fn used(&self, window: Micros, now: SteadyTime) -> u64 {
        let expired = self.entries.iter().take_while(|entry| entry.last + window <= now);
        self.total - expired.map(|entry| entry.count).sum::<u64>()
    }

    /// The time until at most `most` is in use.
    pub(super) fn wait(&self, window: Micros, most: u64, now: SteadyTime) -> Micros {
        let leaves = |entry: &Entry| (entry.last + window).since(now);
        if self.total <= most {
            return Micros::ZERO;
        }
        if most == 0 {
            return self.entries.back().map_or(Micros::ZERO, leaves);
        }
        let mut left = self.total;
        let last_to_go = self.entries.iter().find(|entry| {
            left -= entry.count;
            left <= most
        });
        last_to_go.map_or(Micros::ZERO, leaves)
    }

    pub(super) fn take(
        &mut self,
        limit: u64,
        window: Micros,
        cost: u64,
        now: SteadyTime,
        delay: Micros,
    ) -> Stamp {
        while let Some(expired) = self.entries.pop_front_if(|entry| entry.last + window <= now) {
            self.total -= expired.count;
        }
        let cost = add(self.total, cost) - self.total;
        self.total += cost;

        let at = self.entries.back().map_or(now, |newest| newest.last).max(now + delay);
        let slice = if limit > EXACT_UP_TO { window.0 / SLICES } else { 0 };
        let full = self.entries.len() >= MAX_ENTRIES;
        match self.entries.back_mut() {
            Some(newest) if full || at == newest.last || at.since(newest.first).0 <= slice => {
                newest.last = at;
                newest.count += cost;
            }
            _ => {
                // Most keys make one request, so the first entry gets no room to spare.
                self.entries.reserve_exact(usize::from(self.entries.is_empty()));
                self.entries.push_back(Entry { first: at, last: at, count: cost });
            }
        }
        Stamp(at.0)
    }

    pub(super) fn refund(&mut self, amount: u64, Stamp(stamp): Stamp) {
        let index = self.entries.partition_point(|entry| entry.last.0 < stamp);
        let Some(entry) = self.entries.get_mut(index).filter(|entry| entry.first.0 <= stamp) else {
            return;
        };
        let amount = amount.min(entry.count);
        entry.count -= amount;
        self.total -= amount;
        if entry.count == 0 {
            self.entries.remove(index);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::SECOND;

    #[test]
    fn a_limit_of_a_million_keeps_a_short_log() {
        let mut log = SlidingLog::default();
        for step in 1..300_000 {
            log.take(1_000_000, 60 * SECOND, 1, SteadyTime::new(step * 500), Micros::ZERO);
            assert!(log.entries.len() <= SLICES as usize + 2);
        }
    }

    #[test]
    fn debt_cannot_grow_the_log_without_bound() {
        let mut log = SlidingLog::default();
        for step in 0..1000 {
            log.take(5, 60 * SECOND, 1, SteadyTime::new(step), Micros::ZERO);
        }
        assert_eq!(log.entries.len(), MAX_ENTRIES);
        assert_eq!(log.used(60 * SECOND, SteadyTime::new(1000)), 1000);
    }
}
