//! What a full registry does before it refuses or evicts: it drops the buckets that are *spare*.
//!
//! A spare bucket is idle and has refilled, so its key loses and gains nothing. Each page knows when
//! it may next have one, so a flood of new keys does not search it again and again.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use super::entry::{Entry, Lifetime};
use super::page::Page;
use super::registry::Table;
use super::{Registry, Retention};
use crate::limit::{Bucket, Limit};
use crate::store::KeyHash;
use crate::time::{Micros, Moment, SECOND};

/// How long a spare bucket has been idle, at least.
const IDLE: Micros = Micros::from_secs(5);
/// The least time between two searches of one page.
const SEARCH_GAP: Micros = SECOND;
/// How long a refusal is reported after there is room again, so that the report does not flap.
const REPORTED_FOR: Micros = Micros::from_secs(5);
/// How many pages one new key may try besides its own.
const TRIES: usize = 4;

/// The new keys' search for spare buckets, which goes round the pages.
#[derive(Default)]
pub(super) struct Search {
    turn: AtomicU32,
    /// Pages in a row that had none. After a whole round of them, the search pauses.
    misses: AtomicU32,
    paused_until: AtomicU64,
}

/// Keeps a key's bucket from being spare, since a reservation's final cost will need its place.
pub struct Hold {
    table: Arc<Table>,
    key: KeyHash,
}

impl Drop for Hold {
    fn drop(&mut self) {
        if let Some(holds) = self.table.holds.get() {
            holds.remove_if_mut(&self.key, |_, count| {
                *count -= 1;
                *count == 0
            });
        }
    }
}

impl Retention {
    /// How long a key that made one request keeps its place in a full registry.
    pub fn wait_for_room(&self) -> Micros {
        let refill = match self.slowest {
            _ if self.spare_under.is_none() => return self.ttl,
            Limit::TokenBucket { rate, .. } => rate.time_for(1),
            Limit::SlidingWindow { window, .. } | Limit::FixedWindow { window, .. } => window,
            Limit::Quota { .. } => return self.ttl,
            Limit::Concurrency { .. } => Micros::ZERO,
        };
        (refill.max(IDLE) + 2 * SEARCH_GAP).min(self.ttl)
    }

    /// The time until the bucket has refilled on every plan. `None` if it can never be spare.
    pub(super) fn time_to_refill(&self, bucket: &Bucket, now: Moment) -> Option<Micros> {
        let limits = self.spare_under.as_ref().filter(|_| !matches!(bucket, Bucket::Slots(_)))?;
        limits.iter().map(|limit| limit.usage(bucket, now).reset).max()
    }
}

impl Registry {
    /// Marks the key as having a reservation, for as long as the result lives.
    pub fn hold(&self, key: KeyHash) -> Hold {
        *self.table.holds.get_or_init(Default::default).entry(key).or_default() += 1;
        Hold { table: self.table.clone(), key }
    }

    /// Whether it has just refused a new key, or has refused one and would refuse the next.
    pub fn refuses_new_keys(&self, now: Moment) -> bool {
        let refused_at = self.table.refused_at.load(Relaxed);
        refused_at > 0
            && (now.steady.0 < refused_at + REPORTED_FOR.0
                || self.is_full() && !self.retention.evict)
    }

    pub(super) fn note_refusal(&self, now: Moment) {
        // A write for each refusal would have the workers take the cache line from each other.
        if now.steady.0 >= self.table.refused_at.load(Relaxed) + SECOND.0 {
            self.table.refused_at.store(now.steady.0, Relaxed);
        }
    }

    pub(super) fn is_full(&self) -> bool {
        self.bucket_count() >= self.max_buckets()
    }

    /// Whether [`Registry::drop_spare`] would search the page.
    #[inline]
    pub(super) fn may_have_spare(&self, page: &Page, age: Micros) -> bool {
        page.next_search.is_over(age) && self.retention.spare_under.is_some()
    }

    /// Drops the spare buckets of one of the next few pages, or else of the new key's `own`.
    pub(super) fn make_room(&self, own: &mut Page, age: Micros, now: Moment) -> bool {
        let Search { turn, misses, paused_until } = &self.table.search;
        let searches = self.retention.spare_under.is_some() && age.0 >= paused_until.load(Relaxed);
        if let Some(pages) = self.table.pages.get().filter(|_| searches) {
            for _ in 0..TRIES {
                let page = pages.try_lock(turn.fetch_add(1, Relaxed));
                if page.is_some_and(|mut page| self.drop_spare(&mut page, age, now)) {
                    misses.store(0, Relaxed);
                    return true;
                }
                if misses.fetch_add(1, Relaxed) >= pages.count().unwrap_or(0) {
                    misses.store(0, Relaxed);
                    paused_until.store((age + SEARCH_GAP).0, Relaxed);
                    break;
                }
            }
        }
        self.drop_spare(own, age, now)
    }

    /// Drops the page's spare buckets, and says whether it had any.
    pub(super) fn drop_spare(&self, page: &mut Page, age: Micros, now: Moment) -> bool {
        if !self.may_have_spare(page, age) {
            return false;
        }
        // No bucket that is used from now on is spare before this, so decisions need not update it.
        let mut soonest = IDLE;
        let dropped = page.remove_where(|entry| match self.time_until_spare(entry, age, now) {
            Some(Micros::ZERO) => {
                self.note_change(entry.key);
                true
            }
            wait => {
                soonest = soonest.min(wait.unwrap_or(IDLE));
                false
            }
        });
        page.next_search = Lifetime::new(age + soonest.max(SEARCH_GAP), false);
        self.note_removed(dropped);
        dropped > 0
    }

    /// A lower bound, or `None` if time alone will not make it spare.
    fn time_until_spare(&self, entry: &Entry, age: Micros, now: Moment) -> Option<Micros> {
        // An entry expires `ttl` after its last use, or later if it has not refilled by then.
        let until_idle = (entry.lifetime.left(age) + IDLE).saturating_sub(self.retention.ttl);
        if !until_idle.is_zero() {
            return Some(until_idle);
        }
        let is_held = || self.table.holds.get().is_some_and(|it| it.contains_key(&entry.key));
        let refill = self.retention.time_to_refill(&entry.bucket, now)?;
        (!refill.is_zero() || !is_held()).then_some(refill)
    }
}
