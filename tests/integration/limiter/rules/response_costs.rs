//! Costs that only the response gives: reserved on admission, and settled afterwards.

use super::*;

const HEADER: &str = "cost response.header.X-Cost";
const JSON: &str = "cost response.json.usage.total_tokens";
const BUDGET: u64 = 50_000;
const RESERVE: u64 = 10;

const EVENTS: &str =
    "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n";

/// A budget, and the upstream that the test plays. `/probe` gets a response with no cost.
fn metered(store: &Store, algorithm: Algorithm, cost: &str) -> (Proxy, ManualUpstream) {
    let numbers = match algorithm {
        Algorithm::TokenBucket => format!("rate 1/h; capacity {BUDGET}"),
        Algorithm::Quota => format!("limit {BUDGET}; period month"),
        _ => format!("limit {BUDGET}; window 1h"),
    };
    let (upstream, name) = (ManualUpstream::start(), algorithm.name());
    let rules = format!(
        "rate_limit {{ algorithm {name}; {numbers}; {cost} {{ reserve {RESERVE} }} }}
         location /probe {{ respond 200 }}"
    );
    (store.in_front_of(&upstream.url(), &rules), upstream)
}

fn by_json(store: &Store) -> (Proxy, ManualUpstream) {
    metered(store, Algorithm::FixedWindow, JSON)
}

/// Waits until `cost` has been charged, beside the reserve that each probe costs.
#[track_caller]
fn expect_charged(proxy: &Proxy, cost: u64) {
    let mut left = BUDGET - cost;
    eventually(&format!("{cost} is charged"), || {
        left -= RESERVE;
        remaining(&proxy.get("/probe")) == left
    });
}

/// Has the upstream give this response to one request, and returns what the client read.
fn exchange(proxy: &Proxy, upstream: &ManualUpstream, response: &str) -> Message {
    let (mut client, mut server) = in_flight(proxy, upstream, &get("/"));
    thread::scope(|scope| {
        scope.spawn(|| server.write(response));
        client.read()
    })
}

fn stating(cost: &str) -> String {
    format!("HTTP/1.1 200 OK\r\nX-Cost: {cost}\r\nContent-Length: 0\r\n\r\n")
}

fn json(body: &str) -> String {
    let head = "HTTP/1.1 200 OK\r\nContent-Type: application/json; charset=utf-8";
    format!("{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len())
}

fn usage(cost: u64) -> String {
    format!(r#"{{"usage":{{"total_tokens":{cost}}}}}"#)
}

fn chunk(text: &str) -> String {
    format!("{:x}\r\n{text}\r\n", text.len())
}

fn event(data: &str) -> String {
    chunk(&format!("data: {data}\n\n"))
}

fn a_header_settles_above_or_below_the_reserve_under_every_algorithm(store: &Store) {
    for algorithm in Algorithm::TIMED {
        let (proxy, upstream) = metered(store, algorithm, HEADER);
        exchange(&proxy, &upstream, &stating("503"));
        exchange(&proxy, &upstream, &stating("4"));
        expect_charged(&proxy, 507);
    }
}

fn a_cost_of_zero_returns_the_whole_reserve(store: &Store) {
    let (proxy, upstream) = metered(store, Algorithm::FixedWindow, HEADER);
    exchange(&proxy, &upstream, &stating("0"));
    expect_charged(&proxy, 0);
}

fn with_no_cost_the_reserve_stands(store: &Store) {
    let (proxy, upstream) = metered(store, Algorithm::FixedWindow, HEADER);
    for response in [OK.into(), stating("many"), stating("-500"), stating("")] {
        exchange(&proxy, &upstream, &response);
    }
    expect_charged(&proxy, 4 * RESERVE);
}

fn the_reserve_is_1_by_default(store: &Store) {
    assert_eq!(store.start(rule(&format!("rate 3/h; {HEADER}"))).admitted(5, &get("/")), 3);
}

fn a_cost_beyond_the_budget_shuts_the_key_out_under_every_algorithm(store: &Store) {
    for algorithm in Algorithm::TIMED {
        for cost in ["60000", "18446744073709551615"] {
            let (proxy, upstream) = metered(store, algorithm, HEADER);
            assert_eq!(exchange(&proxy, &upstream, &stating(cost)).status(), 200);
            assert_eq!(remaining(&proxy.refusal(&get("/probe"))), 0, "{algorithm:?}");
        }
    }
}

fn a_debt_must_be_paid_off_first(store: &Store) {
    let upstream = Upstream::scripted(|_| stating("5").into());
    let proxy = store.in_front_of(&upstream.url(), &format!("rate_limit {{ rate 1/h; {HEADER} }}"));
    proxy.get("/");
    eventually("the debt shows", || proxy.get("/").number("retry-after") > 3600);
    assert_waits_about(&proxy.get("/"), 5 * 3600);
}

fn a_reserve_of_the_whole_budget_admits_one_of_ten_at_once(store: &Store) {
    for algorithm in Algorithm::TIMED {
        let rules = algorithm.rule(100, &format!("{JSON} {{ reserve 100 }}"));
        assert_eq!(Holder::start(store, &rules).admitted(10, &get("/")), 1, "{algorithm:?}");
    }
}

fn a_json_body_settles_and_reaches_the_client_unchanged(store: &Store) {
    let (proxy, upstream) = by_json(store);
    let body = "{ \"id\": [1, {}],\n \"usage\" : { \"in\": 3, \"total_tokens\" : 503 } }";
    assert_eq!(exchange(&proxy, &upstream, &json(body)).text(), body);
    expect_charged(&proxy, 503);
}

fn a_lookalike_elsewhere_in_the_json_is_no_cost(store: &Store) {
    let (proxy, upstream) = by_json(store);
    let (one, quoted) = (usage(1), serde_json::json!(usage(1) + "\\"));
    let body = format!(
        r#"{{"usage":{{"total_tokens":503,"of":{{"total_tokens":1}}}},
            "text":{quoted},"choices":[{one}],"inner":{one},"total_tokens":1}}"#
    );
    exchange(&proxy, &upstream, &json(&body));
    expect_charged(&proxy, 503);
}

