//! The IETF headers, and refusals for browsers, for gRPC and in the operator's own words.

use super::*;

const BROWSER: &str = "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8";
const AWKWARD: &str = r#"<b>"a"&'\"#;

fn refusal(store: &Store, options: &str, request: &Request) -> Message {
    store.start(rule(&format!("name api; rate 1/h\n{options}"))).refusal(request)
}

/// The items of a list header, over all its lines.
fn items<'a>(response: &'a Message, name: &str) -> Vec<&'a str> {
    response.all(name).into_iter().flat_map(|line| line.split(',')).map(str::trim).collect()
}

/// The `t` of the only item, which must start with `start`.
#[track_caller]
fn seconds(response: &Message, start: &str) -> u64 {
    let item = response.header("ratelimit").unwrap();
    item.strip_prefix(start).unwrap_or_else(|| panic!("{item}")).parse().unwrap()
}

fn headers_chooses_which_are_sent(store: &Store) {
    for (choice, expected) in [
        ("x_ratelimit", [true, false, false]),
        ("ietf", [false, true, true]),
        ("both", [true, true, true]),
        ("none", [false, false, false]),
    ] {
        let proxy = store.start(rule(&format!("rate 1/h; headers {choice}")));
        let responses = [proxy.get("/"), proxy.get("/")];
        for response in &responses {
            let names = ["x-ratelimit-limit", "ratelimit", "ratelimit-policy"];
            assert_eq!(names.map(|name| response.header(name).is_some()), expected, "{choice}");
        }
        assert_waits_about(&responses[1], 3600);
    }
}

