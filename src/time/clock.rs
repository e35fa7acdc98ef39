//! The time that buckets run on.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{Instant, SystemTime};

use super::{Moment, Time};

/// The steady clock starts at the wall clock's time, and then ignores it.
static START: LazyLock<(Instant, u64)> = LazyLock::new(|| (Instant::now(), wall_clock()));
static WALL_AHEAD_BY: AtomicI64 = AtomicI64::new(0);

/// The time on both clocks.
pub fn now() -> Moment {
    moment(Instant::now())
}

/// Both clocks for the price of one reading.
#[inline]
pub fn moment(instant: Instant) -> Moment {
    let (started, wall_at_start) = *START;
    let steady = wall_at_start + instant.saturating_duration_since(started).as_micros() as u64;
    let wall = steady.saturating_add_signed(WALL_AHEAD_BY.load(Relaxed));
    Moment { steady: Time::new(steady), wall: Time::new(wall) }
}

/// Notices a wall clock that has been stepped. Called a few times a second.
pub fn follow_wall_clock() {
    let ahead_by = wall_clock() as i64 - now().steady.0 as i64;
    // The two readings are never simultaneous, and that jitter is no step.
    if ahead_by.abs_diff(WALL_AHEAD_BY.load(Relaxed)) > 10_000 {
        WALL_AHEAD_BY.store(ahead_by, Relaxed);
    }
}

fn wall_clock() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_micros() as u64)
}
