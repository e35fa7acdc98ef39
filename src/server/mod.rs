//! Listeners, workers, signals, and the request handler.

pub mod access_log;
mod conn;
mod handler;
mod http1;
mod http2;
pub mod listener;
mod tls;

pub use conn::{Connection, serve_connection};
pub use handler::detached_responses;
