//! Decisions under rules whose buckets are in Redis.

mod decide;
mod refusal_cache;

pub use decide::PendingDecision;
