//! What a rule puts in responses: the rate-limit headers, and the status and body of a refusal.

use http::{HeaderName, HeaderValue, StatusCode};
use serde_json::json;

use crate::request::{Escape, Template};

/// The constant parts of a rule's responses, formatted once at load time.
pub struct RefusalTexts {
    pub problem_start: String,
    pub json_name: String,
    /// The name as a string of a structured header, which holds only printable ASCII.
    pub header_name: String,
}

impl RefusalTexts {
    /// Formats them for the rule called `name`.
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

/// `deny_status`, `deny_body` and `deny_header`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RefusalOptions {
    pub status: StatusCode,
    pub body: Option<CustomBody>,
    pub headers: Vec<(HeaderName, Template)>,
}

/// A `deny_body`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CustomBody {
    pub template: Template,
    pub content_type: HeaderValue,
    pub escape: Escape,
}

/// Which families of rate-limit headers are sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HeaderStyle {
    pub x_ratelimit: bool,
    /// Revision 10 of the RateLimit header draft.
    pub ietf: bool,
}
