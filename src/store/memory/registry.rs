//! One rule's buckets, shared by all workers.
//!
//! A registry is bounded by `max_buckets`. When it is full, a new key is refused or evicts another.

use std::cmp::Reverse;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};

use dashmap::DashMap;

use super::entry::{Entry, Lifetime};
use super::guard::Guard;
use super::journal::Journal;
use super::page::Page;
use crate::limit::{Bucket, Limit, Usage};
use crate::store::KeyHash;
use crate::telemetry::RuleStats;
use crate::time::{Micros, Moment, SteadyTime};

/// The average size of a page in a full registry.
const PAGE_FILL: usize = 380;
const SHARDS: usize = 64;
/// The page count while entries are being moved to other pages.
const REPAGING: usize = 0;

/// How many buckets a registry keeps, and for how long.
#[derive(Clone, Debug, PartialEq)]
pub struct Retention {
    pub max_buckets: usize,
    /// Make room for a new key, rather than refuse it.
    pub evict: bool,
    /// The idle time before a bucket is dropped.
    pub ttl: Micros,
    /// Drop an idle bucket even if it has not refilled.
    pub ttl_is_strict: bool,
    /// The rule's slowest limit, by which eviction judges what a bucket still has in use.
    pub slowest: Limit,
}

/// A rule's view of its buckets. A reload can hand the same buckets to a new view.
#[derive(Clone)]
pub struct Registry {
    table: Arc<Table>,
    pub(super) retention: Retention,
    /// Where evictions are counted.
    stats: Option<Arc<RuleStats>>,
}

#[derive(Default)]
struct Table {
    lock_order: u64,
    page_count: AtomicUsize,
    len: AtomicUsize,
    /// Made at the first request, so that a rule with no traffic costs next to nothing.
    pages: OnceLock<Pages>,
    /// Made at the first change after `is_journaled` is set.
    journal: OnceLock<Journal>,
    is_journaled: AtomicBool,
}

struct Pages {
    map: DashMap<u32, Page, foldhash::fast::FixedState>,
    first_use: SteadyTime,
}

impl Registry {
    /// An empty registry, which allocates its pages at first use.
    pub fn new(retention: Retention, stats: Option<Arc<RuleStats>>) -> Self {
        static CREATED: AtomicU64 = AtomicU64::new(0);
        let lock_order = CREATED.fetch_add(1, Relaxed);
        let page_count = pages_for(retention.max_buckets).into();
        let table = Table { lock_order, page_count, ..Table::default() };
        Self { table: Arc::new(table), retention, stats }
    }

    /// The same buckets under new numbers.
    pub fn continued(&self, retention: Retention, now: Moment) -> Self {
        let registry = Self { retention, ..self.clone() };
        if registry.max_buckets() != self.max_buckets() {
            registry.repage(now);
        }
        let (old, new) = (&self.retention, &registry.retention);
        if old.slowest != new.slowest || old.ttl != new.ttl {
            registry.extend_lifetimes(now);
        }
        registry
    }

    /// How many buckets exist now.
    pub fn bucket_count(&self) -> usize {
        self.table.len.load(Relaxed)
    }

    /// How many may exist.
    pub fn max_buckets(&self) -> usize {
        self.retention.max_buckets
    }

    /// Drops expired buckets, locking one page at a time and calling `pause` between them.
    pub fn sweep(&self, now: Moment, pause: &mut impl FnMut()) {
        let Some(pages) = self.table.pages.get().filter(|_| self.bucket_count() > 0) else {
            return;
        };
        let age = now.steady.since(pages.first_use);
        let due = pages.map.iter().filter(|page| page.is_empty() || page.is_due(age));
        let numbers: Vec<u32> = due.map(|page| *page.key()).collect();
        for number in numbers {
            pages.map.remove_if_mut(&number, |_, page| {
                let expired = page.sweep(age);
                if expired > 0 {
                    self.table.len.fetch_sub(expired, Relaxed);
                    self.note_evictions(expired);
                }
                page.is_empty()
            });
            pause();
        }
    }

    /// Several registries must be locked in this order, so that no two requests can deadlock.
    pub(super) fn lock_order(&self) -> u64 {
        self.table.lock_order
    }

