//! Whether the process is well. A degraded one still serves, so it still answers 200.

use std::sync::atomic::Ordering::Relaxed;

use http::StatusCode;
use serde_json::{Value, json};

use crate::instance::Instance;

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
