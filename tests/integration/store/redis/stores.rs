//! Several stores in one config.

use super::*;
use crate::limiter::fixtures::DECISIONS;

fn on_both(east: &Redis, west: &Redis, rules: &str) -> Tidegate {
    let stores = [("east", east), ("west", west)].map(|(name, redis)| {
        format!(
            "redis {} {{ name {name}; {SECRET}; {LONG_TIMEOUT}; on_failure reject }}\n",
            redis.url()
        )
    });
    Tidegate::start(format!("{{\n{}}}\n{}", stores.concat(), site(rules)))
}

#[test]
fn each_rule_keeps_its_buckets_in_the_store_it_names() {
    let (east, west) = (Redis::start(), Redis::start());
    let rules = ["east", "west", "memory"]
        .map(|store| Algorithm::TokenBucket.rule(2, &format!("name in-{store}; store {store}")));
    let proxy = on_both(&east, &west, &rules.concat());
    assert_eq!(proxy.get("/").status(), 200);
    for (name, redis) in [("east", &east), ("west", &west)] {
        let keys = redis.bucket_keys();
        assert!(keys.len() == 1 && keys[0].contains(&format!(":in-{name}:")), "{keys:?}");
        proxy.expect_metric("tidegate_store_up", &[("store", name)], 1);
    }
    proxy.expect_metric(DECISIONS, &[("store", "memory")], 1);
}

#[test]
fn store_memory_opts_a_rule_out_of_sharing() {
    let redis = Redis::start();
    for proxy in pair(&redis.url(), LONG_TIMEOUT, &rule("rate 2/h; store memory")) {
        assert_eq!(proxy.admitted(3, &get("/")), 2);
    }
    assert!(redis.bucket_keys().is_empty());
}

#[test]
fn a_refusal_in_one_store_costs_nothing_in_another() {
    let (east, west) = (Redis::start(), Redis::start());
    let mixes = [("east", "west"), ("west", "east"), ("memory", "east"), ("east", "memory")];
    for (algorithm, (narrow, wide)) in Algorithm::TIMED.into_iter().zip(mixes) {
        let rules = algorithm.rule(1, &format!("{BY_USER}; store {narrow}"))
            + &algorithm.rule(3, &format!("name all; key global; store {wide}"));
        let proxy = on_both(&east, &west, &rules);
        assert_eq!(proxy.admitted(10, &newcomer()), 1);
        for _ in 0..2 {
            eventually("another user is admitted", || proxy.admitted(1, &newcomer()) == 1);
        }
        assert_eq!(proxy.admitted(1, &newcomer()), 0, "{narrow} and {wide}");
    }
}

#[test]
fn a_503_for_one_store_costs_nothing_in_the_others() {
    let (east, west) = (Redis::start(), Redis::down(""));
    let rules = Algorithm::FixedWindow.rule(2, "name here; store memory")
        + &Algorithm::FixedWindow.rule(2, "name up; store east")
        + &Algorithm::FixedWindow.rule(2, &format!("{BY_USER}; store west"));
    let proxy = on_both(&east, &west, &rules);
    assert_eq!(proxy.status(&user("ann")), 503);
    for _ in 0..2 {
        eventually("one more is admitted", || proxy.admitted(1, &get("/")) == 1);
    }
    assert_eq!(proxy.get("/").status(), 429);
}

#[test]
fn max_buckets_does_not_cap_redis() {
    let redis = Redis::start();
    let hosts = rule(&format!("{BY_USER}; rate 1/h; max_buckets 2"));
    let proxy = instance(&redis.url(), LONG_TIMEOUT, &hosts);
    assert_eq!((0..10).map(|_| proxy.admitted(2, &newcomer())).sum::<usize>(), 10);
}

#[test]
fn a_charge_that_redis_may_yet_overturn_earns_no_ban() {
    let redis = Redis::start();
    let hosts = site(
        "rate_limit { name here; rate 1/h; ban 1h; store memory; key uri }
        rate_limit { name there; rate 1/h; key request.header.X-User; count_status 200 }",
    );
    let proxy = instance(&redis.url(), LONG_TIMEOUT, &hosts);
    proxy.send(&get("/spend").header("X-User", "ann"));
    redis.freeze();
    let mut clients = [(); 2].map(|()| proxy.connect());
    clients.iter_mut().for_each(|client| client.write(user("ann").bytes()));
    thread::sleep(Duration::from_millis(300));
    redis.thaw();
    assert_eq!(clients.map(|mut client| client.read().status()), [429, 429]);
    assert_eq!(proxy.status(&user("bob")), 200);
}
