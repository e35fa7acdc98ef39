//! One limit across instances, and across their lives.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::*;

/// Sends 1,000 requests at once over three proxies, and returns those that were forwarded.
fn stampede(rules: &str, request: impl Fn(usize) -> Request) -> Vec<Message> {
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();

    let (redis, upstream) = (Redis::start(), Upstream::responding(UNFINISHED));
    let hosts = forwarding(&upstream.url(), rules);
    let proxies = [(); 3].map(|()| instance(&redis.url(), LONG_TIMEOUT, &hosts));
    let addresses = proxies.each_ref().map(Tidegate::address);
    let mut clients: Vec<_> = (0..1000).map(|index| Wire::connect(addresses[index % 3])).collect();
    for (index, client) in clients.iter_mut().enumerate() {
        client.write(request(index).bytes());
    }
    let statuses: Vec<_> = clients.iter_mut().map(|client| client.read_head().status()).collect();
    let count = |wanted| statuses.iter().filter(|&&status| status == wanted).count();
    assert_eq!((count(200), count(429), upstream.requests().len()), (100, 900, 100));
    upstream.requests()
}

fn stampede_under(algorithm: Algorithm) {
    stampede(&algorithm.rule(100, "name all"), |_| get("/"));
}

#[test]
fn three_instances_admit_exactly_a_token_buckets_limit() {
    stampede_under(Algorithm::TokenBucket);
}

#[test]
fn three_instances_admit_exactly_a_sliding_windows_limit() {
    stampede_under(Algorithm::SlidingWindow);
}

#[test]
fn three_instances_admit_exactly_a_fixed_windows_limit() {
    stampede_under(Algorithm::FixedWindow);
}

#[test]
fn three_instances_admit_exactly_a_quotas_limit() {
    stampede_under(Algorithm::Quota);
}

#[test]
fn three_instances_admit_exactly_a_concurrency_limit() {
    stampede_under(Algorithm::Concurrency);
}

#[test]
fn three_instances_are_exact_under_two_rules_with_different_keys() {
    let rules = Algorithm::TokenBucket.rule(100, "name all; key global")
        + &Algorithm::FixedWindow.rule(10, BY_USER);
    // The first user sends half of them, and must not use up what the others are owed.
    let name = |index: usize| if index < 500 { 0 } else { index % 20 }.to_string();
    let forwarded = stampede(&rules, |index| user(&name(index)));
    for name in (0..20).map(|name| name.to_string()) {
        let own = forwarded.iter().filter(|request| request.header("x-user") == Some(&name));
        assert!(own.count() <= 10, "user {name}");
    }
}

#[test]
fn instances_whose_clocks_are_ten_seconds_apart_get_no_extra_tokens() {
    let redis = Redis::start();
    let hosts = rule("name all; rate 1/10s; capacity 6");
    let config = config(&redis.url(), &format!("{SECRET}; {LONG_TIMEOUT}"), &hosts);
    let proxies = ["2030-01-10 12:00:00", "2030-01-10 12:00:10"]
        .map(|time| at(time, Setup::run(&config)).start());
    proxies.iter().for_each(expect_up);
    let start = Instant::now();
    let admitted: usize = (0..30).map(|turn| proxies[turn % 2].admitted(1, &get("/"))).sum();
    let refilled = start.elapsed().as_secs() as usize / 10;
    assert!((6..=6 + refilled).contains(&admitted), "{admitted}");
}

#[test]
fn instances_in_different_months_share_one_quota() {
    let redis = Redis::start();
    let hosts = site(&Algorithm::Quota.rule(4, "name all"));
    let config = config(&redis.url(), &format!("{SECRET}; {LONG_TIMEOUT}"), &hosts);
    let now = jiff::Timestamp::now();
    let proxies = [0, 32 * 24].map(|hours| {
        let time = now + jiff::SignedDuration::from_hours(hours);
        at(&time.strftime("%F %T").to_string(), Setup::run(&config)).start()
    });
    proxies.iter().for_each(expect_up);
    assert_eq!((0..12).map(|turn| proxies[turn % 2].admitted(1, &get("/"))).sum::<usize>(), 4);
}

/// Two proxies with one slot between them, which the returned client holds through the first.
fn slot_held(redis: &Redis, upstream: &Upstream) -> ([Tidegate; 2], Wire) {
    let rules = Algorithm::Concurrency.rule(1, "name slot") + "location /probe { respond 200 }";
    let proxies = pair(&redis.url(), LONG_TIMEOUT, &forwarding(&upstream.url(), &rules));
    let mut client = proxies[0].connect();
    client.write(get("/").bytes());
    assert_eq!(client.read_head().status(), 200);
    assert_eq!(proxies[1].get("/probe").status(), 429);
    (proxies, client)
}

fn expect_free_slot(proxy: &Tidegate) {
    eventually("the slot is free", || {
        thread::sleep(Duration::from_millis(50));
        proxy.get("/probe").status() == 200
    });
}

#[test]
fn a_killed_instances_slot_comes_back() {
    let (redis, upstream) = (Redis::start(), Upstream::responding(UNFINISHED));
    let ([holder, other], _client) = slot_held(&redis, &upstream);
    holder.signal(Signal::KILL);
    expect_free_slot(&other);
}

#[test]
fn a_held_slot_outlasts_its_first_lease() {
    let (redis, upstream) = (Redis::start(), Upstream::responding(UNFINISHED));
    let ([_holder, other], client) = slot_held(&redis, &upstream);
    thread::sleep(Duration::from_secs(11));
    assert_eq!(other.get("/probe").status(), 429);
    drop(client);
    expect_free_slot(&other);
}

#[test]
fn a_ban_earned_on_one_instance_holds_on_another() {
    let redis = Redis::start();
    let [first, second] = pair(&redis.url(), LONG_TIMEOUT, &rule("name all; rate 1/min; ban 1h"));
    assert_eq!(first.admitted(2, &get("/")), 1);
    assert!(second.get("/").number("retry-after") > 3000);
}

#[test]
fn what_was_used_lasts_across_a_reload() {
    let redis = Redis::start();
    for algorithm in Algorithm::TIMED {
        let options = format!("prefix {}; {LONG_TIMEOUT}", algorithm.name());
        let hosts = |limit| site(&algorithm.rule(limit, "name all; on_reload fresh"));
        let proxy = instance(&redis.url(), &options, &hosts(5));
        assert_eq!(proxy.admitted(3, &get("/")), 3);
        proxy.reload(config(&redis.url(), &format!("{SECRET}; {options}"), &hosts(7)));
        assert_eq!(proxy.admitted(9, &get("/")), 4, "{algorithm:?}");
    }
}

#[test]
fn what_was_used_lasts_across_a_restart() {
    let redis = Redis::start();
    for algorithm in Algorithm::TIMED {
        let hosts = site(&algorithm.rule(5, &format!("name {}", algorithm.name())));
        assert_eq!(instance(&redis.url(), LONG_TIMEOUT, &hosts).admitted(3, &get("/")), 3);
        // Its very first request is already shared.
        assert_eq!(launch(&redis.url(), LONG_TIMEOUT, &hosts).admitted(5, &get("/")), 2);
    }
}

#[test]
fn different_prefixes_share_nothing() {
    let redis = Redis::start();
    for prefix in ["one", "two"] {
        let proxy =
            instance(&redis.url(), &format!("prefix {prefix}; {LONG_TIMEOUT}"), &per_user(2));
        assert_eq!(proxy.admitted(3, &user("ann")), 2);
    }
}
