//! One logged request, in a form that is the same for every log format.
//!
//! The parsers of fields that several formats share are here too.

use std::net::{IpAddr, SocketAddr};

use http::{HeaderName, HeaderValue, Method, Uri};
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

use crate::store::KeyHash;
use crate::time::{Micros, WallTime};

const NOT_IN_URI: &AsciiSet = &CONTROLS.add(b'"').add(b'<').add(b'>').add(b'`');

/// One line of an access log.
pub struct Record {
    pub arrival: WallTime,
    pub client: IpAddr,
    /// `None` if it never got as far as any rule: a TLS greeting on a plain port, say.
    pub request: Option<(Method, Uri)>,
    pub host: Option<HeaderValue>,
    pub port: Option<u16>,
    pub is_tls: bool,
    pub detail: Detail,
    /// Empty unless some rule reads a header.
    pub headers: Vec<(HeaderName, HeaderValue)>,
    pub status: u16,
    /// Tidegate refused it, so the upstream's response is unknown.
    pub was_refused: bool,
    pub duration: Option<Micros>,
    /// The part of `duration` for which a rule held it.
    pub delay: Micros,
    pub rules: Vec<Logged>,
    /// The line's length in bytes.
    pub size: usize,
}

/// How much a line tells of its request's headers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Detail {
    /// No headers.
    Common,
    /// `Referer` and `User-Agent`.
    Combined,
    /// Those two, and each rule's key as a hash.
    Hashes,
    /// All but credentials.
    Redacted,
    /// All headers.
    Headers,
}

/// What Tidegate logged for one rule, if the config still has a rule of that name.
pub struct Logged {
    pub rule: usize,
    pub key: KeyHash,
    pub plan: u32,
    pub cost: Option<u64>,
    pub settled: Option<u64>,
    pub settled_after: Option<Micros>,
    /// The upstream sent no response.
    pub unanswered: bool,
}

/// Why a line is unreadable.
pub type Reason = &'static str;

impl Record {
    /// A record with the fields that every format has. Parsers fill in the rest.
    pub fn new(arrival: WallTime, client: IpAddr, status: u16, detail: Detail) -> Self {
        Self {
            arrival,
            client,
            request: None,
            host: None,
            port: None,
            is_tls: false,
            detail,
            headers: Vec::new(),
            status,
            was_refused: false,
            duration: None,
            delay: Micros::ZERO,
            rules: Vec::new(),
            size: 0,
        }
    }

    /// Adds a header, unless HTTP does not allow its value.
    pub fn add_header(&mut self, name: HeaderName, value: &[u8]) {
        self.headers.extend(HeaderValue::from_bytes(value).ok().map(|value| (name, value)));
    }

    /// What the line says of the rule with this index.
    pub fn logged(&self, rule: usize) -> Option<&Logged> {
        self.rules.iter().find(|logged| logged.rule == rule)
    }
}

/// Parses a request's target. `None` if it is no URI, even when percent-encoded.
pub fn target(text: &[u8]) -> Option<Uri> {
    // nginx serves quotes and bytes of legacy code pages, which mean the same when encoded.
    let encoded = |_| Uri::try_from(percent_encode(text, NOT_IN_URI).to_string());
    Uri::try_from(text).or_else(encoded).ok()
}

/// Parses an IP address, with or without a port or a zone.
pub fn address(text: &[u8]) -> Option<IpAddr> {
    let text = std::str::from_utf8(text).ok()?;
    let bare = text.parse().ok().or_else(|| Some(text.parse::<SocketAddr>().ok()?.ip()));
    bare.or_else(|| text.trim_matches(['[', ']']).split('%').next()?.parse().ok())
}

/// The port of `name:port`.
pub fn port_of(host: &[u8]) -> Option<u16> {
    std::str::from_utf8(host).ok()?.rsplit_once(':')?.1.parse().ok()
}

/// Parses an RFC 3339 time. `None` before 1970.
pub fn iso_time(text: &str) -> Option<WallTime> {
    text.parse::<jiff::Timestamp>().ok()?.as_microsecond().try_into().ok().map(WallTime::new)
}
