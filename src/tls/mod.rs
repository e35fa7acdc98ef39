//! TLS towards clients and towards upstreams.

mod client;
mod server;

pub use client::{Trust, crypto, is_in_date};
pub use server::{ClientCa, Handshake, HostTls};
