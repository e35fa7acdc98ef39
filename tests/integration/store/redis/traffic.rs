//! How much a proxy asks of Redis.

use super::*;

/// The scripts that Redis runs during `work`, and the most that can be heartbeats or renewals.
fn scripts_during(redis: &Redis, work: impl FnOnce()) -> (u64, u64) {
    let (start, before) = (Instant::now(), redis.scripts_run());
    work();
    (redis.scripts_run() - before, start.elapsed().as_secs() + 2)
}

#[test]
fn a_request_is_one_script_however_many_rules_apply() {
    let redis = Redis::start();
    let keys = ["global", "uri", "remote_address", "request.header.X-User"];
    let rules = Algorithm::TIMED.iter().zip(keys).map(|(algorithm, key)| {
        algorithm.rule(1000, &format!("name {}; key {key}; ban 1h", algorithm.name()))
    });
    let proxy = instance(&redis.url(), LONG_TIMEOUT, &site(&rules.collect::<String>()));
    assert_eq!(proxy.admitted(4, &user("ann")), 4);
    let (run, heartbeats) =
        scripts_during(&redis, || assert_eq!(proxy.admitted(100, &user("ann")), 100));
    assert!((100..=100 + heartbeats).contains(&run), "{run}");
}

#[test]
fn a_refused_flood_barely_reaches_redis() {
    let redis = Redis::start();
    let proxy = instance(&redis.url(), LONG_TIMEOUT, &per_user(1));
    assert_eq!(proxy.admitted(2, &user("ann")), 1);
    let mut client = proxy.connect();
    let (run, seconds) = scripts_during(&redis, || {
        (0..2000).for_each(|_| assert_eq!(client.send(&user("ann")).status(), 429));
    });
    assert!(run <= 3 * seconds, "{run} scripts in {seconds} s");
}

#[test]
fn a_remembered_refusal_is_forgotten() {
    let redis = Redis::start();
    let proxy = instance(&redis.url(), LONG_TIMEOUT, &per_user(1));
    assert_eq!(proxy.admitted(3, &user("ann")), 1);
    redis.run("FLUSHALL");
    thread::sleep(Duration::from_millis(1100));
    assert_eq!(proxy.status(&user("ann")), 200);
}

#[test]
fn a_refused_cost_is_not_held_against_a_smaller_one() {
    let redis = Redis::start();
    let hosts = rule("name all; rate 10/h; cost request.header.X-Cost");
    let proxy = instance(&redis.url(), LONG_TIMEOUT, &hosts);
    let statuses = ["8", "8", "2"].map(|cost| proxy.status(&get("/").header("X-Cost", cost)));
    assert_eq!(statuses, [200, 429, 200]);
}

#[test]
fn a_remembered_refusal_still_gives_the_longest_wait_of_all_rules() {
    let redis = Redis::start();
    for (name, slow) in [("memory", "store memory"), ("cost", "cost request.header.X-Cost")] {
        let rules = format!(
            "rate_limit {{ name fast; rate 1/min }}\nrate_limit {{ name slow; rate 1/h; {slow} }}"
        );
        let proxy =
            instance(&redis.url(), &format!("prefix {name}; {LONG_TIMEOUT}"), &site(&rules));
        let mut client = proxy.connect();
        assert_eq!(client.send(&get("/")).status(), 200);
        let waits = [(); 3].map(|()| client.send(&get("/")).number("retry-after"));
        assert!(waits.iter().all(|&wait| wait > 3000), "{slow}: {waits:?}");
    }
}
