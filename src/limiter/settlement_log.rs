//! How a request's charges were settled, kept for its line in the access log.

use std::sync::{Mutex, PoisonError};

use crate::time::SteadyTime;

/// It closes when the last pass that writes to it is gone.
#[derive(Default)]
pub(super) struct SettlementLog(Mutex<Contents>);

#[derive(Clone, Copy)]
pub(super) struct Settlement {
    /// The first rule of its name.
    pub rule: usize,
    pub owed: u64,
    pub at: SteadyTime,
    pub has_response: bool,
}

#[derive(Default)]
struct Contents {
    settlements: Vec<Settlement>,
    reader: Option<Reader>,
}

type Reader = Box<dyn FnOnce(&[Settlement]) + Send>;

impl SettlementLog {
    pub fn note(&self, settled: Settlement) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).settlements.push(settled);
    }

    pub fn on_close(&self, reader: impl FnOnce(&[Settlement]) + Send + 'static) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).reader = Some(Box::new(reader));
    }
}

impl Drop for Contents {
    fn drop(&mut self) {
        if let Some(reader) = self.reader.take() {
            reader(&self.settlements);
        }
    }
}
