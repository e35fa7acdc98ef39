//! When each delayed request may go.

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

pub struct Waiter {
    at: AtomicU64,
    moved: Notify,
}

impl DelayQueue {
    pub fn join(&self, key: KeyHash, at: SteadyTime) -> Arc<Waiter> {
        let turn = Arc::new(Waiter { at: at.0.into(), moved: Notify::new() });
        self.turns().entry(key).or_default().push(turn.clone());
        turn
    }

    /// Those behind move up by `freed`. Otherwise a newcomer would get the refunded token at the
    /// time of one of theirs, and a client could line up a burst of any size by leaving.
    pub fn leave(&self, key: KeyHash, turn: &Arc<Waiter>, freed: Micros) {
        let mut turns = self.turns();
        let Some(others) = turns.get_mut(&key) else { return };
        others.retain(|other| !Arc::ptr_eq(other, turn));
        for other in others.iter().filter(|other| !freed.is_zero() && other.at() > turn.at()) {
            other.at.store(other.at().0.saturating_sub(freed.0), Relaxed);
            other.moved.notify_one();
        }
        if others.is_empty() {
            turns.remove(&key);
        }
    }

    fn turns(&self) -> MutexGuard<'_, HashMap<KeyHash, Vec<Arc<Waiter>>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Waiter {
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
        let turns = [(key, 10), (key, 20), (key, 30), (other, 30)]
            .map(|(key, at)| queue.join(key, SteadyTime::new(at)));
        queue.leave(key, &turns[1], Micros(10));
        assert_eq!([0, 2, 3].map(|index| turns[index].at().0), [10, 20, 30]);
    }
}
