//! The algorithms. They do no I/O and read no clock: (state, limit, cost, now) gives a verdict.
//!
//! Times are whole microseconds and state is integers, so nothing drifts.

mod ban;
mod calendar;
mod sliding_window;
mod token_bucket;
mod window;

pub use ban::{Ban, BanOptions};
pub use calendar::{Calendar, Period};
use sliding_window::SlidingLog;
use token_bucket::TokenBucket;
pub use token_bucket::{Rate, greatest_common_divisor};
pub use window::Window;

/// A length of time, or a time since the Unix epoch.
pub type Micros = u64;

pub const SECOND: Micros = 1_000_000;

/// The largest count, capacity or cost. Sums of such numbers stay exact in a double.
pub const MAX_COUNT: u64 = 1_000_000_000_000;

/// Debt stops growing here, for the same reason.
const MAX_USED: u64 = 1000 * MAX_COUNT;

/// Longer waits are reported as this one: a hundred years.
pub const MAX_WAIT: Micros = 100 * 365 * 86_400 * SECOND;

/// One instant on two clocks. Only calendars follow the wall clock, which can be stepped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Moment {
    pub steady: Micros,
    pub wall: Micros,
}

impl Moment {
    /// A moment at which both clocks agree.
    pub const fn at(time: Micros) -> Self {
        Self { steady: time, wall: time }
    }
}

/// An algorithm with its numbers.
#[derive(Clone, Debug, PartialEq)]
pub enum Limit {
    TokenBucket { rate: Rate, capacity: u64 },
    SlidingWindow { limit: u64, window: Micros },
    FixedWindow { limit: u64, window: Micros },
    Quota { limit: u64, calendar: Calendar },
    Concurrency { limit: u64 },
}

/// What one key has used under one rule.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Bucket {
    #[default]
    Unused,
    Tokens(TokenBucket),
    Log(Box<SlidingLog>),
    Window(Window),
    Slots(u64),
    Ban(Ban),
}

/// Whether a cost fits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    #[default]
    Admit,
    /// It will fit after this long. For concurrency the time is only a hint.
    Wait(Micros),
    /// It is more than the bucket can hold.
    Never,
}

/// How much of a bucket is in use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// Whole units. Debt lifts this above the capacity.
    pub used: u64,
    /// The time until nothing is in use.
    pub reset: Micros,
}

impl Bucket {
    pub fn ban(&self) -> Ban {
        if let Self::Ban(ban) = self { *ban } else { Ban::default() }
    }
}

impl Verdict {
    /// Zero unless it says to wait.
    pub fn wait(self) -> Micros {
        if let Self::Wait(wait) = self { wait } else { 0 }
    }
}

