//! Rules that only watch.

use super::*;

fn a_dry_run_refuses_nothing_and_counts_what_it_would(store: &Store) {
    for algorithm in Algorithm::ALL {
        let mut holder = Holder::start(store, &algorithm.rule(2, "dry_run"));
        assert_eq!(holder.admitted(5, &get("/")), 5, "{algorithm:?}");
        holder.proxy.expect_metric(DECISIONS, &[("outcome", "dry_run")], 3);
        holder.proxy.expect_metric("ferron_ratelimit_rejected", &[], 0);
    }
}

fn a_dry_run_adds_no_header(store: &Store) {
    let proxy = store.start(rule("rate 1/h; dry_run; headers both; deny_header X-Why limit"));
    for response in [proxy.get("/"), proxy.get("/")] {
        for name in ["x-ratelimit-limit", "ratelimit", "ratelimit-policy", "retry-after", "x-why"] {
            assert_eq!(response.header(name), None, "{name}");
        }
    }
}

fn a_dry_run_changes_nothing_for_the_rule_beside_it(store: &Store) {
    let proxy =
        store.start(site("rate_limit { rate 1/day; dry_run }\nrate_limit { name real; rate 3/h }"));
    assert_eq!([(); 3].map(|()| remaining(&proxy.get("/"))), [2, 1, 0]);
    let refusal = proxy.get("/");
    assert_waits_about(&refusal, 1200);
    assert_eq!(refusal.json()["violated-policies"], serde_json::json!(["real"]));
}

fn a_dry_run_neither_bans_nor_delays(store: &Store) {
    for consequence in ["ban 1h", "delay 9h"] {
        let proxy = store.start(rule(&format!("rate 1/h; dry_run; {consequence}")));
        assert_eq!(proxy.admitted(4, &get("/")), 4, "{consequence}");
    }
}

fn a_dry_run_returns_neither_400_nor_411(store: &Store) {
    let proxy = store.start(rule(
        "rate 1/h; dry_run; key request.query.id; when_missing reject; cost request.content_length",
    ));
    assert_eq!(["/", "/?id=a&id=b"].map(|target| proxy.get(target).status()), [200, 200]);
    let mut client =
        proxy.begin(&Request::new("POST", "/?id=a").header("Transfer-Encoding", "chunked"));
    client.write("0\r\n\r\n");
    assert_eq!(client.read().status(), 200);
}

fn a_dry_run_logs_once_for_a_run_of_refusals(store: &Store) {
    let proxy = store.start(rule("name trial; rate 1/h; dry_run"));
    proxy.admitted(5, &get("/"));
    let line = proxy.log_line("dry run would refuse");
    assert_contains(&line, "INFO");
    assert_contains(&line, "trial");
    assert_eq!(proxy.process.stop().stderr.matches("dry run would refuse").count(), 1);
}

fn a_ban_that_a_dry_run_would_have_given_is_not_enforced_later(store: &Store) {
    let login = |mode| rule(&format!("name login; rate 1/200ms; ban 1h; {mode}"));
    let proxy = store.start(login("dry_run"));
    eventually("it would refuse", || {
        proxy.get("/");
        proxy.logs().contains("dry run would refuse")
    });
    proxy.reload(login(""));
    thread::sleep(Duration::from_millis(250));
    assert_eq!(proxy.get("/").status(), 200);
}

on_every_store![
    a_dry_run_refuses_nothing_and_counts_what_it_would,
    a_dry_run_adds_no_header,
    a_dry_run_changes_nothing_for_the_rule_beside_it,
    a_dry_run_neither_bans_nor_delays,
    a_dry_run_returns_neither_400_nor_411,
    a_dry_run_logs_once_for_a_run_of_refusals,
    a_ban_that_a_dry_run_would_have_given_is_not_enforced_later,
];
