//! The shapes of the admin listener's answers.

use bytes::Bytes;
use http::header::{
    ALLOW, CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, SERVER, X_CONTENT_TYPE_OPTIONS,
};
use http::{HeaderValue, Response, StatusCode};
use http_body_util::Full;
use serde_json::{Value, json};

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
                      img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

/// By this the commands tell the admin listener from a proxied upstream that answers in JSON.
pub const SERVER_NAME: &str = "tidegate-admin";

pub type AdminResponse = Response<Full<Bytes>>;

pub fn with_body(
    status: StatusCode,
    content_type: &'static str,
    body: impl Into<Bytes>,
) -> AdminResponse {
    let mut response = Response::new(Full::new(body.into()));
    *response.status_mut() = status;
    let headers = [
        (CONTENT_TYPE, content_type),
        (SERVER, SERVER_NAME),
        (CACHE_CONTROL, "no-store"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (CONTENT_SECURITY_POLICY, POLICY),
    ];
    response
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

pub fn json_response(status: StatusCode, body: &Value) -> AdminResponse {
    with_body(status, "application/json", format!("{body}\n"))
}

pub fn error(status: StatusCode, reason: &str) -> AdminResponse {
    json_response(status, &json!({ "error": reason }))
}

pub fn wrong_method(allowed: &'static str) -> AdminResponse {
    let mut response =
        error(StatusCode::METHOD_NOT_ALLOWED, &format!("this route takes {allowed}"));
    response.headers_mut().insert(ALLOW, HeaderValue::from_static(allowed));
    response
}
