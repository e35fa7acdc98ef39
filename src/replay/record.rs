//! One request, as any of the formats tells it.

use std::net::{IpAddr, SocketAddr};

use foldhash::HashMap;
use http::{HeaderName, HeaderValue, Method, Uri};
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

use super::coverage;
use super::coverage::Detail;
use super::formats::{combined, json};
use super::input::MAX_LINE;
use crate::config::Config;
use crate::request::Variable;
use crate::store::KeyHash;
use crate::time::{Micros, WallTime};

const NOT_IN_URI: &AsciiSet = &CONTROLS.add(b'"').add(b'<').add(b'>').add(b'`');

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
    /// Tidegate refused it, so nobody knows what the upstream would have said.
    pub was_refused: bool,
    pub duration: Option<Micros>,
    /// The part of `duration` for which a rule held it.
    pub delay: Micros,
    pub rules: Vec<Logged>,
    /// Of its line.
    pub size: usize,
}

/// What Tidegate logged under a name that the config still has.
pub struct Logged {
    pub rule: usize,
    pub key: KeyHash,
    pub plan: u32,
    pub cost: Option<u64>,
    pub settled: Option<u64>,
    pub settled_after: Option<Micros>,
    pub unanswered: bool,
}

/// Why a line is unreadable.
pub type Reason = &'static str;

/// What the config has a use for.
pub struct Wanted<'c> {
    pub headers: bool,
    pub rules: HashMap<&'c str, usize>,
    /// By the first rule of a name, and a label.
    pub plans: HashMap<(usize, &'c str), u32>,
}

impl<'c> Wanted<'c> {
    pub fn new(config: &'c Config) -> Self {
        use Variable::{Caller, ContentLength, Cookie, Header, Tier};
        let rules = &config.tree.rules;
        let headers = rules.iter().flat_map(coverage::variables).any(|variable| {
            matches!(variable, Header(_) | Cookie(_) | ContentLength | Caller | Tier)
        });
        let plans = rules.iter().flat_map(|rule| {
            let plans = rule.policy.plans.all.iter().enumerate();
            plans.map(|(index, plan)| ((rule.first_of_name, plan.label.as_str()), index as u32))
        });
        let plans = plans.collect();
        let rules = rules.iter().map(|rule| (rule.name.as_str(), rule.first_of_name)).collect();
        Self { headers, rules, plans }
    }
}

impl Record {
    pub fn parse(line: &[u8], wanted: &Wanted) -> Result<Self, Reason> {
        let record = match line {
            _ if line.len() > MAX_LINE => Err("it is longer than 512 KiB"),
            [b'{', ..] => json::parse(line, wanted),
            _ => combined::parse(line, wanted.headers),
        };
        Ok(Self { size: line.len(), ..record? })
    }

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

    pub fn add_header(&mut self, name: HeaderName, value: &[u8]) {
        self.headers.extend(HeaderValue::from_bytes(value).ok().map(|value| (name, value)));
    }

    pub fn logged(&self, rule: usize) -> Option<&Logged> {
        self.rules.iter().find(|logged| logged.rule == rule)
    }
}

pub fn request(method: &[u8], target: &[u8]) -> Option<(Method, Uri)> {
    // nginx serves quotes and bytes of legacy code pages, which mean the same when encoded.
    let encoded = |_| Uri::try_from(percent_encode(target, NOT_IN_URI).to_string());
    Some((Method::from_bytes(method).ok()?, Uri::try_from(target).or_else(encoded).ok()?))
}

/// With or without a port or a zone.
pub fn address(text: &[u8]) -> Option<IpAddr> {
    let text = std::str::from_utf8(text).ok()?;
    let bare = text.parse().ok().or_else(|| Some(text.parse::<SocketAddr>().ok()?.ip()));
    bare.or_else(|| text.trim_matches(['[', ']']).split('%').next()?.parse().ok())
}

/// The port of `name:port`.
pub fn port_of(host: &[u8]) -> Option<u16> {
    std::str::from_utf8(host).ok()?.rsplit_once(':')?.1.parse().ok()
}

pub fn iso_time(text: &str) -> Option<WallTime> {
    text.parse::<jiff::Timestamp>().ok()?.as_microsecond().try_into().ok().map(WallTime::new)
}
