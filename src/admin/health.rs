//! `GET /health`. A degraded process still serves, so it gets 200, and only a draining one gets
//! 503.

use std::sync::atomic::Ordering::Relaxed;

use http::StatusCode;
use serde_json::{Value, json};

use crate::instance::Instance;

/// The HTTP status, and a body with the health and the reasons for it.
pub fn report(instance: &Instance) -> (StatusCode, Value) {
    let reasons = instance.generation.load().problems();
    let (code, status) = if instance.draining.load(Relaxed) {
        (StatusCode::SERVICE_UNAVAILABLE, "draining")
    } else if reasons.is_empty() {
        (StatusCode::OK, "ok")
    } else {
        (StatusCode::OK, "degraded")
    };
    (code, json!({ "status": status, "reasons": reasons }))
}
