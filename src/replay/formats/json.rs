//! The JSON lines of Tidegate and of Caddy.

use std::borrow::Cow;
use std::collections::BTreeMap;

use http::header::{REFERER, USER_AGENT};
use http::{HeaderName, HeaderValue, Method};
use serde::Deserialize;
use serde_json::value::RawValue;

use crate::limit::{MAX_COUNT, MAX_WAIT};
use crate::replay::coverage::Detail;
use crate::replay::record::{Logged, Reason};
use crate::replay::{Record, Wanted, coverage, record};
use crate::rules::Plans;
use crate::store::KeyHash;
use crate::time::{Micros, WallTime};

const FOREIGN: Reason = "it is JSON, but no access log line of Caddy or Tidegate";
const NO_TIME: Reason = "its time is neither RFC 3339 nor a Unix time";
const NO_CLIENT: Reason = "its client is not an IP address";

/// The fields of both, so that one reading serves.
#[derive(Deserialize)]
struct Line<'l> {
    #[serde(borrow)]
    status: Option<&'l RawValue>,
    duration: Option<&'l RawValue>,

    time: Option<Text<'l>>,
    client: Option<Text<'l>>,
    method: Option<Text<'l>>,
    host: Option<Text<'l>>,
    port: Option<&'l RawValue>,
    target: Option<Text<'l>>,
    referer: Option<Text<'l>>,
    user_agent: Option<Text<'l>>,
    verdict: Option<Text<'l>>,
    delay: Option<f64>,
    rules: Option<Vec<Entry<'l>>>,

    ts: Option<&'l RawValue>,
    logger: Option<Text<'l>>,
    request: Option<CaddyRequest<'l>>,
}

#[derive(Deserialize)]
struct Entry<'l> {
    #[serde(borrow)]
    name: Text<'l>,
    key: Text<'l>,
    plan: Option<Text<'l>>,
    cost: Option<u64>,
    settled: Option<u64>,
    settled_after: Option<f64>,
    #[serde(default)]
    unanswered: bool,
}

#[derive(Deserialize)]
struct CaddyRequest<'l> {
    #[serde(borrow)]
    client_ip: Option<Text<'l>>,
    #[serde(alias = "remote_addr")]
    remote_ip: Option<Text<'l>>,
    method: Text<'l>,
    host: Option<Text<'l>>,
    uri: Text<'l>,
    headers: Option<&'l RawValue>,
    tls: Option<&'l RawValue>,
}

/// Inside an `Option`, serde would copy a bare `Cow`.
#[derive(Deserialize, PartialEq, Eq, PartialOrd, Ord)]
struct Text<'l>(#[serde(borrow)] Cow<'l, str>);

pub fn parse(line: &[u8], wanted: &Wanted) -> Result<Record, Reason> {
    let text = std::str::from_utf8(line).map_or_else(|_| String::from_utf8_lossy(line), Cow::from);
    let line: Line = serde_json::from_str(&text)
        .map_err(|error| if error.is_data() { FOREIGN } else { "it is not valid JSON" })?;
    match &line.request {
        Some(request) => caddy(&line, request, wanted),
        None => tidegate(&line, wanted),
    }
}

fn tidegate(line: &Line, wanted: &Wanted) -> Result<Record, Reason> {
    let Line { time: Some(time), client: Some(client), status: Some(status), .. } = line else {
        return Err(FOREIGN);
    };
    let (method, target) = line.method.as_ref().zip(line.target.as_ref()).ok_or(FOREIGN)?;
    let arrival = record::iso_time(&time.0).ok_or(NO_TIME)?;
    let client = record::address(client.bytes()).ok_or(NO_CLIENT)?;
    let detail = if line.rules.is_some() { Detail::Hashes } else { Detail::Combined };
    let mut record = Record::new(arrival, client, small_number(status)?, detail);
    let verdict = line.verdict.as_ref().map_or("", |verdict| &verdict.0);
    record.request =
        record::request(method.as_method()?, target.bytes()).filter(|_| verdict != "unchecked");
    record.was_refused = verdict == "refused";
    (record.host, record.port) =
        (line.host.as_ref().and_then(Text::header), line.port.map(small_number).transpose()?);
    record.duration = line.duration.map(duration).transpose()?;
    record.delay = line.delay.map_or(Micros::ZERO, micros);
    for (name, value) in [(REFERER, &line.referer), (USER_AGENT, &line.user_agent)] {
        if let Some(value) = value.as_ref().filter(|_| wanted.headers) {
            record.add_header(name, value.bytes());
        }
    }
    record.rules.reserve_exact(line.rules.as_ref().map_or(0, Vec::len));
    for entry in line.rules.iter().flatten() {
        let Some(&rule) = wanted.rules.get(&*entry.name.0) else { continue };
        let plan = entry.plan.as_ref().and_then(|it| wanted.plans.get(&(rule, &*it.0)).copied());
        let bounded = |cost: u64| cost.min(100 * MAX_COUNT);
        record.rules.push(Logged {
            rule,
            key: hash(&entry.key.0).ok_or("a rule's key is not a hash")?,
            plan: plan.unwrap_or(Plans::OWN),
            cost: entry.cost.map(bounded),
            settled: entry.settled.map(bounded),
            settled_after: entry.settled_after.map(micros),
            unanswered: entry.unanswered,
        });
    }
    Ok(record)
}

