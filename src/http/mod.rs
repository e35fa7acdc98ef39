//! Helpers for HTTP messages.

pub mod headers;
