//! Cuts, stalls and corrupts responses at random points, and checks what must hold whatever happens.
//!
//! `TIDEGATE_SEEDS=2..50 tests/run faults::seeded` runs other seeds. A failure names its seed and
//! its case, and `TIDEGATE_SEEDS=7..8 TIDEGATE_CASE=123` runs that one alone.

use std::env;
use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use super::case::{Case, Fault, Random};
use super::client::Client;
use super::response::{Framing, tagged};
use super::upstream::{Arrival, Upstreams};
use super::*;
use crate::support::http2::Response;

const CASES: usize = 400;
const CASES_AT_ONCE: usize = 40;
/// The requests that the rule admits for each case.
const QUOTA: usize = 5;
/// Set only where an upstream may stall, so that a busy machine times nothing else out.
const TIMEOUT: Duration = Duration::from_secs(2);
/// What a busy machine may add to the timeouts.
const SLACK: Duration = Duration::from_secs(4);

#[test]
fn no_broken_response_breaks_a_rule() {
    let seeds = env::var("TIDEGATE_SEEDS").unwrap_or("0..2".into());
    let (first, end) = seeds.split_once("..").expect("TIDEGATE_SEEDS is a range, such as 2..50");
    let seeds = first.parse().unwrap()..end.parse().unwrap();
    assert!(!seeds.is_empty(), "TIDEGATE_SEEDS names no seed");
    let failures: Vec<_> = seeds.flat_map(run_seed).collect();
    assert!(failures.is_empty(), "{} cases failed:\n{}", failures.len(), failures.join("\n"));
}

fn run_seed(seed: u64) -> Vec<String> {
    let mut random = Random(seed);
    let mut cases: Vec<_> = (0..CASES).map(|id| Arc::new(Case::draw(id, &mut random))).collect();
    if let Ok(id) = env::var("TIDEGATE_CASE") {
        cases = vec![cases.swap_remove(id.parse().unwrap())];
    }
    // The slow ones start first, so that the others run while they wait.
    cases.sort_by_key(|case| case.fault == Fault::Stall);

    let port = Port::reserve();
    let locations: String = cases.iter().map(|case| location(case, &port)).collect();
    let rule = format!("rate_limit {{ rate {QUOTA}/h; key request.header.X-Case }}");
    let workers = 1 + seed % 2;
    let proxy = Tidegate::start(format!("{{ workers {workers} }}\n* {{\n{rule}\n{locations}}}\n"));
    let address = proxy.address();

    let (queue, failures) = (Mutex::new(cases), Mutex::new(Vec::new()));
    let next = || queue.lock().unwrap().pop();
    thread::scope(|scope| {
        for _ in 0..CASES_AT_ONCE {
            scope.spawn(|| {
                while let Some(case) = next() {
                    let run = AssertUnwindSafe(|| run_case(&case, address, &port));
                    let Err(panic) = catch_unwind(run) else { continue };
                    let message = panic.downcast_ref::<String>().map(String::as_str);
                    let message = message.or(panic.downcast_ref().copied()).unwrap_or_default();
                    failures.lock().unwrap().push(format!("seed {seed}, {case:?}: {message}"));
                }
            });
        }
    });
    let mut failures = failures.into_inner().unwrap();
    let logs = proxy.logs();
    let panics = logs.lines().filter(|line| line.contains("panic"));
    failures.extend(panics.map(|line| format!("seed {seed}: {line}")));
    failures
}

/// Each case has addresses of its own, so that no other's faults mark them down.
fn addresses(case: &Case, port: &Port) -> Vec<SocketAddr> {
    let [high, low] = u16::try_from(case.id).unwrap().to_be_bytes();
    let upstreams = [100, 101].into_iter().take(case.upstreams);
    upstreams.map(|network| ([127, network, high, low], port.number()).into()).collect()
}

fn location(case: &Case, port: &Port) -> String {
    let scheme = if case.framing.is_http2() { "h2c" } else { "http" };
    let urls: String = addresses(case, port).iter().map(|to| format!("{scheme}://{to} ")).collect();
    let timeout = if case.may_stall() { TIMEOUT.as_secs() } else { 60 };
    format!("location /{}/ {{ proxy {urls}{{ timeout {timeout}s }} }}\n", case.id)
}

