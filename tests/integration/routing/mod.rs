//! Hosts, locations and rewrites.

mod hosts;
mod locations;
mod rewrites;
