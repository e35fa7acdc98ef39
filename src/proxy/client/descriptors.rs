//! Shares out the process's descriptors.
//!
//! Each client may need one for itself and one for its upstream. An HTTP/2 client may want
//! hundreds more, and gets them only from a share that is set aside for that. Idle connections have no
//! share: they use what is left over, and are closed when it is needed.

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
static UPSTREAM_SOCKETS: AtomicUsize = AtomicUsize::new(0);
static EXTRA_SOCKETS: AtomicUsize = AtomicUsize::new(0);

/// The most client connections, unless `max_connections` says otherwise.
pub fn default_max_connections() -> usize {
    *USABLE / 8 * 3
}

/// Counts one socket to an upstream, for as long as it is open.
pub struct Descriptor(());

/// A place in the share for extra requests: those whose client's connection has others in flight.
pub struct ExtraShare(());

impl Descriptor {
    pub fn new() -> Self {
        UPSTREAM_SOCKETS.fetch_add(1, Relaxed);
        Self(())
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        UPSTREAM_SOCKETS.fetch_sub(1, Relaxed);
    }
}

impl ExtraShare {
    /// `None` if the share is used up.
    #[inline]
    pub fn take() -> Option<Self> {
        let one_more = |count| (count < *USABLE / 4).then_some(count + 1);
        EXTRA_SOCKETS.fetch_update(Relaxed, Relaxed, one_more).ok().map(|_| Self(()))
    }
}

impl Drop for ExtraShare {
    fn drop(&mut self) {
        EXTRA_SOCKETS.fetch_sub(1, Relaxed);
    }
}

/// Whether upstream sockets have reached into the descriptors that clients may need.
pub fn are_scarce() -> bool {
    UPSTREAM_SOCKETS.load(Relaxed) > *USABLE - default_max_connections()
}

/// Whether it is we who have run out of something, through no fault of an upstream's.
pub fn is_own_shortage(error: &io::Error) -> bool {
    matches!(
        Errno::from_io_error(error),
        Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM | Errno::NOBUFS)
    )
}