fn ietf_headers_tell_the_policy_what_is_left_and_when_it_is_full(store: &Store) {
    let response = store.start(rule("name api; rate 4/h; headers ietf")).get("/");
    assert_eq!(response.header("ratelimit-policy"), Some(r#""api";q=4;w=3600"#));
    assert_eq!(seconds(&response, r#""api";r=3;t="#), 900);
}

fn a_refusing_rules_ietf_item_tells_the_wait(store: &Store) {
    let refusal = store.start(rule("name api; rate 4/h; headers ietf")).refusal(&get("/"));
    assert_eq!(seconds(&refusal, r#""api";r=0;t="#), refusal.number("retry-after"));
}

fn ietf_headers_add_an_item_for_each_rule_to_the_upstreams(store: &Store) {
    let upstream = Upstream::responding(
        "HTTP/1.1 204 None\r\nRateLimit-Policy: \"up\";q=7\r\nRateLimit: \"up\";r=6\r\n\r\n",
    );
    let rules = Algorithm::FixedWindow.rule(5, "name a; headers ietf")
        + &Algorithm::Concurrency.rule(2, "name b; headers ietf");
    let response = store.in_front_of(&upstream.url(), &rules).get("/");
    let mut policies = items(&response, "ratelimit-policy");
    policies.sort_unstable();
    assert_eq!(
        policies,
        [r#""a";q=5;w=3600"#, r#""b";q=2;qu="concurrent-requests""#, r#""up";q=7"#]
    );
    let mut states = items(&response, "ratelimit");
    states.sort_unstable();
    let starts: Vec<_> = states.iter().map(|item| item.split(";t=").next().unwrap()).collect();
    assert_eq!(starts, [r#""a";r=4"#, r#""b";r=1"#, r#""up";r=6"#]);
}

fn a_browser_gets_a_page(store: &Store) {
    let page = refusal(store, "", &get("/").header("Accept", BROWSER));
    assert!(page.header("content-type").unwrap().starts_with("text/html"));
    assert_contains(&page.text().to_lowercase(), "<title>");
    assert_eq!(page.header("cache-control"), Some("no-store"));
    assert_waits_about(&page, 3600);
}

fn a_client_that_accepts_anything_gets_json(store: &Store) {
    let problem = refusal(store, "", &get("/").header("Accept", "*/*"));
    assert_eq!(problem.header("content-type"), Some("application/problem+json"));
}

fn grpc_gets_status_8_whatever_the_deny_body(store: &Store) {
    for options in ["", "deny_body later"] {
        let proxy = store.start(rule(&format!("rate 1/h; {options}")));
        let call = post("/", "").header("Content-Type", "application/grpc+proto");
        proxy.send(&call);
        let refusal = proxy.send(&call);
        assert_eq!((refusal.status(), refusal.header("grpc-status")), (200, Some("8")));
        assert_eq!(refusal.text(), "");
    }
}

fn deny_body_fills_in_the_refusals_numbers(store: &Store) {
    let body = r#"deny_body "{{rule}} {{limit}} {{window}} {{request.method}} {{retry_after}}""#;
    let refusal = refusal(store, body, &get("/").header("Accept", BROWSER));
    assert_eq!(refusal.text(), format!("api 1 3600 GET {}", refusal.number("retry-after")));
    assert_eq!(refusal.header("cache-control"), Some("no-store"));
}

fn deny_body_takes_its_type_from_its_first_character_unless_told(store: &Store) {
    for (body, expected) in [
        (r#""{}""#, "application/json"),
        (r#""<p>later""#, "text/html"),
        ("later", "text/plain"),
        (r#""<later/>" { content_type application/xml }"#, "application/xml"),
    ] {
        let refusal = refusal(store, &format!("deny_body {body}"), &get("/"));
        assert_eq!(refusal.header("content-type").unwrap().split(';').next(), Some(expected));
    }
}

fn a_json_deny_body_escapes_its_variables(store: &Store) {
    for content_type in ["", "{ content_type application/problem+json }"] {
        let body =
            format!(r#"deny_body "{{\"who\": \"{{{{request.query.a}}}}\"}}" {content_type}"#);
        let refusal = refusal(store, &body, &get("/?a=%22%5C%0A%01%FF"));
        assert!(refusal.json()["who"].as_str().unwrap().starts_with("\"\\\n\u{1}"));
    }
}

fn a_markup_deny_body_escapes_its_variables(store: &Store) {
    for content_type in ["", "{ content_type application/xml }", "{ content_type TEXT/HTML }"] {
        let body = format!(r#"deny_body "<p>{{{{request.header.A}}}}" {content_type}"#);
        let refusal = refusal(store, &body, &get("/").header("A", AWKWARD));
        let value = refusal.text().strip_prefix("<p>").unwrap();
        assert!(!value.contains(['<', '>', '"', '\'']), "{value}");
        assert_contains(value, "&amp;");
    }
}

fn a_text_deny_body_takes_its_variables_as_they_are_and_only_once(store: &Store) {
    let value = format!("{AWKWARD}{{{{limit}}}}");
    let body = r#"deny_body "no {{request.header.A}}""#;
    assert_eq!(refusal(store, body, &get("/").header("A", &value)).text(), format!("no {value}"));
}

fn deny_headers_come_with_refusals_only(store: &Store) {
    let proxy = store.start(rule(
        "rate 1/h; deny_header X-Why limit
         deny_header Access-Control-Allow-Origin {{request.header.Origin}}",
    ));
    let request = get("/").header("Origin", "https://a.example");
    assert_eq!(proxy.send(&request).header("x-why"), None);
    let refusal = proxy.send(&request);
    assert_eq!(refusal.header("x-why"), Some("limit"));
    assert_eq!(refusal.header("access-control-allow-origin"), Some("https://a.example"));
}

fn a_line_break_in_a_variable_starts_no_new_header(store: &Store) {
    let request = get("/?a=x%0D%0AX-Extra:%201");
    let refusal = refusal(store, "deny_header X-Who {{request.query.a}}", &request);
    assert_eq!(refusal.header("x-extra"), None);
    assert_eq!(refusal.json()["status"], 429);
}

fn the_rule_with_the_longest_wait_gives_the_body(store: &Store) {
    let proxy = store.start(site(
        "rate_limit { rate 1/h; deny_body hour }\nrate_limit { rate 1/day; deny_body day }",
    ));
    assert_eq!(proxy.refusal(&get("/")).text(), "day");
}

fn from_sdk() -> Request {
    get("/").header("X-Stainless-Lang", "python")
}

fn an_sdk_is_told_not_to_retry_a_long_or_endless_wait(store: &Store) {
    for (directives, expected) in [
        ("rate 1/min", None),
        ("rate 1/90s", Some("false")),
        ("algorithm quota; period month; limit 1", Some("false")),
        ("rate 1/min; ban 1h", Some("false")),
        ("rate 1/min; cost request.header.X-Cost", Some("false")),
        ("rate 1/h; deny_status 503; deny_body busy", Some("false")),
        ("rate 1/h; deny_header X-Should-Retry true", Some("true")),
    ] {
        let (proxy, request) = (store.start(rule(directives)), from_sdk().header("X-Cost", "2"));
        assert_eq!(proxy.get("/").status(), 200, "{directives}");
        assert_eq!(proxy.send(&request).all("x-should-retry"), expected.as_slice(), "{directives}");
    }
}

fn only_an_sdks_refusal_says_not_to_retry(store: &Store) {
    let proxy = store.start(rule("rate 1/h"));
    let mut client = proxy.connect();
    let requests = [from_sdk(), from_sdk(), get("/"), from_sdk()];
    let told = requests.map(|request| client.send(&request).header("x-should-retry").is_some());
    assert_eq!(told, [false, true, false, true]);
}

fn with_too_little_left_the_ietf_item_tells_when_a_request_fits(store: &Store) {
    for (directives, requests, left, wait) in [
        ("rate 1/h; burst 9", 10, 0, 3600),
        ("rate 1/h; capacity 7; cost 3", 2, 1, 7200),
        ("algorithm fixed_window; limit 2; window 1h", 2, 0, 3600),
    ] {
        let proxy = store.start(rule(&format!("name api; headers ietf; {directives}")));
        assert_eq!(proxy.admitted(requests - 1, &get("/")), requests - 1);
        let last = proxy.get("/");
        assert_eq!(last.status(), 200);
        let told = seconds(&last, &format!(r#""api";r={left};t="#));
        assert!(told <= wait && told + 30 > wait, "{directives}: {told}");
    }
}

fn the_last_admitted_ietf_item_agrees_with_the_next_refusal(store: &Store) {
    for algorithm in Algorithm::TIMED {
        let proxy = store.start(site(&algorithm.rule(2, "name api; headers ietf")));
        proxy.get("/");
        let told = seconds(&proxy.get("/"), r#""api";r=0;t="#);
        assert_waits_about(&proxy.get("/"), told);
    }
}

fn a_spent_sliding_window_tells_when_its_oldest_charge_leaves(store: &Store) {
    let proxy =
        store.start(rule("name api; headers ietf; algorithm sliding_window; limit 2; window 1h"));
    proxy.get("/");
    thread::sleep(Duration::from_millis(1100));
    assert!((3570..3600).contains(&seconds(&proxy.get("/"), r#""api";r=0;t="#)));
}

fn a_delayed_requests_ietf_item_counts_from_the_end_of_the_delay(store: &Store) {
    let proxy = store.start(rule("name api; headers ietf; rate 1; delay 9s"));
    proxy.get("/");
    assert_eq!(seconds(&proxy.get("/"), r#""api";r=0;t="#), 1);
}

on_every_store![
    headers_chooses_which_are_sent,
    ietf_headers_tell_the_policy_what_is_left_and_when_it_is_full,
    a_refusing_rules_ietf_item_tells_the_wait,
    ietf_headers_add_an_item_for_each_rule_to_the_upstreams,
    a_browser_gets_a_page,
    a_client_that_accepts_anything_gets_json,
    grpc_gets_status_8_whatever_the_deny_body,
    deny_body_fills_in_the_refusals_numbers,
    deny_body_takes_its_type_from_its_first_character_unless_told,
    a_json_deny_body_escapes_its_variables,
    a_markup_deny_body_escapes_its_variables,
    a_text_deny_body_takes_its_variables_as_they_are_and_only_once,
    deny_headers_come_with_refusals_only,
    a_line_break_in_a_variable_starts_no_new_header,
    the_rule_with_the_longest_wait_gives_the_body,
    an_sdk_is_told_not_to_retry_a_long_or_endless_wait,
    only_an_sdks_refusal_says_not_to_retry,
    with_too_little_left_the_ietf_item_tells_when_a_request_fits,
    the_last_admitted_ietf_item_agrees_with_the_next_refusal,
    a_spent_sliding_window_tells_when_its_oldest_charge_leaves,
    a_delayed_requests_ietf_item_counts_from_the_end_of_the_delay,
];
