//! Counters that workers can bump without fighting over a cache line.

use std::cell::Cell;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::time::{SECOND, clock};

const STRIPES: usize = 32;

thread_local! {
    static STRIPE: Cell<usize> = const { Cell::new(0) };
    static OWNS_STRIPE: Cell<bool> = const { Cell::new(false) };
}

/// Gives the calling worker a copy of every [`Striped`] value, which is its own unless there are
/// very many workers. Other threads share the first.
pub fn set_stripe(worker: usize, workers: usize) {
    STRIPE.set((worker + 1) % STRIPES);
    OWNS_STRIPE.set(workers < STRIPES);
}

/// One `T` for each worker, made at its first use and added up when metrics are read.
#[derive(Default)]
pub struct Striped<T>(OnceLock<Box<[Stripe<T>; STRIPES]>>);

type Stripe<T> = OnceLock<Box<OwnCacheLine<T>>>;

#[derive(Default)]
#[repr(align(128))]
struct OwnCacheLine<T>(T);

impl<T: Default> Striped<T> {
    pub const fn new() -> Self {
        Self(OnceLock::new())
    }

    /// The calling thread's copy.
    #[inline]
    pub fn local(&self) -> &T {
        &self.0.get_or_init(Box::default)[STRIPE.get() % STRIPES].get_or_init(Box::default).0
    }

    /// Every copy that has been used.
    pub fn all(&self) -> impl Iterator<Item = &T> {
        let stripes = self.0.get().into_iter().flat_map(|stripes| stripes.iter());
        stripes.filter_map(OnceLock::get).map(|stripe| &stripe.0)
    }

    /// The total of one counter over all copies.
    pub fn sum(&self, counter: impl Fn(&T) -> &Counter) -> u64 {
        self.all().map(|stripe| counter(stripe).get()).sum()
    }
}

/// A count that only grows.
#[derive(Debug, Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub const fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    #[inline]
    pub fn increment(&self) {
        self.add(1);
    }

    #[inline]
    pub fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Relaxed);
    }

    /// For a counter in the caller's stripe. With no other writer, it needs no locked instruction.
    #[inline]
    pub(super) fn add_locally(&self, amount: u64) {
        match OWNS_STRIPE.get() {
            true => self.0.store(self.get().wrapping_add(amount), Relaxed),
            false => self.add(amount),
        }
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// Counts of values in billionths (nanoseconds, or parts of one), by the bound they fall under.
#[derive(Debug, Default)]
pub struct Histogram {
    pub(super) counts: [Counter; 16],
    pub(super) sum: Counter,
}

impl Histogram {
    /// Counts a value. A worker may call this only on a histogram in its own stripe.
    #[inline]
    pub fn observe(&self, bounds: &[u64], billionths: u64) {
        let index = bounds.iter().take_while(|bound| billionths > **bound).count();
        self.counts[index].add_locally(1);
        self.sum.add_locally(billionths);
    }
}

/// Lets a log line through at most once in ten seconds.
#[derive(Debug, Default)]
pub struct Throttle(AtomicU64);

impl Throttle {
    pub const fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    /// Whether to log now. If so, the next ten seconds are suppressed.
    pub fn allows(&self) -> bool {
        let now = clock::now().steady;
        let next = self.0.load(Relaxed);
        now.0 >= next
            && self.0.compare_exchange(next, (now + 10 * SECOND).0, Relaxed, Relaxed).is_ok()
    }
}
