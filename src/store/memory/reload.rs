//! Fits a registry's buckets to the numbers of a reload, a page at a time.

use std::sync::atomic::Ordering::Relaxed;

use super::entry::Lifetime;
use super::page::Page;
use super::pages::Pages;
use super::{Registry, Retention};
use crate::time::{Micros, Moment};

/// The average size of a page in a full registry.
pub(super) const PAGE_FILL: usize = 380;
/// So few pages would overflow under a raised `max_buckets` before the sweeper came to them.
const FEW_PAGES: u32 = 32;

impl Retention {
    /// All that the number of pages depends on, as a number that is never 0.
    pub(super) fn size(&self) -> usize {
        self.max_buckets * 2 + usize::from(self.evict)
    }
}

impl Registry {
    /// The same buckets under new numbers. [`Registry::sweep`] fits them to `max_buckets`.
    pub fn continued(&self, retention: Retention, now: Moment) -> Self {
        let registry = Self { retention, ..self.clone() };
        let (old, new) = (&self.retention, &registry.retention);
        if old.size() != new.size() {
            self.table.wanted_size.store(new.size(), Relaxed);
            self.table.fitted_size.store(0, Relaxed);
            self.table.refused_at.store(0, Relaxed);
        }
        let Some(pages) = self.table.pages.get() else { return registry };
        let count = pages_for(new.max_buckets);
        if pages.count().is_some_and(|present| present < count && present <= FEW_PAGES) {
            while pages.move_one(count) {}
        }
        if old.slowest != new.slowest || old.ttl != new.ttl {
            registry.correct_lifetimes(pages, old.ttl > new.ttl, now);
        }
        registry
    }

    /// Whether the pages suit this view's `max_buckets`.
    pub(super) fn is_fitted(&self) -> bool {
        self.table.fitted_size.load(Relaxed) == self.retention.size()
    }

    /// Whether a reload is still on its way to fewer pages.
    pub(super) fn has_too_many_pages(&self) -> bool {
        let count = self.table.pages.get().and_then(Pages::count);
        !self.is_fitted() && count.is_none_or(|count| count > pages_for(self.max_buckets()))
    }

    /// Fits the pages, and under `evict` the entries, to `max_buckets`.
    pub(super) fn fit(&self, pages: &Pages, now: Moment, pause: &mut impl FnMut()) {
        if self.is_fitted() {
            return;
        }
        // New keys come meanwhile, a few for each page, so each round leaves less to the next.
        let mut has_changed = true;
        while has_changed {
            has_changed = self.evict_excess(pages, now, pause);
            let count = pages_for(self.max_buckets().max(self.bucket_count()));
            while self.is_latest() && pages.move_one(count) {
                has_changed = self.retention.evict;
                pause();
            }
        }
        if self.is_latest() {
            self.table.fitted_size.store(self.retention.size(), Relaxed);
        }
    }

    /// False once a later reload has asked for another size.
    fn is_latest(&self) -> bool {
        self.table.wanted_size.load(Relaxed) == self.retention.size()
    }

    fn excess(&self) -> usize {
        let evicts = self.retention.evict && self.is_latest();
        if evicts { self.bucket_count().saturating_sub(self.max_buckets()) } else { 0 }
    }

    /// Evicts the lowest-ranked of all the buckets, down to `max_buckets`. False if it evicted none.
    fn evict_excess(&self, pages: &Pages, now: Moment, pause: &mut impl FnMut()) -> bool {
        if self.excess() == 0 {
            return false;
        }
        let rank = |entry: &_| self.eviction_rank(entry, now);
        let mut ranks = Vec::with_capacity(self.bucket_count());
        pages.visit(|_| true, |page| ranks.extend(page.entries().filter_map(rank)), pause);
        let Some(last) = self.excess().min(ranks.len()).checked_sub(1) else { return false };
        let mut compared = 0;
        let (lower, &mut highest, _) = ranks.select_nth_unstable_by(last, |a, b| {
            compared += 1;
            if compared % (16 * PAGE_FILL) == 0 {
                pause();
            }
            a.cmp(b)
        });
        let mut ties = 1 + lower.iter().filter(|rank| **rank == highest).count();
        let mut has_evicted = false;
        let evict = |page: &mut Page| {
            let mut excess = self.excess();
            let evicted = page.remove_where(|entry| {
                let Some(rank) = rank(entry).filter(|_| excess > 0) else { return false };
                let goes = rank < highest || rank == highest && ties > 0;
                if goes {
                    ties -= usize::from(rank == highest);
                    excess -= 1;
                    self.note_change(entry.key);
                }
                goes
            });
            self.note_removed(evicted);
            has_evicted |= evicted > 0;
        };
        pages.visit(|_| true, evict, pause);
        has_evicted
    }

    /// Postpones expiry, since a bucket may take longer to refill under new numbers. After a
    /// longer `ttl` it also brings expiry forward, or no bucket would seem idle for that long.
    fn correct_lifetimes(&self, pages: &Pages, had_longer_ttl: bool, now: Moment) {
        let Retention { slowest, ttl, ttl_is_strict, .. } = &self.retention;
        let age = now.steady.since(pages.first_use);
        let longest = if *ttl_is_strict { *ttl } else { Micros::MAX };
        pages.visit_all(|page| {
            page.change_lifetimes(|entry| {
                if entry.lifetime.is_over(age) {
                    return entry.lifetime;
                }
                let after = |time| Lifetime::new(age + time, entry.lifetime.refused());
                let needed = after(slowest.usage(&entry.bucket, now).reset.min(longest));
                let refill =
                    had_longer_ttl.then(|| self.retention.time_to_refill(&entry.bucket, now));
                let enough = refill.flatten().map(|refill| after(refill.max(*ttl)));
                let lifetime = entry.lifetime.min(enough.unwrap_or(Lifetime::LONGEST)).max(needed);
                if lifetime != entry.lifetime {
                    self.note_change(entry.key);
                }
                lifetime
            });
        });
    }
}

pub(super) fn pages_for(buckets: usize) -> u32 {
    buckets.div_ceil(PAGE_FILL).max(1) as u32
}
