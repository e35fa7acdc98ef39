//! A few hundred buckets: the unit in which a registry grows, is swept and evicts.
//!
//! Entries lie in the order of their hashes, each at the place that its hash points to, its *home*,
//! or as soon after as there is room. So a search misses the cache once, found or not, and a page
//! can have any size, where a table that doubles would often be half empty.

use std::mem::{replace, take};

use super::chunks::Chunks;
use super::entry::{Entry, Lifetime};
use crate::limit::Bucket;
use crate::store::KeyHash;
use crate::time::Micros;

/// How many entries one eviction compares, at least and at most. A small page's are all compared.
const FEW: usize = 8;
const MANY: usize = 32;
const SMALL_PAGE: u32 = 100;
/// How full a page is at most after a resize, and how full it may get, in percent.
const FRESH_LOAD: usize = 76;
const MAX_LOAD: usize = 82;
const MAX_ENTRIES: u32 = 1 << 16;

/// A hash table with ordered linear probing.
#[derive(Default)]
pub(super) struct Page {
    places: Chunks<Entry>,
    /// The first so many places are homes. The others take what overflows.
    homes: u32,
    len: u32,
    /// No entry expires before this, so most sweeps skip the page.
    shortest: Lifetime,
    eviction_cursor: u32,
    /// When a full registry may next search the page for spare buckets.
    pub next_search: Lifetime,
}

impl Page {
    #[inline]
    pub fn find(&self, key: KeyHash) -> Option<usize> {
        self.search(key).ok()
    }

    #[inline]
    pub fn entry(&self, at: usize) -> &Entry {
        &self.places[at]
    }

    #[inline]
    pub fn bucket_mut(&mut self, at: usize) -> &mut Bucket {
        &mut self.places[at].bucket
    }

    #[inline]
    pub fn set_lifetime(&mut self, at: usize, lifetime: Lifetime) {
        self.places[at].lifetime = lifetime;
        // A needless write would take the cache line from a thread that uses the next page.
        if lifetime < self.shortest {
            self.shortest = lifetime;
        }
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.places.iter().filter(|entry| !entry.is_vacant())
    }

    pub fn change_lifetimes(&mut self, mut lifetime: impl FnMut(&Entry) -> Lifetime) {
        for entry in self.places.iter_mut().filter(|entry| !entry.is_vacant()) {
            entry.lifetime = lifetime(entry);
            self.shortest = self.shortest.min(entry.lifetime);
        }
    }

