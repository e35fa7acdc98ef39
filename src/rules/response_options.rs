//! What a client is told: the rate-limit headers, and the refusal.

use http::{HeaderName, HeaderValue, StatusCode};
use serde_json::json;

use crate::request::{Escape, Template};

/// The parts of a rule's answers that never change.
pub struct RefusalTexts {
    pub problem_start: String,
    pub json_name: String,
    /// The name as a string of a structured header, which holds only printable ASCII.
    pub header_name: String,
}

impl RefusalTexts {
    pub fn new(name: &str, status: StatusCode) -> Self {
        let problem_start = format!(
            r#"{{"type":"https://iana.org/assignments/http-problem-types#quota-exceeded","title":"Rate limit exceeded","status":{},"error":"rate_limited""#,
            status.as_u16()
        );
        let ascii =
            percent_encoding::utf8_percent_encode(name, percent_encoding::CONTROLS).to_string();
        Self {
            problem_start,
            json_name: json!(name).to_string(),
            header_name: json!(ascii).to_string(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RefusalOptions {
    pub status: StatusCode,
    pub body: Option<CustomBody>,
    pub headers: Vec<(HeaderName, Template)>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CustomBody {
    pub template: Template,
    pub content_type: HeaderValue,
    pub escape: Escape,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HeaderStyle {
    pub x_ratelimit: bool,
    /// Revision 10 of the RateLimit header draft.
    pub ietf: bool,
}
