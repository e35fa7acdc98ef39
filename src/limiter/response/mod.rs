//! What a client is told: the rate-limit headers, and the refusal.

mod headers;
mod refusal;
mod scratch;

pub use headers::RateLimitHeaders;
