//! Which page holds a key, even while the entries are being moved to another number of pages.
//!
//! A move takes one page at a time from one layout to the other, in the order of their numbers. A
//! key is in the new layout if its old page has been moved, so a request waits for one page at most.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::sync::{Mutex, OnceLock, PoisonError};

use dashmap::DashMap;
use dashmap::mapref::one::RefMut;

use super::page::Page;
use crate::store::KeyHash;
use crate::time::SteadyTime;

const SHARDS: usize = 64;

type Map = DashMap<u32, Page, foldhash::fast::FixedState>;

/// A registry's pages. Only those that have been used exist.
pub(super) struct Pages {
    layouts: [Layout; 2],
    /// The moves completed in the high half, and the pages moved since then in the low half.
    progress: AtomicU64,
    /// Held to move a page, and to keep all pages where they are. Requests never take it.
    moving: Mutex<()>,
    pub first_use: SteadyTime,
}

#[derive(Default)]
struct Layout {
    count: AtomicU32,
    map: OnceLock<Map>,
}

impl Layout {
    #[inline(always)]
    fn number(&self, key: KeyHash) -> u32 {
        ((u64::from(key.0[2]) * u64::from(self.count.load(SeqCst))) >> 32) as u32
    }

    #[inline(always)]
    fn map(&self) -> &Map {
        self.map.get_or_init(|| DashMap::with_hasher_and_shard_amount(Default::default(), SHARDS))
    }

    #[inline(always)]
    fn lock(&self, number: u32) -> RefMut<'_, u32, Page> {
        let map = self.map();
        map.get_mut(&number).unwrap_or_else(|| map.entry(number).or_default())
    }
}

impl Pages {
    pub fn new(count: u32, first_use: SteadyTime) -> Self {
        let layouts = [Layout { count: count.into(), ..Layout::default() }, Layout::default()];
        Self { layouts, progress: 0.into(), moving: Mutex::default(), first_use }
    }

    /// Locks the page that holds the key, or would.
    #[inline(always)]
    pub fn lock(&self, key: KeyHash) -> RefMut<'_, u32, Page> {
        loop {
            let progress = self.progress.load(SeqCst);
            let (old, new, moved) = self.at(progress);
            let layout = if moved > 0 && old.number(key) < moved { new } else { old };
            let page = layout.lock(layout.number(key));
            if self.progress.load(SeqCst) == progress {
                return page;
            }
        }
    }

    /// Locks a page, if it exists and is free. The caller may hold another. `turn` wraps around.
    pub fn try_lock(&self, turn: u32) -> Option<RefMut<'_, u32, Page>> {
        let (layout, ..) = self.at(self.progress.load(SeqCst));
        layout.map().try_get_mut(&turn.checked_rem(layout.count.load(SeqCst))?).try_unwrap()
    }

    /// How many pages the keys are spread over, or `None` during a move.
    pub fn count(&self) -> Option<u32> {
        let (layout, _, moved) = self.at(self.progress.load(SeqCst));
        (moved == 0).then(|| layout.count.load(SeqCst))
    }

    /// Moves one page on the way to `count` pages, after finishing any move that has begun. False
    /// if there is nothing left to move.
    pub fn move_one(&self, count: u32) -> bool {
        let _moving = self.moving.lock().unwrap_or_else(PoisonError::into_inner);
        let progress = self.progress.load(SeqCst);
        let (old, new, moved) = self.at(progress);
        let old_count = old.count.load(SeqCst);
        if moved == 0 {
            if old_count == count {
                return false;
            }
            new.count.store(count, SeqCst);
        }
        let mut page = old.lock(moved);
        // Entries that come in order would crowd into the start of a page that is still growing.
        let mut entries: Vec<_> = std::mem::take(&mut *page).into_entries().collect();
        entries.sort_unstable_by_key(|entry| entry.key.0[2]);
        for entry in entries {
            new.lock(new.number(entry.key)).insert(entry);
        }
        let is_last = moved + 1 == old_count;
        self.progress
            .store(if is_last { progress | u64::from(u32::MAX) } else { progress } + 1, SeqCst);
        true
    }

    /// Locks each `wanted` page in turn for `visit`, removes it if it is then empty, and calls
    /// `pause` with no lock held. A move at the same time can make it miss or repeat entries.
    pub fn visit(
        &self,
        wanted: impl Fn(&Page) -> bool,
        mut visit: impl FnMut(&mut Page),
        pause: &mut impl FnMut(),
    ) {
        for map in self.layouts.iter().filter_map(|layout| layout.map.get()) {
            let pages = map.iter().filter(|page| page.is_empty() || wanted(page));
            for number in pages.map(|page| *page.key()).collect::<Vec<_>>() {
                map.remove_if_mut(&number, |_, page| {
                    visit(page);
                    page.is_empty()
                });
                pause();
            }
        }
    }

    /// Visits every entry's page exactly once.
    pub fn visit_all(&self, visit: impl FnMut(&mut Page)) {
        let _moving = self.moving.lock().unwrap_or_else(PoisonError::into_inner);
        self.visit(|_| true, visit, &mut || {});
    }

    /// The old layout, the new one, and how many of the old one's pages have been moved.
    #[inline(always)]
    fn at(&self, progress: u64) -> (&Layout, &Layout, u32) {
        let old = (progress >> 32) as usize % 2;
        (&self.layouts[old], &self.layouts[1 - old], progress as u32)
    }
}
