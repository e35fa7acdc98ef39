//! Stream adapters and timers.

mod coalesce;
mod cork;
mod early_response;
mod prefixed;
mod timer;

pub use coalesce::CoalescedTcp;
pub use cork::Corked;
pub use early_response::{EarlyResponseIo, Stream};
pub use prefixed::PrefixedIo;
pub use timer::{IdleTimer, Timer};
