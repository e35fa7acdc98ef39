//! The one place where a failure becomes a response.

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONNECTION, CONTENT_TYPE, RETRY_AFTER};
use http::{HeaderValue, Response, StatusCode};
use serde_json::json;

use crate::proxy::Fault;
use crate::request::BadRequest;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    BadRequest(#[from] BadRequest),
    #[error("no host of this name is served here")]
    NoHost,
    #[error("this host needs a connection and a TLS handshake of its own")]
    Misdirected,
    #[error("the limits cannot be checked, because their store is failing")]
    StoreDown,
    #[error("nothing is served at this path")]
    NoAction,
    #[error(transparent)]
    Exchange(#[from] Fault),
}

impl Failure {
    pub fn status(&self) -> StatusCode {
        match self {
            Self::BadRequest(BadRequest::Connect) => StatusCode::METHOD_NOT_ALLOWED,
            Self::BadRequest(BadRequest::LengthRequired) => StatusCode::LENGTH_REQUIRED,
            Self::BadRequest(_) | Self::Exchange(Fault::ClientBroke) => StatusCode::BAD_REQUEST,
            Self::NoHost | Self::NoAction => StatusCode::NOT_FOUND,
            Self::StoreDown | Self::Exchange(Fault::Overloaded) => StatusCode::SERVICE_UNAVAILABLE,
            Self::Misdirected => StatusCode::MISDIRECTED_REQUEST,
            Self::Exchange(Fault::BodyTooLarge) => StatusCode::PAYLOAD_TOO_LARGE,
            Self::Exchange(Fault::ClientSilent) => StatusCode::REQUEST_TIMEOUT,
            Self::Exchange(Fault::Unreachable | Fault::UpstreamBroke) => StatusCode::BAD_GATEWAY,
            Self::Exchange(Fault::UpstreamSilent) => StatusCode::GATEWAY_TIMEOUT,
        }
    }

    pub fn into_response(self) -> Response<Bytes> {
        let status = self.status();
        let problem = json!({
            "type": "about:blank",
            "title": status.canonical_reason(),
            "status": status.as_u16(),
            "detail": self.to_string(),
        });
        let mut response = Response::new(format!("{problem}\n").into());
        *response.status_mut() = status;
        response
            .headers_mut()
            .insert(CONTENT_TYPE, HeaderValue::from_static("application/problem+json"));
        response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        if status == StatusCode::SERVICE_UNAVAILABLE {
            response.headers_mut().insert(RETRY_AFTER, HeaderValue::from_static("1"));
        }
        if matches!(
            self,
            Self::Misdirected | Self::Exchange(Fault::ClientBroke | Fault::ClientSilent)
        ) {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        response
    }
}
