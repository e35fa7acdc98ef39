//! Exclusive access to one key's bucket, whether or not it exists yet.

use std::sync::atomic::Ordering::Relaxed;

use dashmap::mapref::one::RefMut;

use super::entry::{Entry, Lifetime};
use super::page::Page;
use super::{Registry, Retention};
use crate::limit::Bucket;
use crate::store::KeyHash;
use crate::time::{Micros, Moment};

/// A lock on the page that a key belongs to.
pub(super) struct Guard<'a> {
    registry: &'a Registry,
    page: RefMut<'a, u32, Page>,
    key: KeyHash,
    place: Place,
    /// The time since the registry's first use.
    age: Micros,
}

#[derive(Clone, Copy)]
enum Place {
    At(usize),
    Absent,
    /// Absent, and counted in the registry's length already.
    Reserved,
    /// Absent, and to take the place of the entry at this index.
    Replacing(usize),
}

impl<'a> Guard<'a> {
    /// Finds the key in its page. An expired bucket reads as unused.
    #[inline(always)]
    pub fn new(
        registry: &'a Registry,
        mut page: RefMut<'a, u32, Page>,
        key: KeyHash,
        age: Micros,
    ) -> Self {
        let place = page.find(key).map_or(Place::Absent, Place::At);
        if let Place::At(at) = place
            && page.entry(at).lifetime.is_over(age)
        {
            *page.bucket_mut(at) = Bucket::Unused;
        }
        Self { registry, page, key, place, age }
    }

    /// The key's bucket, which is unused if the key is new.
    #[inline(always)]
    pub fn bucket(&self) -> &Bucket {
        match self.place {
            Place::At(at) => &self.page.entry(at).bucket,
            _ => &Bucket::Unused,
        }
    }

    /// How long until the bucket expires, if it is left alone.
    pub fn time_left(&self) -> Micros {
        match self.place {
            Place::At(at) => self.page.entry(at).lifetime.left(self.age),
            _ => Micros::ZERO,
        }
    }

    /// Makes sure that [`Guard::update`] will have a place for the bucket. Nothing is evicted
    /// before then, because another rule may yet refuse the request.
    #[inline]
    pub fn reserve_place(&mut self, now: Moment) -> bool {
        if matches!(self.place, Place::Absent) {
            self.place = self.find_place(now);
        }
        !matches!(self.place, Place::Absent)
    }

    /// Changes the bucket. `change` returns the time until it has refilled, and 0 removes it.
    #[inline(always)]
    pub fn update(&mut self, change: impl FnOnce(&mut Bucket) -> Micros) {
        match self.place {
            Place::Absent => return,
            Place::At(at) => match change(self.page.bucket_mut(at)) {
                Micros::ZERO => {
                    self.page.remove(at);
                    self.place = Place::Reserved;
                }
                reset => {
                    let lifetime = self.lifetime(self.bucket(), reset, false);
                    self.page.set_lifetime(at, lifetime);
                }
            },
            Place::Reserved | Place::Replacing(_) => {
                let mut bucket = Bucket::Unused;
                match change(&mut bucket) {
                    Micros::ZERO => return,
                    reset => self.insert(bucket, reset),
                }
            }
        }
        self.registry.note_change(self.key);
    }

    /// Notes a refusal: the key is not idle, and is the last that eviction should free.
    pub fn mark_refused(&mut self, reset: Micros) {
        if let Place::At(at) = self.place {
            let lifetime = self.lifetime(self.bucket(), reset, true);
            self.page.set_lifetime(at, lifetime);
        }
    }

    #[inline(never)]
    fn insert(&mut self, bucket: Bucket, reset: Micros) {
        if let Place::Replacing(evicted) = self.place {
            self.registry.note_change(self.page.entry(evicted).key);
            self.registry.note_evictions(1);
            self.page.remove(evicted);
        }
        let lifetime = self.lifetime(&bucket, reset, false);
        self.place = Place::At(self.page.insert(Entry { key: self.key, lifetime, bucket }));
    }

    #[inline]
    fn lifetime(&self, bucket: &Bucket, reset: Micros, refused: bool) -> Lifetime {
        let Retention { ttl, ttl_is_strict, .. } = self.registry.retention;
        let keep_for = match bucket {
            Bucket::Slots(_) => Micros::MAX,
            _ if ttl_is_strict => ttl,
            _ => ttl.max(reset),
        };
        Lifetime::new(Micros(self.age.0.saturating_add(keep_for.0)), refused)
    }

    fn find_place(&mut self, now: Moment) -> Place {
        let Retention { max_buckets, evict, .. } = self.registry.retention;
        let one_more = |len| (len < max_buckets).then_some(len + 1);
        let registry = self.registry;
        let reserve = |page: &Page| {
            page.has_room() && registry.length().fetch_update(Relaxed, Relaxed, one_more).is_ok()
        };
        if reserve(&self.page)
            || registry.make_room(&mut self.page, self.age, now) && reserve(&self.page)
        {
            return Place::Reserved;
        }
        // The few buckets that a reload has left in this page are the ones most worth keeping.
        if evict && self.page.has_few() && registry.has_too_many_pages() {
            self.registry.length().fetch_add(1, Relaxed);
            return Place::Reserved;
        }
        let is_barely_used = |(refused, used, _): &(bool, u64, _)| !refused && *used <= 1;
        let evicted = evict.then(|| {
            self.page.pick_eviction(|entry| self.registry.eviction_rank(entry, now), is_barely_used)
        });
        evicted.flatten().map(Place::Replacing).unwrap_or_else(|| {
            registry.note_refusal(now);
            Place::Absent
        })
    }
}

impl Drop for Guard<'_> {
    #[inline]
    fn drop(&mut self) {
        if matches!(self.place, Place::Reserved) {
            self.registry.length().fetch_sub(1, Relaxed);
        }
    }
}
