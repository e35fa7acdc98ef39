//! A count that starts again when its window ends: fixed windows and calendar quotas.

use super::{Stamp, add};
use crate::time::{Micros, Time};

/// What one key has used in its current window.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C, packed(4))]
pub struct Window<Clock: Copy> {
    /// Delayed requests opened this window ahead of time, so newcomers wait behind them.
    queued: bool,
    used: u64,
    opened: Time<Clock>,
}

impl<Clock: Copy + Ord> Window<Clock> {
    /// A window with `used` charged already.
    pub fn new(used: u64, opened: Time<Clock>) -> Self {
        Self { used, opened, queued: false }
    }

    /// When the window's first charge was made.
    pub fn opened(&self) -> Time<Clock> {
        self.opened
    }

    /// What was charged, whether or not the window has ended.
    pub fn count(&self) -> u64 {
        self.used
    }

    pub(super) fn used(&self, end: Time<Clock>, now: Time<Clock>) -> u64 {
        if now < end { self.used } else { 0 }
    }

    /// The time until at most `most` is in use.
    pub(super) fn wait(&self, end: Time<Clock>, most: u64, now: Time<Clock>) -> Micros {
        if self.used(end, now) > most {
            end.since(now)
        } else if self.queued {
            self.opened.since(now)
        } else {
            Micros::ZERO
        }
    }

    pub(super) fn take(
        &mut self,
        end: Time<Clock>,
        cost: u64,
        now: Time<Clock>,
        delay: Micros,
    ) -> Stamp {
        if now + delay >= end {
            *self = Self { used: 0, opened: now + delay, queued: !delay.is_zero() };
        }
        self.used = add(self.used, cost);
        Stamp(self.opened.0)
    }

    pub(super) fn refund(&mut self, amount: u64, stamp: Stamp) {
        if stamp == Stamp(self.opened.0) {
            self.used = self.used.saturating_sub(amount);
        }
    }
}
