//! Builds the admin listener's responses, so that all have the same security headers and error
//! format.

use http::{HeaderValue, Response, StatusCode, header};
use serde_json::{Value, json};

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
                      img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

/// The `Server` header. Commands check it, so as not to take a proxied upstream for the admin
/// listener.
pub const SERVER_NAME: &str = "tidegate-admin";

/// Every response is built whole in memory.
pub type AdminResponse = Response<String>;

/// A request that is refused or fails. It is sent as `{"error": reason}`.
#[derive(Clone)]
pub struct ApiError {
    status: StatusCode,
    reason: String,
}

impl ApiError {
    /// An error with this status, and a `reason` that the operator will read.
    pub fn new(status: StatusCode, reason: impl ToString) -> Self {
        Self { status, reason: reason.to_string() }
    }

    /// The response. A 401 makes a browser ask for the token as a password.
    pub fn into_response(self) -> AdminResponse {
        let mut response = json_response(self.status, &json!({ "error": self.reason }));
        if self.status == StatusCode::UNAUTHORIZED {
            let challenge = HeaderValue::from_static("Basic realm=\"Tidegate\"");
            response.headers_mut().insert(header::WWW_AUTHENTICATE, challenge);
        }
        response
    }
}

/// A response with the headers that every admin response has.
pub fn with_body(status: StatusCode, content_type: &'static str, body: String) -> AdminResponse {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::SERVER, SERVER_NAME),
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CONTENT_SECURITY_POLICY, POLICY),
    ];
    response
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

/// A response with `body` as one line of JSON.
pub fn json_response(status: StatusCode, body: &Value) -> AdminResponse {
    with_body(status, "application/json", format!("{body}\n"))
}

/// A 405 that lists the `allowed` methods.
pub fn wrong_method(allowed: &'static str) -> AdminResponse {
    let reason = format!("this route takes {allowed}");
    let mut response = ApiError::new(StatusCode::METHOD_NOT_ALLOWED, reason).into_response();
    response.headers_mut().insert(header::ALLOW, HeaderValue::from_static(allowed));
    response
}
