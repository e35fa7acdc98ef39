//! Redis fails under load, and comes back.

use super::*;

#[derive(Clone, Copy)]
enum Fault {
    Killed,
    Frozen,
    Full,
    ReadOnly,
}

/// Breaks Redis under load, checks that `policy` decides, mends it, and checks that it is used.
fn outage(fault: Fault, policy: &str) {
    let (mut redis, nobody) = (Redis::start(), Port::reserve());
    // The load has a limit that it never reaches, so that all of it goes to Redis.
    let hosts = site(&format!(
        "{}{}",
        Algorithm::TokenBucket.rule(3, BY_USER),
        Algorithm::FixedWindow.rule(1_000_000, "name load; key request.header.X-Load")
    ));
    let proxies = pair(&redis.url(), &format!("{SHORT_TIMEOUT}; on_failure {policy}"), &hosts);
    let proxy = &proxies[0];
    let load = Load::start(proxy.address(), &get("/").header("X-Load", "1"));
    eventually("the load runs", || load.count(200) > 20);

    match fault {
        Fault::Killed => redis.kill(),
        Fault::Frozen => redis.freeze(),
        Fault::Full => redis.run("CONFIG SET maxmemory 1"),
        Fault::ReadOnly => redis.run(&format!("REPLICAOF {} {}", Port::IP, nobody.number())),
    }
    expect_down(proxy);
    assert!(proxy.metrics().sum("tidegate_store_errors_total", &[("store", "redis")]) > 0.0);
    let statuses = [(); 5].map(|()| proxy.status(&user("ann")));
    let expected = match policy {
        "local" => [200, 200, 200, 429, 429],
        "allow" => [200; 5],
        _ => [503; 5],
    };
    assert_eq!(statuses, expected);

    match fault {
        Fault::Killed => redis.restart(),
        Fault::Frozen => redis.thaw(),
        Fault::Full => redis.run("CONFIG SET maxmemory 0"),
        Fault::ReadOnly => redis.run("REPLICAOF NO ONE"),
    }
    assert_contains(&proxy.log_line("Redis is back"), "INFO");
    expect_sharing(&proxies);
    expect_up(proxy);
    expect_health(proxy, "ok");
    let statuses = load.finish();
    assert!(statuses.keys().all(|status| [200, expected[0]].contains(status)), "{statuses:?}");
}

macro_rules! outages {
    ($($test:ident: $fault:ident, $policy:literal;)*) => {
        $(#[test]
        fn $test() {
            outage(Fault::$fault, $policy);
        })*
    };
}

outages! {
    local_buckets_decide_while_redis_is_dead: Killed, "local";
    local_buckets_decide_while_redis_is_frozen: Frozen, "local";
    local_buckets_decide_while_redis_is_full: Full, "local";
    local_buckets_decide_while_redis_is_read_only: ReadOnly, "local";
    allow_admits_all_while_redis_is_dead: Killed, "allow";
    allow_admits_all_while_redis_is_frozen: Frozen, "allow";
    allow_admits_all_while_redis_is_full: Full, "allow";
    reject_returns_503_while_redis_is_dead: Killed, "reject";
    reject_returns_503_while_redis_is_frozen: Frozen, "reject";
    reject_returns_503_while_redis_is_full: Full, "reject";
}

#[test]
fn a_flush_under_load_fails_no_request_and_sharing_goes_on() {
    let redis = Redis::start();
    let proxies = pair(&redis.url(), "timeout 5s; on_failure reject", &per_user(1_000_000));
    let load = Load::start(proxies[0].address(), &user("load"));
    for round in 1..4 {
        eventually("the load runs", || load.count(200) > 20 * round);
        redis.run("FLUSHALL");
    }
    expect_sharing(&proxies);
    assert_eq!(load.finish().into_keys().collect::<Vec<_>>(), [200]);
}

#[test]
fn losing_the_script_under_load_loses_and_repeats_no_charge() {
    let redis = Redis::start();
    let hosts = site(&Algorithm::FixedWindow.rule(1_000_000, "name all"));
    let proxy = instance(&redis.url(), "timeout 5s; on_failure reject", &hosts);
    let load = Load::start(proxy.address(), &get("/"));
    for _ in 0..4 {
        redis.run("SCRIPT FLUSH");
        let before = load.count(200);
        eventually("the load runs", || load.count(200) > before + 20);
    }
    let statuses = load.finish();
    assert_eq!(statuses.len(), 1, "{statuses:?}");
    assert_eq!(remaining(&proxy.get("/")), 999_999 - statuses[&200] as u64);
}

#[test]
fn a_proxy_starts_with_redis_down_and_finds_it_later() {
    let mut redis = Redis::down("");
    let proxies = [(); 2].map(|()| launch(&redis.url(), LONG_TIMEOUT, &per_user(3)));
    for proxy in &proxies {
        assert_eq!(proxy.admitted(5, &user("ann")), 3);
        expect_down(proxy);
    }
    redis.restart();
    expect_sharing(&proxies);
    expect_health(&proxies[0], "ok");
}

#[test]
fn an_idle_proxy_notices_that_redis_is_gone() {
    let mut redis = Redis::start();
    let proxy = instance(&redis.url(), LONG_TIMEOUT, &per_user(3));
    redis.kill();
    expect_down(&proxy);
}

#[test]
fn only_a_few_requests_wait_for_a_server_that_never_replies() {
    let stalled = ManualUpstream::start();
    let proxy = launch(&stalled.url().replace("http", "redis"), SHORT_TIMEOUT, &per_user(30));
    let mut waited = 0;
    for sent in 0..40 {
        let start = Instant::now();
        assert_eq!(proxy.status(&user("ann")), if sent < 30 { 200 } else { 429 });
        waited += usize::from(start.elapsed() >= Duration::from_millis(500));
    }
    assert!(waited < 10, "{waited} of 40 waited");
    expect_down(&proxy);
}