    pub fn into_entries(self) -> impl Iterator<Item = Entry> {
        self.places.into_iter().filter(|entry| !entry.is_vacant())
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Whether it has too few entries for an eviction to choose well.
    pub fn has_few(&self) -> bool {
        (self.len as usize) < FEW
    }

    pub fn has_room(&self) -> bool {
        self.len < MAX_ENTRIES
    }

    /// The page must not have the entry's key. Other entries may move.
    pub fn insert(&mut self, entry: Entry) -> usize {
        let key = entry.key;
        self.shortest =
            if self.is_empty() { entry.lifetime } else { self.shortest.min(entry.lifetime) };
        self.len += 1;
        let (Ok(first) | Err(first)) = self.search(key);
        let (mut at, mut displaced) = (first, entry);
        while let Some(place) = self.places.get_mut(at).filter(|_| !displaced.is_vacant()) {
            displaced = replace(place, displaced);
            at += 1;
        }
        if displaced.is_vacant() && self.len as usize * 100 <= self.homes as usize * MAX_LOAD {
            return first;
        }
        self.resize(displaced);
        let (Ok(at) | Err(at)) = self.search(key);
        at
    }

    /// Other entries may move.
    pub fn remove(&mut self, mut at: usize) {
        self.len -= 1;
        self.places[at] = Entry::default();
        while self
            .places
            .get(at + 1)
            .is_some_and(|next| !next.is_vacant() && self.home(next.key) <= at)
        {
            self.places[at] = take(&mut self.places[at + 1]);
            at += 1;
        }
    }

    /// Picks the entry to evict: the lowest-ranked of the next few, or of more until one
    /// `is_good_enough`. Entries with no rank are never chosen.
    pub fn pick_eviction<R: Ord>(
        &mut self,
        rank: impl Fn(&Entry) -> Option<R>,
        is_good_enough: impl Fn(&R) -> bool,
    ) -> Option<usize> {
        let count = self.places.len();
        let start = (self.eviction_cursor as usize).checked_rem(count)?;
        let (few, many) = if self.len <= SMALL_PAGE { (count, count) } else { (FEW, MANY) };
        let occupied = (start..count).chain(0..start).filter(|at| !self.places[*at].is_vacant());
        let mut lowest: Option<(R, usize)> = None;
        for (seen, at) in (1..=many).zip(occupied) {
            self.eviction_cursor = at as u32 + 1;
            if let Some(rank) = rank(&self.places[at])
                && lowest.as_ref().is_none_or(|(other, _)| rank < *other)
            {
                lowest = Some((rank, at));
            }
            if seen >= few && lowest.as_ref().is_some_and(|(rank, _)| is_good_enough(rank)) {
                break;
            }
        }
        lowest.map(|(_, at)| at)
    }

    /// Whether a sweep might find something expired.
    pub fn is_due(&self, age: Micros) -> bool {
        self.shortest.is_over(age)
    }

    /// Removes what has expired, and says how many entries that was.
    pub fn sweep(&mut self, age: Micros) -> usize {
        self.remove_where(|entry| entry.lifetime.is_over(age))
    }

    /// Says how many entries it removed. Other entries may move.
    pub fn remove_where(&mut self, mut goes: impl FnMut(&Entry) -> bool) -> usize {
        let before = self.len;
        self.shortest = Lifetime::LONGEST;
        // From the end, since a removal moves only what follows it.
        for at in (0..self.places.len()).rev() {
            match &self.places[at] {
                entry if entry.is_vacant() => {}
                entry if goes(entry) => self.remove(at),
                entry => self.shortest = self.shortest.min(entry.lifetime),
            }
        }
        if self.len < self.homes / 5 {
            self.resize(Entry::default());
        }
        (before - self.len) as usize
    }

    /// Where the key is, or else where it belongs.
    #[inline]
    fn search(&self, key: KeyHash) -> Result<usize, usize> {
        let mut at = self.home(key);
        while let Some(entry) = self.places.get(at).filter(|entry| !entry.is_vacant()) {
            if entry.key == key {
                return Ok(at);
            } else if order(entry.key) > order(key) {
                break;
            }
            at += 1;
        }
        Err(at)
    }

    #[inline]
    fn home(&self, key: KeyHash) -> usize {
        ((u64::from(order(key)) * u64::from(self.homes)) >> 32) as usize
    }

    /// `last` follows all the other entries, unless it is vacant.
    fn resize(&mut self, last: Entry) {
        let mut entries = Vec::with_capacity(self.len as usize);
        let all = take(&mut self.places).into_iter().chain([last]);
        entries.extend(all.filter(|entry| !entry.is_vacant()));
        self.lay_out(entries);
    }

    fn lay_out(&mut self, in_order: Vec<Entry>) {
        self.len = in_order.len() as u32;
        let overflow = (in_order.len() / 8).min(8);
        let size = Chunks::<Entry>::fitting((in_order.len() * 100).div_ceil(FRESH_LOAD) + overflow);
        self.homes = (size - overflow) as u32;
        let end = in_order.iter().fold(0, |free, entry| self.home(entry.key).max(free) + 1);
        self.places = Chunks::new(end.max(size));
        let mut free = 0;
        for entry in in_order {
            let at = self.home(entry.key).max(free);
            self.places[at] = entry;
            free = at + 1;
        }
    }
}

/// The hash's third word has chosen the page. A state file is read in the order of the first, which
/// would crowd each entry into the start of a page that is still growing.
#[inline]
fn order(key: KeyHash) -> u32 {
    key.0[1]
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;
    use crate::time::SECOND;

    proptest! {
        #![proptest_config(seeded(60))]

        /// The masks put the entries in few homes, or near the end, so that they crowd and overflow.
        #[test]
        fn a_page_holds_what_a_map_holds(
            mask in prop_oneof![Just(0), Just(0x1fff_ffff), Just(0xe000_0000), Just(u32::MAX)],
            steps in prop::collection::vec((0..40u8, 0..150u32, 0..100u64), 1..400),
        ) {
            let key_of = |number: u32| KeyHash([number, number.wrapping_mul(0x9e37_79b9) | mask, 0]);
            let (mut page, mut model) = (Page::default(), BTreeMap::new());
            for (action, number, seconds) in steps {
                let (key, lifetime) = (key_of(number), Lifetime::new(seconds * SECOND, false));
                match (action, page.find(key)) {
                    (0, _) => {
                        let before = model.len();
                        model.retain(|_, own: &mut Lifetime| !own.is_over(seconds * SECOND));
                        prop_assert!(page.is_due(seconds * SECOND) || model.len() == before);
                        prop_assert_eq!(page.sweep(seconds * SECOND), before - model.len());
                    }
                    (1..20, Some(at)) => {
                        page.remove(at);
                        model.remove(&key);
                    }
                    (_, Some(at)) => {
                        page.set_lifetime(at, lifetime);
                        model.insert(key, lifetime);
                    }
                    (_, None) => {
                        let at = page.insert(Entry { key, lifetime, bucket: Bucket::Unused });
                        prop_assert_eq!(page.entry(at).key, key);
                        model.insert(key, lifetime);
                    }
                }
                prop_assert_eq!(page.entries().count(), model.len());
                prop_assert_eq!(page.pick_eviction(|_| Some(()), |()| true).is_some(), !model.is_empty());
            }
            for key in (0..150).map(key_of) {
                let found = page.find(key).map(|at| page.entry(at).lifetime);
                prop_assert_eq!(found, model.get(&key).copied());
            }
        }
    }
}
