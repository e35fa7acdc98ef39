//! Listeners, workers, signals, and the request handler.

pub mod access_log;
mod conn;
mod handler;
mod http1;
mod http2;
pub mod listener;
mod serve;
mod tls;
mod worker;

pub use handler::detached_responses;
pub use worker::{Inbox, Message, Worker};
