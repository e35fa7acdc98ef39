//! Stream adapters and timers.

mod coalesce;
mod cork;
mod early_response;
mod timer;

pub use coalesce::Gathering;
pub use cork::Corked;
pub use early_response::{Forgiving, Stream};
pub use timer::{Silence, Timer};