#[test]
fn a_charge_that_timed_out_is_not_sent_again() {
    let redis = Redis::start();
    let proxies = pair(&redis.url(), SHORT_TIMEOUT, &per_user(100));
    assert_eq!(remaining(&proxies[0].send(&user("ann"))), 99);
    redis.freeze();
    assert_eq!(proxies[0].status(&user("ann")), 200);
    expect_down(&proxies[0]);
    redis.thaw();
    expect_sharing(&proxies);
    // The one that timed out ran once, or not at all.
    let left = remaining(&proxies[0].send(&user("ann")));
    assert!(matches!(left, 97 | 98), "{left}");
}

#[test]
fn dropped_connections_repeat_no_charge() {
    let redis = Redis::start();
    let hosts = site(&Algorithm::FixedWindow.rule(1_000_000, "name all"));
    let options = "timeout 5s; on_failure reject";
    let proxy = instance(&redis.url(), options, &hosts);
    let load = Load::start(proxy.address(), &get("/"));
    for _ in 0..3 {
        redis.run("CLIENT KILL TYPE normal");
        let before = load.count(200);
        eventually("the load runs", || load.count(200) > before + 20);
    }
    let statuses = load.finish();
    let used = 999_999 - remaining(&instance(&redis.url(), options, &hosts).get("/")) as usize;
    assert!((statuses[&200]..=statuses.values().sum()).contains(&used), "{used}: {statuses:?}");
}

#[test]
fn commands_do_not_pile_up_while_redis_is_frozen() {
    let redis = Redis::start();
    let proxy = instance(&redis.url(), SHORT_TIMEOUT, &per_user(1_000_000));
    assert_eq!(proxy.status(&user("load")), 200);
    let before = redis.scripts_run();
    redis.freeze();
    let load = Load::start(proxy.address(), &user("load"));
    eventually("many are served", || load.count(200) > 1000);
    load.finish();
    redis.thaw();
    proxy.log_line("Redis is back");
    let run = redis.scripts_run() - before;
    assert!(run < 100, "{run} scripts were waiting");
}

#[test]
fn a_frozen_redis_does_not_keep_a_proxy_from_stopping() {
    let redis = Redis::start();
    let proxy =
        instance(&redis.url(), SHORT_TIMEOUT, &site(&Algorithm::Concurrency.rule(5, "name all")));
    assert_eq!(proxy.get("/").status(), 200);
    redis.freeze();
    assert_eq!(proxy.get("/").status(), 200);
    proxy.stop();
}

#[test]
fn a_dry_run_refuses_nothing_even_under_reject() {
    let redis = Redis::down("");
    let proxy = launch(&redis.url(), "on_failure reject", &rule("name all; rate 1/h; dry_run"));
    assert_eq!(proxy.admitted(3, &get("/")), 3);
}

#[test]
fn reject_exempts_requests_under_no_rule() {
    let redis = Redis::down("");
    let proxy = launch(&redis.url(), "on_failure reject", &per_user(3));
    assert_eq!([proxy.get("/").status(), proxy.status(&user("ann"))], [200, 503]);
}

#[test]
fn a_master_that_has_been_demoted_is_connected_to_anew() {
    let (redis, nobody) = (Redis::start(), Port::reserve());
    let proxy = instance(&redis.url(), LONG_TIMEOUT, &per_user(3));
    let clients: String = redis.ask("CLIENT LIST");
    let first = clients.lines().find(|client| !client.contains("cmd=client")).unwrap();
    let first = first.split(' ').nth(1).unwrap();
    redis.run(&format!("REPLICAOF 127.0.0.1 {}", nobody.address().port()));
    expect_down(&proxy);
    eventually("the first connection is given up", || {
        !redis.ask::<String>("CLIENT LIST").contains(&format!(" {first} "))
    });
}

#[test]
fn slots_taken_by_calls_that_timed_out_are_released() {
    // Four timeouts open the breaker, so their releases have to wait for the next connection.
    for requests in [2, 4] {
        let redis = Redis::start();
        let options = format!("{SHORT_TIMEOUT}; on_failure allow");
        let hosts = site(&Algorithm::Concurrency.rule(2, "name all"));
        let proxy = instance(&redis.url(), &options, &hosts);
        let mut clients: Vec<_> = (0..requests).map(|_| proxy.connect()).collect();
        redis.freeze();
        clients.iter_mut().for_each(|client| client.write(get("/").bytes()));
        clients.iter_mut().for_each(|client| assert_eq!(client.read().status(), 200));
        redis.thaw();
        // A lease that lapses is not removed by this command.
        eventually("each is released", || {
            let stats = redis.info("cmdstat_zrem").unwrap_or_default();
            let calls = stats.split(['=', ',']).nth(1).and_then(|calls| calls.parse().ok());
            // Two calls took a slot. The others need no release if their late replies were read.
            calls >= Some(2) && redis.bucket_keys().is_empty()
        });
    }
}

#[test]
fn a_connection_that_redis_closed_while_idle_fails_no_request() {
    let redis = Redis::start();
    let proxy = instance(&redis.url(), "timeout 5s; on_failure reject", &per_user(100));
    for left in (90..100).rev() {
        redis.run("CLIENT KILL TYPE normal");
        thread::sleep(Duration::from_millis(30));
        let response = proxy.send(&user("ann"));
        assert_eq!(response.status(), 200);
        assert_eq!(remaining(&response), left);
    }
}
