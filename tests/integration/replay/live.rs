//! A live proxy and the replay of its log refuse the same requests.

use super::*;

const KEYS: &str = "key,name,tier\nk1,acme,pro\nk2,bob,free\nk3,eve,top\n";

/// `traffic` sends `count` requests, of which the proxy must refuse some.
#[track_caller]
fn assert_same(url: &str, rules: &str, count: usize, traffic: impl FnOnce(&Tidegate)) {
    let config = format!(
        "{{ workers 1; access_log access.log; api_keys keys.csv }}\n* {{\nproxy {url}\n{rules}\n}}"
    );
    let proxy = Setup::run(&config).file("keys.csv", KEYS).start();
    traffic(&proxy);
    let log = proxy.lines("access.log", count);
    let entries: Vec<Value> = log.iter().map(|line| serde_json::from_str(line).unwrap()).collect();
    let refused = entries.iter().filter(|entry| entry["verdict"] == "refused").count();
    assert!(refused > 0);

    let report = report(setup(&config, log.join("\n")).file("keys.csv", KEYS));
    assert_eq!(counts(&report), [count as u64, refused as u64, 0], "{log:#?}");
    for rule in report["rules"].as_array().unwrap() {
        let all = entries.iter().flat_map(|entry| entry["rules"].as_array().unwrap());
        let charges: Vec<_> = all.filter(|charge| charge["name"] == rule["name"]).collect();
        let with = |outcome: &str| charges.iter().filter(|it| it["outcome"] == outcome).count();
        assert_eq!(rule["requests"], charges.len(), "{rule}");
        assert_eq!(rule["refused"], with("rejected") + with("banned") + with("dry_run"), "{rule}");
        assert_eq!(rule["delayed"], with("delayed"), "{rule}");
        assert_eq!(rule["unfed"], json!([]));
    }
}

/// Responds to `/STATUS/COST`, with the cost in a header and in the body.
fn obliging() -> Upstream {
    Upstream::scripted(|request| {
        let (status, cost) = request.target()[1..].split_once('/').unwrap();
        let body = format!("{{\"n\":{cost}}}");
        let length = body.len();
        format!("HTTP/1.1 {status} X\r\nX-Cost: {cost}\r\nContent-Length: {length}\r\n\r\n{body}")
            .into_bytes()
    })
}

#[test]
fn under_every_kind_of_rule() {
    let upstream = obliging();
    for rules in [
        "rate_limit { rate 4/h; key request.header.X-Api-Key; when_missing share }",
        "rate_limit { key caller; rate 2/h; tier pro { multiplier 3 }; tier top { unlimited } }",
        "rate_limit { rate 30/h; cost request.header.X-Weight { default 1 } }",
        "rate_limit { rate 3/h; count_status 401; ban 1h }",
        "rate_limit { rate 30/h; cost response.header.X-Cost { reserve 1 } }",
        "rate_limit { rate 30/h; key caller; cost response.json.n { reserve 9 } }",
        "rate_limit { rate 5/h; fallback }
        location /401 { rate_limit { rate 2/h; key request.header.X-Api-Key } }",
    ] {
        assert_same(&upstream.url(), rules, 60, |proxy| {
            for turn in 0..60 {
                let request = get(&format!("/{}/{}", [200, 401, 200][turn % 3], turn % 7))
                    .from(["127.0.0.2", "127.0.0.3"][turn % 2])
                    .header("X-Api-Key", ["k1", "k2", "k3", "made-up", ""][turn % 5])
                    .header("X-Weight", (turn % 4).to_string());
                proxy.send(&request);
            }
        });
    }
}

/// Sends twelve requests together, so that a slow machine cannot space them within the limit.
fn burst(proxy: &Tidegate) {
    let mut clients: Vec<_> = (0..12).map(|_| proxy.connect()).collect();
    clients.iter_mut().for_each(|client| client.write(get("/").bytes()));
    clients.iter_mut().for_each(|client| drop(client.read()));
}

#[test]
fn under_limits_that_refill_meanwhile() {
    let upstream = Upstream::start();
    for rules in [
        "rate_limit { rate 20/s; capacity 2 }",
        "rate_limit { algorithm sliding_window; limit 2; window 100ms }
        rate_limit { algorithm fixed_window; limit 3; window 1h; key uri; dry_run }",
    ] {
        assert_same(&upstream.url(), rules, 60, |proxy| {
            for _ in 0..5 {
                burst(proxy);
                std::thread::sleep(std::time::Duration::from_millis(60));
            }
        });
    }
}

#[test]
fn with_delays() {
    let upstream = Upstream::start();
    assert_same(&upstream.url(), "rate_limit { rate 2/s; delay 1s }", 12, burst);
}

#[test]
fn with_slots() {
    let upstream = ManualUpstream::start();
    assert_same(&upstream.url(), "rate_limit { algorithm concurrency; limit 1 }", 4, |proxy| {
        for round in 1..=2 {
            let mut client = proxy.connect();
            client.write(get("/").bytes());
            let mut server = upstream.accept();
            server.read();
            assert_eq!(proxy.get("/").status(), 429);
            server.write("HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 0\r\n\r\n");
            client.read();
            proxy.lines("access.log", 2 * round);
        }
    });
}

#[test]
fn with_a_cost_that_is_learnt_after_the_client_has_left() {
    let upstream = ManualUpstream::start();
    let rules = "rate_limit { rate 10/h; cost response.header.X-Cost { reserve 1 } }";
    assert_same(&upstream.url(), rules, 2, |proxy| {
        let mut client = proxy.connect();
        client.write(get("/").bytes());
        let mut server = upstream.accept();
        server.read();
        drop(client);
        proxy.expect_metric("tidegate_http_connections", &[], 0);
        server.write("HTTP/1.1 200 OK\r\nX-Cost: 50\r\nContent-Length: 0\r\n\r\n");
        assert_contains(&proxy.lines("access.log", 1)[0], "\"settled\":50");
        assert_eq!(proxy.get("/").status(), 429);
    });
}

#[test]
fn with_repeated_cookies_and_parameters() {
    for key in ["request.cookie.id", "request.query.id"] {
        let config =
            rule_under("workers 1; access_log access.log", &format!("rate 1/h; key {key}"));
        let proxy = Tidegate::start(&config);
        let statuses = [["a", "b"], ["b", "b"], ["c", "a"], ["c", "d"]].map(|[one, other]| {
            let request = get(&format!("/?id={one}&id={other}"));
            proxy.status(&request.header("Cookie", format!("id={one}; id={other}")))
        });
        assert_eq!(statuses, [200, 429, 429, 200]);
        let report = replay(&config, proxy.lines("access.log", 4).join("\n"));
        assert_eq!(counts(&report), [4, 2, 0], "{key}");
        assert_eq!([&report["rules"][0]["requests"], &report["rules"][0]["refused"]], [4, 2]);
    }
}

#[test]
fn grpc_statuses_count_as_they_did_live() {
    let server = Tool::python("grpc_peer.py", "serve").start();
    let url = format!("h2c://127.0.0.1:{}", server.port());
    assert_same(&url, "rate_limit { rate 2/h; count_status 401 }", 4, |proxy| {
        let calls = format!("call {} unary deny deny_in_trailers unary", proxy.address());
        Tool::python("grpc_peer.py", &calls).stdout();
        let code =
            |line: &String| serde_json::from_str::<Value>(line).unwrap()["grpc_status"].as_u64();
        let codes: Vec<_> = proxy.lines("access.log", 4).iter().filter_map(code).collect();
        assert_eq!(codes, [0, 16, 16, 8]);
    });
}
