//! The client-facing side: listeners, connections, HTTP/1, HTTP/2 and the request handler.
//!
//! All of it runs on the worker threads. A connection goes from `listener` through `serve` to `http1`
//! or `http2`, and each of its requests to `handler`.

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