fn run_case(case: &Arc<Case>, proxy: SocketAddr, port: &Port) {
    let upstreams = Upstreams::start(case, &addresses(case, port));
    let mut client = Client::new(proxy, case.client, case.is_slow_reader);
    let mut other_client = Client::new(proxy, case.client, false);
    let good_request = |client: &mut Client, number: usize| {
        let body = tagged(&format!("{}-good-{number}", case.id), 60);
        upstreams.respond_with(Some(body.clone()));
        let response = client.send(case.id, None);
        assert!(is_whole(&response, 200, &body), "good request {number} got {}", show(&response));
        let arrivals = upstreams.take_arrivals();
        assert!(arrivals.iter().all(|arrival| arrival.body.is_empty()), "the POST came again late");
    };

    let warm_ups = if case.is_warm { case.upstreams } else { 0 };
    (0..warm_ups).for_each(|number| good_request(&mut client, number));

    upstreams.respond_with(None);
    let start = Instant::now();
    let response = client.send(case.id, case.upload().as_deref());
    let elapsed = start.elapsed();
    let arrivals = upstreams.take_arrivals();
    let tries = if case.post.is_some() { 1 } else { 2 };
    assert!(!case.may_stall() || elapsed < TIMEOUT * tries + SLACK, "it hung for {elapsed:?}");
    check_arrivals(case, &arrivals);
    check_response(case, &response, &arrivals);

    // These show what the fault left on either connection, and that the request was charged once.
    good_request(&mut other_client, warm_ups + 1);
    (warm_ups + 2..QUOTA).for_each(|number| good_request(&mut client, number));
    assert_eq!(other_client.send(case.id, None).status, Some(429), "a request was not charged");
}

fn check_arrivals(case: &Case, arrivals: &[Arrival]) {
    let upload = case.upload().unwrap_or_default();
    assert!(arrivals.iter().all(|arrival| arrival.body == upload), "the request's body changed");
    let (count, first) = (arrivals.len(), arrivals.first().expect("no upstream got the request"));
    if case.post.is_some() && !case.is_unprocessed() {
        assert!(count == 1, "a POST that may have been processed was sent {count} times");
    }
    let had_no_byte = (case.part, case.offset) == (0, 0);
    let has_another_way = match case.fault {
        Fault::Fin | Fault::Rst => case.upstreams > 1 || first.on_reused_connection,
        Fault::Stall => case.upstreams > 1,
        _ => false,
    };
    if case.is_unprocessed() || (case.post.is_none() && had_no_byte && has_another_way) {
        assert!(count > 1, "the request was not sent again");
    }
}

fn check_response(case: &Case, response: &Response, arrivals: &[Arrival]) {
    let (body, got) = (case.body(), show(response));
    let has_head = match case.fault {
        // Any response may be right, but one must come.
        Fault::Flip(_) => return assert!(response.status.is_some(), "no response came"),
        Fault::ExtraBytes | Fault::SecondResponse | Fault::GracefulGoAway => {
            return assert!(
                is_whole(response, case.status, &body),
                "a valid response became {got}"
            );
        }
        Fault::WrongLength(_) => true,
        _ => !case.kind.is_head(),
    };
    if !has_head {
        if arrivals.len() > 1 && !case.repeats {
            return assert!(
                is_whole(response, 200, &body),
                "the second try's response became {got}"
            );
        }
        let status = if case.fault == Fault::Stall { 504 } else { 502 };
        let is_error = response.status == Some(status) && response.is_complete;
        return assert!(is_error, "expected {status}, and got {got}");
    }

    let (least, most) = case.valid_bytes();
    assert!(response.status == Some(case.status), "the head was lost, and the client got {got}");
    assert!(body[..most].starts_with(&response.body), "the body was changed to {got}");
    assert!(response.body.len() >= least, "{least} valid bytes became {got}");
    if case.framing.ends_with_close() && case.fault == Fault::Fin {
        assert!(response.is_complete, "a response that a close ends became {got}");
    } else {
        // With all the bytes that its length promised, an HTTP/1 client cannot be told otherwise.
        let has_all = case.framing == Framing::Http2WithLength && least == case.size;
        assert!(!response.is_complete || has_all, "a cut response looks whole: {got}");
    }
}

fn is_whole(response: &Response, status: u16, body: &[u8]) -> bool {
    response.status == Some(status) && response.body == body && response.is_complete
}

fn show(Response { status, body, is_complete }: &Response) -> String {
    let start = body[..body.len().min(30)].escape_ascii();
    let end = if *is_complete { "whole" } else { "cut" };
    format!("{status:?}, {end}, {} bytes from \"{start}\"", body.len())
}
