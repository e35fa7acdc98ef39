//! Caddy's JSON access log. It has every header, though credentials are usually redacted.

use std::collections::BTreeMap;

use http::HeaderName;

use super::json;
use super::json::{CaddyRequest, Line, NO_CLIENT, NO_TIME, NOT_ACCESS_LOG, Text, small_number};
use crate::replay::record::{Detail, Reason};
use crate::replay::{Record, Wanted, coverage, record};
use crate::time::WallTime;

/// Turns one of Caddy's lines into a record. Caddy logs when a request ended, not when it arrived.
pub fn parse(line: &Line, request: &CaddyRequest, wanted: &Wanted) -> Result<Record, Reason> {
    let ended = time(line.ts.ok_or(NOT_ACCESS_LOG)?.get()).ok_or(NO_TIME)?;
    let client = request.client_ip.as_ref().or(request.remote_ip.as_ref());
    let client = client.and_then(|client| record::address(client.bytes())).ok_or(NO_CLIENT)?;
    let duration = line.duration.map(json::duration).transpose()?;
    let arrival = WallTime::new(ended.0.saturating_sub(duration.unwrap_or_default().0));
    let detail = if request.headers.is_some() { Detail::Headers } else { Detail::Common };
    let mut record = Record::new(arrival, client, line.status.map_or(Ok(0), small_number)?, detail);
    // Other loggers repeat a request that the access log has too.
    let is_access = line.logger.as_ref().is_none_or(|name| name.0.starts_with("http.log.access"));
    record.request = Some(request.method.method()?)
        .zip(record::target(request.uri.bytes()))
        .filter(|_| is_access);
    record.host = request.host.as_ref().and_then(Text::header);
    record.port = request.host.as_ref().and_then(|host| record::port_of(host.bytes()));
    (record.is_tls, record.duration) = (request.tls.is_some(), duration);
    if let Some(headers) = request.headers.filter(|_| wanted.headers) {
        let headers: BTreeMap<Text, Vec<Text>> =
            serde_json::from_str(headers.get()).map_err(|_| NOT_ACCESS_LOG)?;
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

/// Caddy can count in seconds, milliseconds or nanoseconds, which their size tells apart.
fn time(raw: &str) -> Option<WallTime> {
    let text = raw.trim_matches('"');
    let Ok(number) = text.parse::<f64>() else { return record::iso_time(text) };
    let mut candidates = [1e6, 1e3, 1.0, 1e-3].into_iter().map(|scale| number * scale);
    candidates
        .find(|time| (0.0..1e17).contains(time))
        .map(|time| WallTime::new(time.round() as u64))
}
