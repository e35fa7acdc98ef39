//! Cookies and query parameters that are sent with several values.

use super::*;

fn only_needs_one_value_to_match(store: &Store) {
    let proxy = store.start(rule("rate 1/h; only { request.query.tag b }"));
    assert_eq!(proxy.admitted(2, &get("/?tag=a&tag=c")), 2);
    assert_eq!(proxy.admitted(2, &get("/?tag=a&tag=&tag=c&tag=d&tag=e&tag=b")), 1);
}

fn skip_needs_every_value_to_match(store: &Store) {
    let proxy = store.start(rule("rate 1/h; skip { request.cookie.role a b }"));
    proxy.get("/");
    let cookies = ["role=a; role=b", "role=a; role=c", "role=c; role=a", "role=a; role="];
    assert_eq!(
        cookies.map(|it| proxy.status(&get("/").header("Cookie", it))),
        [200, 429, 429, 429]
    );
}

fn a_fallback_stays_if_the_locations_rule_leaves_out_one_value(store: &Store) {
    for condition in ["only { request.query.tag a b }", "skip { request.query.tag c }"] {
        let proxy = store.start(site(&format!(
            "rate_limit {{ rate 1/h; fallback }}
             location /x {{ rate_limit {{ rate 9/h; {condition} }} }}"
        )));
        assert_eq!(proxy.admitted(3, &get("/x?tag=a&tag=b")), 3, "{condition}");
        assert_eq!(proxy.admitted(3, &get("/x?tag=a&tag=c")), 1, "{condition}");
    }
}

fn a_cost_with_two_values_gets_400(store: &Store) {
    let proxy = store.start(rule("rate 9/h; cost request.query.n"));
    assert_eq!(proxy.get("/?n=1&n=5").status(), 400);
}

fn a_template_takes_the_first_value(store: &Store) {
    let upstream = Upstream::start();
    let url = format!("{} {{ request_header X-Tag {{{{request.query.tag}}}} }}", upstream.url());
    assert_eq!(store.in_front_of(&url, "").get("/?tag=&tag=a&tag=b").status(), 200);
    assert_eq!(upstream.last().header("x-tag"), Some("a"));
}

on_every_store![
    only_needs_one_value_to_match,
    skip_needs_every_value_to_match,
    a_fallback_stays_if_the_locations_rule_leaves_out_one_value,
    a_cost_with_two_values_gets_400,
    a_template_takes_the_first_value,
];
