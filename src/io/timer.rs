//! Deadlines that cost next to nothing until they are waited for.

use std::cell::RefCell;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::{Instant, Sleep};

const MAX_FREE_TIMERS: usize = 1024;

thread_local! {
    /// Moving a registered timer to a later time is one atomic write, so timers are reused.
    static FREE: RefCell<Vec<Pin<Box<Sleep>>>> = const { RefCell::new(Vec::new()) };
}

/// A deadline whose registration is made at its first poll, and reused afterwards.
#[derive(Default)]
pub struct Timer(Option<Pin<Box<Sleep>>>);

impl Timer {
    /// If so, it will wake the task that last polled it.
    #[inline]
    pub fn is_running(&self) -> bool {
        self.0.as_ref().is_some_and(|sleep| !sleep.is_elapsed())
    }

    pub fn poll_until(&mut self, deadline: Instant, cx: &mut Context<'_>) -> Poll<()> {
        let sleep = self.0.get_or_insert_with(|| {
            let free = FREE.with_borrow_mut(Vec::pop);
            free.unwrap_or_else(|| Box::pin(tokio::time::sleep_until(deadline)))
        });
        if sleep.deadline() != deadline {
            sleep.as_mut().reset(deadline);
        }
        // Out of budget, it would not register, and `is_running` would be no promise.
        std::pin::pin!(tokio::task::coop::unconstrained(sleep.as_mut())).poll(cx)
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        let Some(sleep) = self.0.take() else { return };
        // The list is gone already when a thread ends.
        let _ = FREE.try_with(|free| {
            let mut free = free.borrow_mut();
            if free.len() < MAX_FREE_TIMERS {
                free.push(sleep);
            }
        });
    }
}

/// Measures how long something has made no progress.
#[derive(Default)]
pub struct IdleTimer {
    timer: Timer,
    since: Option<Instant>,
}

impl IdleTimer {
    pub fn progress(&mut self) {
        self.since = None;
    }

    /// Counts the idle time from `time`, if that is later than its start.
    pub fn progress_at(&mut self, time: Instant) {
        self.since = self.since.map(|since| since.max(time));
    }

    /// Call while waiting. Ready once `limit` has passed with no progress.
    pub fn poll_exceeds(&mut self, limit: Duration, cx: &mut Context<'_>) -> Poll<()> {
        let since = *self.since.get_or_insert_with(Instant::now);
        self.timer.poll_until(since + limit, cx)
    }
}
