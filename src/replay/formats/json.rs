//! The fields of the two JSON formats, which `tidegate` and `caddy` turn into records.
//!
//! One struct holds both, so that a line is parsed once, before its format is known.

use std::borrow::Cow;

use http::{HeaderValue, Method};
use serde::Deserialize;
use serde_json::value::RawValue;

use crate::limit::MAX_WAIT;
use crate::replay::record::Reason;
use crate::time::Micros;

/// The line is JSON of some other kind.
pub const NOT_ACCESS_LOG: Reason = "it is JSON, but no access log line of Caddy or Tidegate";
/// The line's time cannot be parsed.
pub const NO_TIME: Reason = "its time is neither RFC 3339 nor a Unix time";
/// The line's client cannot be parsed.
pub const NO_CLIENT: Reason = "its client is not an IP address";

/// A line of either format. Only Caddy's has `request`.
#[derive(Deserialize)]
pub struct Line<'l> {
    #[serde(borrow)]
    pub status: Option<&'l RawValue>,
    pub duration: Option<&'l RawValue>,

    // Tidegate
    pub time: Option<Text<'l>>,
    pub client: Option<Text<'l>>,
    pub method: Option<Text<'l>>,
    pub host: Option<Text<'l>>,
    pub port: Option<&'l RawValue>,
    pub target: Option<Text<'l>>,
    pub referer: Option<Text<'l>>,
    pub user_agent: Option<Text<'l>>,
    pub verdict: Option<Text<'l>>,
    pub grpc_status: Option<u8>,
    pub delay: Option<f64>,
    pub rules: Option<Vec<RuleEntry<'l>>>,

    // Caddy
    pub ts: Option<&'l RawValue>,
    pub logger: Option<Text<'l>>,
    pub request: Option<CaddyRequest<'l>>,
}

/// An element of Tidegate's `rules`.
#[derive(Deserialize)]
pub struct RuleEntry<'l> {
    #[serde(borrow)]
    pub name: Text<'l>,
    pub key: Text<'l>,
    pub plan: Option<Text<'l>>,
    pub cost: Option<u64>,
    pub settled: Option<u64>,
    pub settled_after: Option<f64>,
    #[serde(default, rename = "unanswered")]
    pub no_response: bool,
}

/// Caddy's `request` object.
#[derive(Deserialize)]
pub struct CaddyRequest<'l> {
    #[serde(borrow)]
    pub client_ip: Option<Text<'l>>,
    #[serde(alias = "remote_addr")]
    pub remote_ip: Option<Text<'l>>,
    pub method: Text<'l>,
    pub host: Option<Text<'l>>,
    pub uri: Text<'l>,
    pub headers: Option<&'l RawValue>,
    pub tls: Option<&'l RawValue>,
}

/// A string that borrows from the line if it can. Inside an `Option`, serde would copy a bare
/// `Cow`.
#[derive(Deserialize, PartialEq, Eq, PartialOrd, Ord)]
pub struct Text<'l>(#[serde(borrow)] pub Cow<'l, str>);

/// Why a line could not be parsed as a [`Line`].
pub fn reason(error: serde_json::Error) -> Reason {
    if error.is_data() { NOT_ACCESS_LOG } else { "it is not valid JSON" }
}

impl Text<'_> {
    /// The text as bytes.
    pub fn bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }

    /// Neither server logs an invalid method, so a line that has one has been altered.
    pub fn method(&self) -> Result<Method, Reason> {
        Method::from_bytes(self.bytes()).map_err(|_| "its method is not an HTTP method")
    }

    /// The text as a header's value, unless it is empty or invalid.
    pub fn header(&self) -> Option<HeaderValue> {
        HeaderValue::from_bytes(self.bytes()).ok().filter(|value| !value.is_empty())
    }
}

/// Parses seconds, or Go's `1.5ms`.
pub fn duration(raw: &RawValue) -> Result<Micros, Reason> {
    let text = raw.get().trim_matches('"');
    let with_unit = || Some(text.parse::<jiff::SignedDuration>().ok()?.as_secs_f64());
    let seconds = text.parse().ok().or_else(with_unit).filter(|seconds| seconds.is_finite());
    seconds.map(micros).ok_or("its duration is not a length of time")
}

/// Parses a status or a port. Log shippers turn 200 into "200" or 200.0.
pub fn small_number(raw: &RawValue) -> Result<u16, Reason> {
    let digits = raw.get().trim_matches('"').trim_end_matches(".0");
    digits.parse().map_err(|_| "its status or port is not a number")
}

/// Converts seconds, capped so that sums of times cannot overflow.
pub fn micros(seconds: f64) -> Micros {
    Micros((seconds * 1e6).round() as u64).min(MAX_WAIT)
}
