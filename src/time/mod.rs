//! Time in whole microseconds: lengths of time, and points on the steady and the wall clock.
//!
//! The three are different types, so that mixing them up does not compile. Buckets run on the
//! steady clock, which nobody can step. Only calendars, logs and the state file use the wall clock.

pub mod clock;

use std::marker::PhantomData;
use std::ops::{Add, Mul};
use std::time::Duration;

/// A length of time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Micros(pub u64);

/// One second, as in `90 * SECOND`.
pub const SECOND: Micros = Micros::from_secs(1);

/// A point in time on one clock, in microseconds since the Unix epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time<Clock>(pub u64, PhantomData<Clock>);

/// The clock that starts at the wall clock's time and is never stepped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Steady;

/// The system's clock, or Redis's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Wall;

pub type SteadyTime = Time<Steady>;
pub type WallTime = Time<Wall>;

/// One instant on both clocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Moment {
    pub steady: SteadyTime,
    pub wall: WallTime,
}

impl Micros {
    pub const ZERO: Self = Self(0);
    pub const MAX: Self = Self(u64::MAX);

    pub const fn from_secs(seconds: u64) -> Self {
        Self(seconds.saturating_mul(1_000_000))
    }

    /// Whole seconds, rounded up.
    pub fn whole_seconds(self) -> u64 {
        self.0.div_ceil(SECOND.0)
    }

    pub fn is_zero(self) -> bool {
        self.0 == 0
    }

    pub fn saturating_sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl<Clock> Time<Clock> {
    pub const fn new(micros: u64) -> Self {
        Self(micros, PhantomData)
    }

    /// Zero if `earlier` is in fact later.
    pub fn since(self, earlier: Self) -> Micros {
        Micros(self.0.saturating_sub(earlier.0))
    }
}

impl Moment {
    /// A moment at which both clocks agree, for logs and tests that bring their own time.
    pub const fn at<Clock: Copy>(time: Time<Clock>) -> Self {
        Self { steady: Time::new(time.0), wall: Time::new(time.0) }
    }
}

impl Add for Micros {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0 + other.0)
    }
}

impl Mul<Micros> for u64 {
    type Output = Micros;

    fn mul(self, time: Micros) -> Micros {
        Micros(self * time.0)
    }
}

impl<Clock> Add<Micros> for Time<Clock> {
    type Output = Self;

    fn add(self, length: Micros) -> Self {
        Self::new(self.0 + length.0)
    }
}

impl From<Micros> for Duration {
    fn from(length: Micros) -> Self {
        Self::from_micros(length.0)
    }
}
