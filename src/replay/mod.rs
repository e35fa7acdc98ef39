//! Runs access logs through a config's rules, to show what they would refuse and to suggest limits.
//!
//! It uses the server's own limiter, on the log's clock, and sends nothing anywhere.
//! A line goes one way: `input` -> `formats` -> `order` -> `engine` -> `tally` -> `report`.

mod coverage;
mod demand;
mod engine;
mod formats;
mod hosts;
pub mod input;
mod order;
mod record;
pub mod report;
mod settle;
mod suggest;
mod tally;

pub use coverage::{Coverage, Wanted};
pub use engine::Engine;
pub use formats::parse_line;
pub use hosts::HostFinder;
pub use order::Merge;
pub use record::Record;
