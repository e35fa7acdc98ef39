//! The HTTP client that talks to upstreams.

mod descriptors;
mod dial;
mod driver;
mod pool;

pub use descriptors::{Descriptor, default_max_connections, is_own_shortage};
pub use dial::{Dialled, dial, within};
pub use pool::{Lease, MAX_BUFFER, Need, close_idle_links};
