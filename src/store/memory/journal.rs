//! Which of a registry's keys have changed since the state file last looked.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use dashmap::DashSet;

use crate::store::KeyHash;

/// If the disk falls this far behind, the list is given up and everything is written again.
const MAX_KEYS: usize = 1_000_000;

/// The set of changed keys.
#[derive(Default)]
pub(super) struct Journal {
    keys: DashSet<KeyHash, foldhash::fast::FixedState>,
    count: AtomicUsize,
    overflowed: AtomicBool,
}

impl Journal {
    /// Records that a key's bucket has changed.
    pub fn note(&self, key: KeyHash) {
        if self.count.load(Relaxed) >= MAX_KEYS {
            self.overflowed.store(true, Relaxed);
        } else if self.keys.insert(key) {
            self.count.fetch_add(1, Relaxed);
        }
    }

    /// Empties the set and returns it. `None` if it overflowed.
    pub fn take(&self) -> Option<Vec<KeyHash>> {
        let mut keys = Vec::new();
        if self.count.swap(0, Relaxed) > 0 {
            self.keys.retain(|key| {
                keys.push(*key);
                false
            });
            self.keys.shrink_to_fit();
        }
        (!self.overflowed.swap(false, Relaxed)).then_some(keys)
    }
}
