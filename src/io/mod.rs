//! Stream adapters and timers that both the client's and the upstream's side use.
//!
//! Each saves system calls or works around hyper. None knows about HTTP messages.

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
