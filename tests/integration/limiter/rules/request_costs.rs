//! Costs that are known when the request arrives.

use super::*;

const STATED: &str = "cost request.header.X-Cost";

fn costing(cost: &str) -> Request {
    get("/").header("X-Cost", cost)
}

fn a_fixed_cost_is_taken_under_every_algorithm(store: &Store) {
    for algorithm in Algorithm::ALL {
        let mut holder = Holder::start(store, &algorithm.rule(10, "cost 3"));
        assert_eq!(remaining(&holder.send(&get("/"))), 7, "{algorithm:?}");
        assert_eq!(holder.admitted(4, &get("/")), 2, "{algorithm:?}");
    }
}

fn a_cost_that_does_not_fit_leaves_room_for_one_that_does(store: &Store) {
    for algorithm in Algorithm::ALL {
        let mut holder = Holder::start(store, &algorithm.rule(10, STATED));
        let admitted = ["6", "5", "4", "1"].map(|cost| holder.admitted(1, &costing(cost)));
        assert_eq!(admitted, [1, 0, 1, 0], "{algorithm:?}");
    }
}

fn a_cost_belongs_to_its_own_rule(store: &Store) {
    let proxy = store.start(site("rate_limit { rate 99/h; cost 9 }\nrate_limit { rate 3/h }"));
    assert_eq!(proxy.admitted(5, &get("/")), 3);
}

fn a_value_that_is_no_positive_number_takes_the_default(store: &Store) {
    let proxy = store.start(rule(&format!("rate 100/day; {STATED} {{ default 7 }}")));
    for (count, cost) in (1..).zip(["", "0", "-5", "many", "NaN", "0.0", "5x"]) {
        assert_eq!(remaining(&proxy.send(&costing(cost))), 100 - 7 * count, "{cost:?}");
    }
}

fn the_default_cost_is_1(store: &Store) {
    assert_eq!(store.start(rule(&format!("rate 3/h; {STATED}"))).admitted(5, &get("/")), 3);
}

fn a_cost_with_a_fraction_is_not_rounded_down(store: &Store) {
    let proxy = store.start(rule(&format!("rate 5/h; {STATED}")));
    assert_eq!(proxy.admitted(5, &costing("1.9")), 2);
}

fn a_cost_that_can_never_fit_is_refused_with_no_retry_after(store: &Store) {
    for algorithm in Algorithm::ALL {
        let proxy = store.start(site(&algorithm.rule(10, STATED)));
        for cost in ["11", "4294967297", "18446744073709551617", &"9".repeat(400)] {
            let refusal = proxy.send(&costing(cost));
            let seen = (refusal.status(), refusal.header("retry-after"));
            assert_eq!(seen, (429, None), "{algorithm:?} and {cost}");
            assert!(refusal.json()["retry_after"].is_null());
        }
        assert_eq!(proxy.status(&costing("10")), 200, "{algorithm:?}");
    }
}

fn a_cost_that_can_never_fit_outranks_any_wait(store: &Store) {
    let proxy = store
        .start(site(&format!("rate_limit {{ rate 1/day }}\nrate_limit {{ rate 9/h; {STATED} }}")));
    proxy.get("/");
    assert_eq!(proxy.send(&costing("10")).header("retry-after"), None);
}

fn retry_after_is_the_wait_for_the_whole_cost(store: &Store) {
    let proxy = store.start(rule(&format!("rate 10/10h; {STATED}")));
    proxy.send(&costing("9"));
    assert_waits_about(&proxy.send(&costing("4")), 3 * 3600);
}

fn a_cost_with_two_different_values_gets_400(store: &Store) {
    let proxy = store.start(rule(&format!("rate 9/h; {STATED}")));
    assert_eq!(proxy.status(&costing("1").header("X-Cost", "9")), 400);
}

fn the_content_length_is_a_cost(store: &Store) {
    let proxy = store.start(rule("rate 100/day; cost request.content_length"));
    assert_eq!(remaining(&proxy.send(&post("/", [b'x'; 60]))), 40);
    assert_eq!(remaining(&proxy.get("/")), 39);
}

fn a_body_of_unknown_length_gets_411_and_costs_nothing(store: &Store) {
    let proxy = store.start(rule("rate 100/day; cost request.content_length"));
    let mut client = proxy.begin(&Request::new("POST", "/").header("Transfer-Encoding", "chunked"));
    assert_eq!(client.read().status(), 411);
    let mut client = Http2::connect(proxy.address());
    let stream = client.upload(&[]);
    assert_eq!(client.read_response(stream).status, Some(411));
    assert_eq!(remaining(&proxy.get("/")), 99);
}

on_every_store![
    a_fixed_cost_is_taken_under_every_algorithm,
    a_cost_that_does_not_fit_leaves_room_for_one_that_does,
    a_cost_belongs_to_its_own_rule,
    a_value_that_is_no_positive_number_takes_the_default,
    the_default_cost_is_1,
    a_cost_with_a_fraction_is_not_rounded_down,
    a_cost_that_can_never_fit_is_refused_with_no_retry_after,
    a_cost_that_can_never_fit_outranks_any_wait,
    retry_after_is_the_wait_for_the_whole_cost,
    a_cost_with_two_different_values_gets_400,
    the_content_length_is_a_cost,
    a_body_of_unknown_length_gets_411_and_costs_nothing,
];
