//! The queue of delayed requests.
//!
//! A rule with `delay` charges a request at once and makes it wait until its tokens are due. The
//! queue exists so that requests move up when tokens ahead of theirs are refunded. Otherwise a
//! newcomer would be scheduled at the same time as one of them, and a client could line up a burst
//! of any size by joining and leaving.
//!
//! Only a key's first request is told its new time. The next learns its own when that time has come,
//! so a refund takes the same work however many wait.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::Notify;

use crate::store::KeyHash;
use crate::time::{Micros, SteadyTime, clock};

/// The requests that wait under one rule, which `max_waiting` bounds.
#[derive(Default)]
pub struct DelayQueue(Mutex<HashMap<KeyHash, Line>>);

/// The requests of one key, by their numbers.
#[derive(Default)]
struct Line {
    places: BTreeMap<u64, Place>,
    /// The sum of the places' shifts.
    total_shift: u128,
    last_number: u64,
    /// Requests whose time has come, but which another rule or key still holds. They have no place.
    overdue: usize,
}

/// A request's time is `base`, less the shifts of its own place and of those before it.
struct Place {
    waiter: Arc<Waiter>,
    base: u128,
    shift: u128,
}

/// One delayed request.
pub struct Waiter {
    number: u64,
    at: AtomicU64,
    moved: Notify,
}

impl DelayQueue {
    /// Adds a request that may proceed at `at`.
    pub fn join(&self, key: KeyHash, at: SteadyTime) -> Arc<Waiter> {
        let mut lines = self.lines();
        let Line { places, total_shift, last_number, .. } = lines.entry(key).or_default();
        *last_number += 1;
        let number = *last_number;
        let waiter = Arc::new(Waiter { number, at: at.0.into(), moved: Notify::new() });
        let base = u128::from(at.0) + *total_shift;
        places.insert(number, Place { waiter: waiter.clone(), base, shift: 0 });
        waiter
    }

    /// Moves the key's requests earlier by `freed`, the refill time of a refund. With a `leaver`,
    /// it removes that request and moves only those behind it.
    pub fn move_up(&self, key: KeyHash, leaver: Option<&Waiter>, freed: Micros) {
        let mut lines = self.lines();
        let Some(line) = lines.get_mut(&key) else { return };
        let had_place = line.move_up(leaver.map_or(0, |leaver| leaver.number), freed);
        line.overdue -= usize::from(leaver.is_some() && !had_place);
        if line.places.is_empty() && line.overdue == 0 {
            lines.remove(&key);
        }
    }

    /// Sleeps until the request's time, and then lets the next one be first.
    pub async fn wait(&self, key: KeyHash, waiter: &Waiter) {
        waiter.wait().await;
        if let Some(line) = self.lines().get_mut(&key) {
            line.overdue += usize::from(line.move_up(waiter.number, Micros::ZERO));
        }
    }

    /// How many of the key's requests are waiting.
    pub fn count(&self, key: KeyHash) -> usize {
        self.lines().get(&key).map_or(0, |line| line.places.len() + line.overdue)
    }

    fn lines(&self) -> MutexGuard<'_, HashMap<KeyHash, Line>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Line {
    /// Removes the place with this number, and moves those behind it. False if there is none.
    fn move_up(&mut self, number: u64, freed: Micros) -> bool {
        let removed = self.places.remove(&number);
        let handed_on = removed.as_ref().map_or(0, |place| place.shift);
        self.total_shift -= handed_on;
        if let Some((_, next)) = self.places.range_mut(number..).next() {
            next.shift += handed_on + u128::from(freed.0);
            self.total_shift += handed_on + u128::from(freed.0);
        }
        if let Some((_, Place { waiter, base, shift })) = self.places.first_key_value() {
            let at = base.saturating_sub(*shift) as u64;
            if waiter.at.fetch_min(at, Relaxed) > at {
                waiter.moved.notify_one();
            }
        }
        removed.is_some()
    }
}

impl Waiter {
    /// Sleeps until the request may proceed, which can become earlier meanwhile.
    async fn wait(&self) {
        while let left = Duration::from(self.at().since(clock::now().steady))
            && !left.is_zero()
            && tokio::time::timeout(left, self.moved.notified()).await.is_ok()
        {}
    }

    /// When it may proceed. This can be too late while others of its key are ahead of it.
    pub fn at(&self) -> SteadyTime {
        SteadyTime::new(self.at.load(Relaxed))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    proptest! {
        #![proptest_config(seeded(200))]

        #[test]
        fn the_first_request_has_the_time_that_moving_each_one_would_give(
            steps in prop::collection::vec((0..4u8, 0..8usize, 0..10u64), 1..80),
        ) {
            let (queue, mut model) = (DelayQueue::default(), Vec::<(Arc<Waiter>, u64)>::new());
            let stranger = queue.join(KeyHash::from_bytes([1; 12]), SteadyTime::new(5000));
            for (step, index, time) in steps {
                if step < 2 {
                    let at = model.last().map_or(1000, |(_, at)| at + time);
                    model.push((queue.join(KeyHash::default(), SteadyTime::new(at)), at));
                    continue;
                }
                let leaver = (step == 2 && index < model.len()).then(|| model.remove(index).0);
                queue.move_up(KeyHash::default(), leaver.as_deref(), Micros(time));
                let behind = model.iter_mut().skip(if leaver.is_some() { index } else { 0 });
                behind.for_each(|(_, at)| *at -= time);
                prop_assert_eq!(queue.count(KeyHash::default()), model.len());
                prop_assert!(model.first().is_none_or(|(waiter, at)| waiter.at().0 == *at));
            }
            prop_assert_eq!(stranger.at().0, 5000);
        }
    }

    #[test]
    fn a_leaver_wakes_only_the_next_request() {
        let queue = DelayQueue::default();
        let waiters =
            [10, 20, 30, 40].map(|at| queue.join(KeyHash::default(), SteadyTime::new(at)));
        queue.move_up(KeyHash::default(), Some(&waiters[0]), Micros(10));
        assert_eq!([1, 2, 3].map(|index| waiters[index].at().0), [10, 30, 40]);
    }
}
