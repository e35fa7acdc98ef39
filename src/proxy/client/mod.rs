//! The HTTP client that talks to upstreams: dialling, and the connection pool.

mod descriptors;
mod dial;
mod driver;
mod pool;

pub use descriptors::{Descriptor, default_max_connections, is_own_shortage};
pub use dial::{Dialed, dial, within};
pub use pool::{Checkout, MAX_BUFFER, Need, close_idle_connections};
