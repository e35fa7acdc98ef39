//! The threads of the process.

mod housekeeping;
mod supervisor;
mod workers;

pub use supervisor::Server;
