//! How a store outside the process has been doing.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;

use super::counters::Histogram;
use super::stats::CHECK_BOUNDS;
use super::{Counter, Exposition};

/// The health and timings of Redis or the state file.
#[derive(Default)]
pub struct StoreStats {
    last_error: ArcSwapOption<String>,
    pub errors: Counter,
    duration: Histogram,
}

impl StoreStats {
    /// Records the duration of an operation that succeeded.
    pub fn took(&self, time: Duration) {
        self.duration.observe(&CHECK_BOUNDS, time.as_nanos() as u64);
    }

    /// Marks the store as down, and says whether it was up until now.
    pub fn failed(&self, cause: &dyn Display) -> bool {
        self.errors.increment();
        self.last_error.swap(Some(cause.to_string().into())).is_none()
    }

    /// Marks the store as up, and says whether it was down until now.
    pub fn recovered(&self) -> bool {
        self.last_error.load().is_some() && self.last_error.swap(None).is_some()
    }

    /// Why it is down, if it is.
    pub fn last_error(&self) -> Option<Arc<String>> {
        self.last_error.load_full()
    }

    /// Adds this store's metrics to a scrape.
    pub fn expose(&self, store: &str, out: &mut Exposition) {
        let labels = [("store", store)];
        let is_up = self.last_error().is_none();
        out.gauge("tidegate_store_up", "1 while the store works.", &labels, is_up.into());
        let help = "Operations that failed or timed out.";
        out.counter("tidegate_store_errors_total", help, &labels, self.errors.get());
        let help = "The time of one operation on the store.";
        let parts = [&self.duration];
        out.histogram("tidegate_store_duration_seconds", help, &labels, &CHECK_BOUNDS, parts);
    }
}
