//! Tidegate's own JSON access log. It has each rule's key as a hash, and what the request cost.

use http::header::{REFERER, USER_AGENT};

use super::json::{Line, NO_CLIENT, NO_TIME, NOT_ACCESS_LOG, Text, duration, micros, small_number};
use crate::http::grpc;
use crate::limit::MAX_COUNT;
use crate::replay::record::{Detail, Logged, Reason};
use crate::replay::{Record, Wanted, record};
use crate::rules::Plans;
use crate::time::Micros;

/// Turns one of Tidegate's lines into a record.
pub fn parse(line: &Line, wanted: &Wanted) -> Result<Record, Reason> {
    let Line { time: Some(time), client: Some(client), status: Some(status), .. } = line else {
        return Err(NOT_ACCESS_LOG);
    };
    let (method, target) = line.method.as_ref().zip(line.target.as_ref()).ok_or(NOT_ACCESS_LOG)?;
    let arrival = record::iso_time(&time.0).ok_or(NO_TIME)?;
    let client = record::address(client.bytes()).ok_or(NO_CLIENT)?;
    let detail = if line.rules.is_some() { Detail::Hashes } else { Detail::Combined };
    let mut record = Record::new(arrival, client, small_number(status)?, detail);
    if let Some(code) = line.grpc_status.filter(|_| record.status == 200) {
        record.status = grpc::http_status(code).as_u16();
    }
    let verdict = line.verdict.as_ref().map_or("", |verdict| &verdict.0);
    record.request = Some(method.method()?)
        .zip(record::target(target.bytes()))
        .filter(|_| verdict != "unchecked");
    record.was_refused = verdict == "refused";
    record.host = line.host.as_ref().and_then(Text::header);
    record.port = line.port.map(small_number).transpose()?;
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
            key: entry.key.0.parse().map_err(|_| "a rule's key is not a hash")?,
            plan: plan.unwrap_or(Plans::OWN),
            cost: entry.cost.map(bounded),
            settled: entry.settled.map(bounded),
            settled_after: entry.settled_after.map(micros),
            unanswered: entry.no_response,
        });
    }
    Ok(record)
}