fn caddy(line: &Line, request: &CaddyRequest, wanted: &Wanted) -> Result<Record, Reason> {
    let ended = caddy_time(line.ts.ok_or(FOREIGN)?.get()).ok_or(NO_TIME)?;
    let client = request.client_ip.as_ref().or(request.remote_ip.as_ref());
    let client = client.and_then(|client| record::address(client.bytes())).ok_or(NO_CLIENT)?;
    let duration = line.duration.map(duration).transpose()?;
    let arrival = WallTime::new(ended.0.saturating_sub(duration.unwrap_or_default().0));
    let detail = if request.headers.is_some() { Detail::Headers } else { Detail::Common };
    let mut record = Record::new(arrival, client, line.status.map_or(Ok(0), small_number)?, detail);
    // Other loggers repeat a request that the access log has too.
    let is_access = line.logger.as_ref().is_none_or(|name| name.0.starts_with("http.log.access"));
    record.request =
        record::request(request.method.as_method()?, request.uri.bytes()).filter(|_| is_access);
    record.host = request.host.as_ref().and_then(Text::header);
    record.port = request.host.as_ref().and_then(|host| record::port_of(host.bytes()));
    (record.is_tls, record.duration) = (request.tls.is_some(), duration);
    if let Some(headers) = request.headers.filter(|_| wanted.headers) {
        let headers: BTreeMap<Text, Vec<Text>> =
            serde_json::from_str(headers.get()).map_err(|_| FOREIGN)?;
        for (name, values) in headers {
            let Ok(name) = HeaderName::from_bytes(name.bytes()) else { continue };
            if coverage::is_credential(&name) && values.iter().all(|value| value.0 == "REDACTED") {
                record.detail = Detail::Redacted;
            } else {
                values.iter().for_each(|value| record.add_header(name.clone(), value.bytes()));
            }
        }
    }
    Ok(record)
}

impl Text<'_> {
    fn bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }

    /// Neither server logs a request with any other, so the line has been altered.
    fn as_method(&self) -> Result<&[u8], Reason> {
        let method = Method::from_bytes(self.bytes());
        method.map(|_| self.bytes()).map_err(|_| "its method is not an HTTP method")
    }

    fn header(&self) -> Option<HeaderValue> {
        HeaderValue::from_bytes(self.bytes()).ok().filter(|value| !value.is_empty())
    }
}

/// Caddy can count in seconds, milliseconds or nanoseconds, which their size tells apart.
fn caddy_time(raw: &str) -> Option<WallTime> {
    let text = raw.trim_matches('"');
    let Ok(number) = text.parse::<f64>() else { return record::iso_time(text) };
    let mut interpretations = [1e6, 1e3, 1.0, 1e-3].into_iter().map(|scale| number * scale);
    interpretations
        .find(|time| (0.0..1e17).contains(time))
        .map(|time| WallTime::new(time.round() as u64))
}

/// Seconds, or Go's `1.5ms`.
fn duration(raw: &RawValue) -> Result<Micros, Reason> {
    let text = raw.get().trim_matches('"');
    let with_unit = || Some(text.parse::<jiff::SignedDuration>().ok()?.as_secs_f64());
    let seconds = text.parse().ok().or_else(with_unit).filter(|seconds| seconds.is_finite());
    seconds.map(micros).ok_or("its duration is not a length of time")
}

/// Log shippers turn 200 into "200" or 200.0.
fn small_number(raw: &RawValue) -> Result<u16, Reason> {
    let digits = raw.get().trim_matches('"').trim_end_matches(".0");
    digits.parse().map_err(|_| "its status or port is not a number")
}

fn micros(seconds: f64) -> Micros {
    Micros((seconds * 1e6).round() as u64).min(MAX_WAIT)
}

fn hash(hex: &str) -> Option<KeyHash> {
    let number = u128::from_str_radix(hex, 16).ok().filter(|_| hex.len() == 24)?;
    Some(KeyHash::from_bytes(*number.to_be_bytes().last_chunk()?))
}