    /// Locks a key's bucket.
    #[inline(always)]
    pub(super) fn lock(&self, key: KeyHash, now: Moment) -> Guard<'_> {
        let pages = self.table.pages.get_or_init(|| {
            let map = DashMap::with_hasher_and_shard_amount(Default::default(), SHARDS);
            Pages { map, first_use: now.steady }
        });
        let page = loop {
            let page_count = self.table.page_count.load(SeqCst);
            if page_count != REPAGING {
                let number = page_number(key, page_count);
                let existing = pages.map.get_mut(&number);
                let page = existing.unwrap_or_else(|| pages.map.entry(number).or_default());
                if self.table.page_count.load(SeqCst) == page_count {
                    break page;
                }
            }
            std::thread::yield_now();
        };
        Guard::new(self, page, key, now.steady.since(pages.first_use))
    }

    /// The sum of `measure` over all buckets.
    pub fn total(&self, measure: impl Fn(&Bucket) -> u64) -> u64 {
        let pages = self.table.pages.get().into_iter().flat_map(|pages| pages.map.iter());
        pages.map(|page| page.entries().map(|entry| measure(&entry.bucket)).sum::<u64>()).sum()
    }

    /// Every key that has a bucket.
    pub fn keys(&self) -> Vec<KeyHash> {
        let pages = self.table.pages.get().into_iter().flat_map(|pages| pages.map.iter());
        pages.flat_map(|page| page.entries().map(|entry| entry.key).collect::<Vec<_>>()).collect()
    }

    /// Shows `read` a bucket and how long until it expires, and changes nothing.
    pub fn read<T>(&self, key: KeyHash, now: Moment, read: impl FnOnce(&Bucket, Micros) -> T) -> T {
        let guard = self.lock(key, now);
        read(guard.bucket(), guard.time_left())
    }

    /// Puts a bucket in place for `time_left`, where 0 removes it. False if there is no room.
    pub fn restore(&self, key: KeyHash, bucket: Bucket, time_left: Micros, now: Moment) -> bool {
        let mut guard = self.lock(key, now);
        let has_place = guard.reserve_place(now);
        guard.update(|place| {
            *place = bucket;
            time_left
        });
        has_place
    }

    /// Whether changes are being recorded for the state file.
    pub fn has_journal(&self) -> bool {
        self.table.is_journaled.load(Relaxed)
    }

    /// Starts recording which keys change.
    pub fn start_journal(&self) {
        self.table.is_journaled.store(true, Relaxed);
    }

    /// The keys changed since the last call, or `None` if there were too many to list.
    pub fn take_changes(&self) -> Option<Vec<KeyHash>> {
        self.table.journal.get().map_or(Some(Vec::new()), Journal::take)
    }

    /// Records a change in the journal, if there is one.
    #[inline(always)]
    pub(super) fn note_change(&self, key: KeyHash) {
        if self.has_journal() {
            self.table.journal.get_or_init(Journal::default).note(key);
        }
    }

    /// Counts evictions in the rule's metrics.
    pub(super) fn note_evictions(&self, count: usize) {
        self.stats.iter().for_each(|stats| stats.evictions.add(count as u64));
    }

    /// The count of buckets, including places that guards have reserved.
    pub(super) fn length(&self) -> &AtomicUsize {
        &self.table.len
    }

    /// Postpones expiry after a reload, since a bucket may take longer to refill under new numbers.
    fn extend_lifetimes(&self, now: Moment) {
        let Some(pages) = self.table.pages.get() else { return };
        let Retention { slowest, ttl, ttl_is_strict, .. } = &self.retention;
        let age = now.steady.since(pages.first_use);
        let longest = if *ttl_is_strict { *ttl } else { Micros::MAX };
        for mut page in pages.map.iter_mut() {
            for entry in page.entries_mut().filter(|entry| !entry.lifetime.is_over(age)) {
                let expiry = age + slowest.usage(&entry.bucket, now).reset.min(longest);
                let needed = Lifetime::new(expiry, entry.lifetime.refused());
                if needed > entry.lifetime {
                    entry.lifetime = needed;
                    self.note_change(entry.key);
                }
            }
        }
    }

    /// Fits the pages, and under `evict` the entries, to `max_buckets`. Requests wait meanwhile.
    fn repage(&self, now: Moment) {
        let Table { page_count, len, pages, .. } = &*self.table;
        page_count.store(REPAGING, SeqCst);
        let mut entries = Vec::new();
        for mut page in pages.get().into_iter().flat_map(|pages| pages.map.iter_mut()) {
            entries.extend(std::mem::take(&mut *page).into_entries());
        }
        if self.retention.evict && entries.len() > self.max_buckets() {
            entries.sort_by_cached_key(|entry| self.eviction_rank(entry, now).map(Reverse));
            let pinned = entries.partition_point(|entry| self.eviction_rank(entry, now).is_none());
            let excess = entries.drain(self.max_buckets().max(pinned)..);
            let evicted = excess.map(|entry| self.note_change(entry.key)).count();
            len.fetch_sub(evicted, Relaxed);
            self.note_evictions(evicted);
        }
        let count = pages_for(self.max_buckets().max(entries.len()));
        if let Some(Pages { map, .. }) = pages.get() {
            let mut lists = foldhash::HashMap::<u32, Vec<Entry>>::default();
            for entry in entries {
                lists.entry(page_number(entry.key, count)).or_default().push(entry);
            }
            for (number, list) in lists {
                map.insert(number, list.into());
            }
        }
        page_count.store(count, SeqCst);
    }

    /// The lowest rank is evicted first. Among equals that is the newest, so that a flood of
    /// one-request keys evicts only its own. `None` for slots in use and running bans, which stay.
    pub(super) fn eviction_rank(
        &self,
        entry: &Entry,
        now: Moment,
    ) -> Option<(bool, u64, Reverse<Micros>)> {
        if matches!(entry.bucket, Bucket::Slots(_)) || entry.bucket.ban().until > now.steady {
            return None;
        }
        let Usage { used, reset } = self.retention.slowest.usage(&entry.bucket, now);
        Some((used > 0 && entry.lifetime.refused(), used, Reverse(reset)))
    }
}

fn pages_for(buckets: usize) -> usize {
    buckets.div_ceil(PAGE_FILL).max(1)
}

#[inline]
fn page_number(key: KeyHash, page_count: usize) -> u32 {
    ((u64::from(key.0[2]) * page_count as u64) >> 32) as u32
}