fn a_cost_behind_a_large_body_is_found(store: &Store) {
    let (proxy, upstream) = by_json(store);
    let body = format!(r#"{{"text":"{}","usage":{{"total_tokens":503}}}}"#, "x".repeat(2 << 20));
    assert_eq!(exchange(&proxy, &upstream, &json(&body)).body.len(), body.len());
    expect_charged(&proxy, 503);
}

fn a_body_with_no_cost_leaves_the_reserve(store: &Store) {
    let (proxy, upstream) = by_json(store);
    for body in ["{}", "<html>", r#"{"usage":null}"#, &"[".repeat(100_000)] {
        assert_eq!(exchange(&proxy, &upstream, &json(body)).text(), body);
    }
    expect_charged(&proxy, 4 * RESERVE);
}

fn the_last_cost_of_an_event_stream_wins(store: &Store) {
    let (proxy, upstream) = by_json(store);
    let events = [&usage(901), &usage(503), r#"{"usage":null}"#, "[DONE]"].map(event).concat();
    exchange(&proxy, &upstream, &format!("{EVENTS}{events}0\r\n\r\n"));
    expect_charged(&proxy, 503);
}

fn an_event_is_read_however_it_is_cut_and_spelled(store: &Store) {
    let (proxy, upstream) = by_json(store);
    let text =
        ": it's \"{\r\nevent: end\r\ndata:{\"usage\":\r\ndata: {\"total_tokens\":503}}\r\n\r\n";
    let chunks: String = text.split_inclusive(|_| true).map(chunk).collect();
    assert_eq!(exchange(&proxy, &upstream, &format!("{EVENTS}{chunks}0\r\n\r\n")).text(), text);
    expect_charged(&proxy, 503);
}

fn a_metered_stream_holds_nothing_back(store: &Store) {
    let (proxy, upstream) = by_json(store);
    let (mut client, mut server) = in_flight(&proxy, &upstream, &get("/"));
    server.write(EVENTS.to_owned() + &chunk("data: {\"half"));
    client.read_until("half");
}

fn a_client_that_leaves_during_the_stream_pays_the_cost(store: &Store) {
    let (proxy, upstream) = by_json(store);
    let (mut client, mut server) = in_flight(&proxy, &upstream, &get("/"));
    server.write(EVENTS.to_owned() + &event(r#"{"text":"first"}"#));
    client.read_until("first");
    drop(client);
    proxy.expect_metric("tidegate_http_connections", &[], 0);
    server.write(event(&usage(503)) + "0\r\n\r\n");
    expect_charged(&proxy, 503);
}

fn a_client_that_leaves_before_the_response_pays_the_cost(store: &Store) {
    for (cost, response) in [(JSON, json(&usage(503))), (HEADER, stating("503"))] {
        let (proxy, upstream) = metered(store, Algorithm::FixedWindow, cost);
        let (client, mut server) = in_flight(&proxy, &upstream, &get("/"));
        drop(client);
        proxy.expect_metric("tidegate_http_connections", &[], 0);
        server.write(response);
        expect_charged(&proxy, 503);
    }
}

fn a_stream_that_breaks_off_is_charged_its_last_cost(store: &Store) {
    let (proxy, upstream) = by_json(store);
    let (mut client, mut server) = in_flight(&proxy, &upstream, &get("/"));
    server.write(EVENTS.to_owned() + &event(&usage(503)));
    client.read_until("503}}");
    drop(server);
    expect_charged(&proxy, 503);
}

fn only_the_json_form_asks_for_an_uncompressed_body(store: &Store) {
    for (cost, expected) in [(JSON, "identity"), (HEADER, "gzip, br")] {
        let upstream = Upstream::start();
        let proxy =
            store.in_front_of(&upstream.url(), &format!("rate_limit {{ rate 9/h; {cost} }}"));
        proxy.send(&get("/").header("Accept-Encoding", "gzip, br"));
        assert_eq!(upstream.last().header("accept-encoding"), Some(expected));
    }
}

fn two_rules_each_settle_to_their_own_cost(store: &Store) {
    let upstream = ManualUpstream::start();
    let rules = format!(
        "rate_limit {{ rate 1/h; capacity 900000; cost response.json.usage.other }}
         rate_limit {{ rate 1/h; capacity {BUDGET}; {JSON} {{ reserve {RESERVE} }} }}
         location /probe {{ respond 200 }}"
    );
    let proxy = store.in_front_of(&upstream.url(), &rules);
    exchange(&proxy, &upstream, &json(r#"{"usage":{"total_tokens":503,"other":77}}"#));
    expect_charged(&proxy, 503);
}

fn a_client_cannot_strip_the_request_for_an_uncompressed_body(store: &Store) {
    let upstream = Upstream::start();
    let proxy = store.in_front_of(&upstream.url(), &format!("rate_limit {{ rate 9/h; {JSON} }}"));
    proxy.send(&get("/").header("Connection", "Accept-Encoding").header("Accept_Encoding", "gzip"));
    assert_eq!(upstream.last().header("accept_encoding"), None);
    assert_eq!(upstream.last().header("accept-encoding"), Some("identity"));
}

on_every_store![
    a_header_settles_above_or_below_the_reserve_under_every_algorithm,
    a_cost_of_zero_returns_the_whole_reserve,
    with_no_cost_the_reserve_stands,
    the_reserve_is_1_by_default,
    a_cost_beyond_the_budget_shuts_the_key_out_under_every_algorithm,
    a_debt_must_be_paid_off_first,
    a_reserve_of_the_whole_budget_admits_one_of_ten_at_once,
    a_json_body_settles_and_reaches_the_client_unchanged,
    a_lookalike_elsewhere_in_the_json_is_no_cost,
    a_cost_behind_a_large_body_is_found,
    a_body_with_no_cost_leaves_the_reserve,
    the_last_cost_of_an_event_stream_wins,
    an_event_is_read_however_it_is_cut_and_spelled,
    a_metered_stream_holds_nothing_back,
    a_client_that_leaves_during_the_stream_pays_the_cost,
    a_client_that_leaves_before_the_response_pays_the_cost,
    a_stream_that_breaks_off_is_charged_its_last_cost,
    only_the_json_form_asks_for_an_uncompressed_body,
    two_rules_each_settle_to_their_own_cost,
    a_client_cannot_strip_the_request_for_an_uncompressed_body,
];
