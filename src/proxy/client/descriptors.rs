//! Shares out the process's descriptors.
//!
//! Each client may need one for itself and one for its upstream. An HTTP/2 client may want
//! hundreds more, and gets them only from a share that is set aside for that.

use std::cell::Cell;
use std::io;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};

/// Less a few for logs, stores and the admin listener.
static USABLE: LazyLock<usize> = LazyLock::new(|| {
    let limit = getrlimit(Resource::Nofile).current.map_or(usize::MAX, |limit| limit as usize);
    limit - (limit / 4).min(256)
});
static EXTRA_SOCKETS: AtomicUsize = AtomicUsize::new(0);

pub fn default_max_connections() -> usize {
    *USABLE / 8 * 3
}

/// An upstream socket, which counts against the share if an extra request used it last.
///
/// A request is extra if its client's connection has others in flight.
pub struct Descriptor {
    is_extra: Cell<bool>,
}

impl Descriptor {
    pub fn take(is_extra: bool) -> Option<Self> {
        let descriptor = Self { is_extra: Cell::new(false) };
        descriptor.lend(is_extra).then_some(descriptor)
    }

    /// Whether a request may have it.
    #[inline]
    pub fn lend(&self, is_extra: bool) -> bool {
        if is_extra == self.is_extra.get() {
            return true;
        }
        let change = |count: usize| match is_extra {
            true => (count < *USABLE / 4).then_some(count + 1),
            false => Some(count - 1),
        };
        let changed = EXTRA_SOCKETS.fetch_update(Relaxed, Relaxed, change).is_ok();
        self.is_extra.set(is_extra && changed);
        changed
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        self.lend(false);
    }
}

/// Whether it is we who have run out of something, through no fault of an upstream's.
pub fn is_own_shortage(error: &io::Error) -> bool {
    matches!(
        Errno::from_io_error(error),
        Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM | Errno::NOBUFS)
    )
}
