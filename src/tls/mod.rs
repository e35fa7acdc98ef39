//! TLS towards clients and towards upstreams.

mod client;
mod provider;
mod server;

pub use client::{Trust, is_in_date};
pub use provider::crypto;
pub use server::{ClientCa, Handshake, HostTls};