impl Limit {
    pub fn algorithm(&self) -> &'static str {
        match self {
            Self::TokenBucket { .. } => "token_bucket",
            Self::SlidingWindow { .. } => "sliding_window",
            Self::FixedWindow { .. } => "fixed_window",
            Self::Quota { .. } => "quota",
            Self::Concurrency { .. } => "concurrency",
        }
    }

    /// The most that an unused bucket admits at once.
    pub fn capacity(&self) -> u64 {
        match *self {
            Self::TokenBucket { capacity, .. } => capacity,
            Self::SlidingWindow { limit, .. }
            | Self::FixedWindow { limit, .. }
            | Self::Quota { limit, .. }
            | Self::Concurrency { limit } => limit,
        }
    }

    /// The count that answers announce, and the time it applies to.
    pub fn announced(&self, now: Moment) -> (u64, Option<Micros>) {
        match self {
            Self::TokenBucket { rate, .. } => (rate.count(), Some(rate.period())),
            Self::SlidingWindow { limit, window } | Self::FixedWindow { limit, window } => {
                (*limit, Some(*window))
            }
            Self::Quota { limit, calendar } => {
                let period = calendar.period_at(now.wall);
                (*limit, Some(period.end - period.start))
            }
            Self::Concurrency { limit } => (*limit, None),
        }
    }

    /// The clock that this limit runs on.
    pub fn time(&self, now: Moment) -> Micros {
        if matches!(self, Self::Quota { .. }) { now.wall } else { now.steady }
    }

    #[inline(always)]
    pub fn verdict(&self, bucket: &Bucket, cost: u64, now: Moment) -> Verdict {
        let Some(room) = self.capacity().checked_sub(cost) else {
            return Verdict::Never;
        };
        match self.time_until_used_is(room, bucket, self.time(now)) {
            0 => Verdict::Admit,
            wait => Verdict::Wait(wait),
        }
    }

    #[inline]
    pub fn usage(&self, bucket: &Bucket, now: Moment) -> Usage {
        let now = self.time(now);
        let used = match (self, bucket) {
            (Self::TokenBucket { rate, .. }, Bucket::Tokens(tokens)) => tokens.used(rate, now),
            (Self::SlidingWindow { window, .. }, Bucket::Log(log)) => log.used(*window, now),
            (_, Bucket::Window(window)) => window.used(self.window_end(window), now),
            (_, Bucket::Slots(held)) => *held,
            _ => 0,
        };
        Usage { used, reset: self.time_until_used_is(0, bucket, now) }
    }

    /// Charges `cost`, into debt if need be, for a request that goes ahead after `delay`.
    /// Returns the stamp by which [`Limit::refund`] finds the charge again.
    pub fn take(&self, bucket: &mut Bucket, cost: u64, now: Moment, delay: Micros) -> Micros {
        let time = self.time(now);
        match (self, &mut *bucket) {
            (Self::TokenBucket { rate, .. }, Bucket::Tokens(tokens)) => {
                tokens.take(rate, cost, time)
            }
            (Self::SlidingWindow { limit, window }, Bucket::Log(log)) => {
                log.take(*limit, *window, cost, time, delay)
            }
            (Self::FixedWindow { .. } | Self::Quota { .. }, Bucket::Window(window)) => {
                window.take(self.window_end(window), cost, time, delay)
            }
            (Self::Concurrency { .. }, Bucket::Slots(held)) => {
                *held = add(*held, cost);
                time
            }
            _ => {
                *bucket = self.empty_bucket(time);
                self.take(bucket, cost, now, delay)
            }
        }
    }

    /// [`Limit::take`] and then [`Limit::usage`], which for a token bucket are one sum.
    #[inline(always)]
    pub fn admit(
        &self,
        bucket: &mut Bucket,
        cost: u64,
        now: Moment,
        delay: Micros,
    ) -> (Micros, Usage) {
        if let (Self::TokenBucket { rate, .. }, Bucket::Tokens(tokens)) = (self, &mut *bucket) {
            let full_at = tokens.take(rate, cost, now.steady);
            return (full_at, Usage { used: tokens.last_used(), reset: full_at - now.steady });
        }
        (self.take(bucket, cost, now, delay), self.usage(bucket, now))
    }

    /// Gives back part of the charge made at `stamp`, unless its window has passed.
    pub fn refund(&self, bucket: &mut Bucket, amount: u64, stamp: Micros, now: Moment) {
        match (self, bucket) {
            (Self::TokenBucket { rate, .. }, Bucket::Tokens(tokens)) => {
                tokens.refund(rate, amount, stamp, now.steady);
            }
            (_, Bucket::Log(log)) => log.refund(amount, stamp),
            (_, Bucket::Window(window)) => window.refund(amount, stamp),
            (_, Bucket::Slots(held)) => *held = held.saturating_sub(amount),
            _ => {}
        }
    }

    fn empty_bucket(&self, now: Micros) -> Bucket {
        match self {
            Self::TokenBucket { .. } => Bucket::Tokens(TokenBucket::new(0, now)),
            Self::SlidingWindow { .. } => Bucket::Log(Box::default()),
            Self::FixedWindow { .. } | Self::Quota { .. } => Bucket::Window(Window::new(0, now)),
            Self::Concurrency { .. } => Bucket::Slots(0),
        }
    }

    #[inline(always)]
    fn time_until_used_is(&self, most: u64, bucket: &Bucket, now: Micros) -> Micros {
        match (self, bucket) {
            (Self::TokenBucket { rate, .. }, Bucket::Tokens(tokens)) => {
                tokens.wait(rate, most, now)
            }
            (Self::SlidingWindow { window, .. }, Bucket::Log(log)) => log.wait(*window, most, now),
            (_, Bucket::Window(window)) => window.wait(self.window_end(window), most, now),
            (_, Bucket::Slots(held)) if *held > most => SECOND,
            _ => 0,
        }
    }

    fn window_end(&self, window: &Window) -> Micros {
        match self {
            Self::FixedWindow { window: length, .. } => window.opened() + length,
            Self::Quota { calendar, .. } => calendar.period_at(window.opened()).end,
            _ => 0,
        }
    }
}

/// Whole seconds, rounded up.
pub fn whole_seconds(time: Micros) -> u64 {
    time.div_ceil(SECOND)
}

fn add(used: u64, cost: u64) -> u64 {
    used.saturating_add(cost).min(MAX_USED)
}

#[cfg(test)]
mod tests;
