//! Decisions under rules whose buckets are in Redis.
//!
//! `decide` groups a request's charges into calls and applies the failure policy. `refusal_cache`
//! lets a worker repeat a recent refusal without a call. The connection and the script are in
//! `store::redis`.

mod decide;
mod refusal_cache;

pub use decide::PendingDecision;
