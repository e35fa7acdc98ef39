//! The queue of delayed requests.
//!
//! A rule with `delay` charges a request at once and makes it wait until its tokens are due. The
//! queue exists so that the requests behind can move up when one leaves early.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::Notify;

use crate::store::KeyHash;
use crate::time::{Micros, SteadyTime, clock};

/// The requests that wait under one rule, which `max_waiting` bounds.
#[derive(Default)]
pub struct DelayQueue(Mutex<HashMap<KeyHash, Vec<Arc<Waiter>>>>);

/// One delayed request, and the time at which it may proceed.
pub struct Waiter {
    at: AtomicU64,
    moved: Notify,
}

impl DelayQueue {
    /// Adds a request that may proceed at `at`.
    pub fn join(&self, key: KeyHash, at: SteadyTime) -> Arc<Waiter> {
        let waiter = Arc::new(Waiter { at: at.0.into(), moved: Notify::new() });
        self.waiters().entry(key).or_default().push(waiter.clone());
        waiter
    }

    /// Removes a request, and moves those behind it earlier by `freed`, the refill time of its
    /// refund. Otherwise a newcomer would be scheduled at the same time as one of them, and a
    /// client could line up a burst of any size by joining and leaving.
    pub fn leave(&self, key: KeyHash, waiter: &Arc<Waiter>, freed: Micros) {
        let mut waiters = self.waiters();
        let Some(others) = waiters.get_mut(&key) else { return };
        others.retain(|other| !Arc::ptr_eq(other, waiter));
        for other in others.iter().filter(|other| !freed.is_zero() && other.at() > waiter.at()) {
            other.at.store(other.at().0.saturating_sub(freed.0), Relaxed);
            other.moved.notify_one();
        }
        if others.is_empty() {
            waiters.remove(&key);
        }
    }

    /// How many of the key's requests are waiting.
    pub fn count(&self, key: KeyHash) -> usize {
        self.waiters().get(&key).map_or(0, Vec::len)
    }

    fn waiters(&self) -> MutexGuard<'_, HashMap<KeyHash, Vec<Arc<Waiter>>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Waiter {
    /// Sleeps until the request may proceed, which can become earlier meanwhile.
    pub async fn wait(&self) {
        let left = || Duration::from(self.at().since(clock::now().steady));
        while tokio::time::timeout(left(), self.moved.notified()).await.is_ok() {}
    }

    fn at(&self) -> SteadyTime {
        SteadyTime::new(self.at.load(Relaxed))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_later_requests_of_the_same_key_move_up() {
        let (queue, [key, other]) =
            (DelayQueue::default(), [1, 2].map(|byte| KeyHash::from_bytes([byte; 12])));
        let waiters = [(key, 10), (key, 20), (key, 30), (other, 30)]
            .map(|(key, at)| queue.join(key, SteadyTime::new(at)));
        queue.leave(key, &waiters[1], Micros(10));
        assert_eq!([0, 2, 3].map(|index| waiters[index].at().0), [10, 20, 30]);
    }
}
