//! What a client is told about a decision.
//!
//! `headers` writes the `X-RateLimit-*` and `RateLimit` headers, and `refusal` builds the 429
//! response. Both run for every request of a flood, so `scratch` spares them most allocations.

mod headers;
mod refusal;
mod scratch;

pub use headers::RateLimitHeaders;
