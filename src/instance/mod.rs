//! What the admin listener can see of the running process, and ask of it.

mod generation;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use arc_swap::{ArcSwap, ArcSwapOption};
use serde_json::{Value, json};
use tokio::sync::{mpsc, oneshot};

pub use generation::Generation;

pub struct Instance {
    pub generation: ArcSwap<Generation>,
    pub started: Instant,
    /// Open client connections, for each worker.
    pub connections: Box<[AtomicUsize]>,
    pub draining: AtomicBool,
    pub last_reload: ArcSwapOption<Reload>,
    reload_requests: mpsc::Sender<ReloadRequest>,
}

/// Where to send the outcome.
pub type ReloadRequest = oneshot::Sender<Arc<Reload>>;

/// How a reload went.
pub struct Reload {
    pub time: jiff::Timestamp,
    pub errors: Vec<String>,
    pub warnings: Vec<String>,
}

impl Instance {
    pub fn new(
        generation: Generation,
        workers: usize,
        reload_requests: mpsc::Sender<ReloadRequest>,
    ) -> Self {
        Self {
            generation: ArcSwap::new(Arc::new(generation)),
            started: Instant::now(),
            connections: (0..workers).map(|_| AtomicUsize::new(0)).collect(),
            draining: AtomicBool::new(false),
            last_reload: ArcSwapOption::empty(),
            reload_requests,
        }
    }

    pub fn open_connections(&self) -> usize {
        self.connections.iter().map(|count| count.load(Relaxed)).sum()
    }

    /// `None` if the process is stopping.
    pub(super) async fn reload(&self) -> Option<Arc<Reload>> {
        let (request, outcome) = oneshot::channel();
        self.reload_requests.send(request).await.ok()?;
        outcome.await.ok()
    }
}

impl Reload {
    pub(super) fn to_json(&self) -> Value {
        json!({ "time": format!("{:.0}", self.time), "ok": self.errors.is_empty(), "errors": self.errors, "warnings": self.warnings })
    }
}
