//! Helpers for HTTP messages.

mod body;
pub mod headers;

pub use body::RequestBody;
