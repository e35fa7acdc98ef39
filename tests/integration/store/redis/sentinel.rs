//! Following the master that Sentinel names.

use super::*;

/// Fails over under load, by `cause`, which gets the master and the Sentinel.
fn failover(cause: impl FnOnce(&mut Redis, &Redis)) -> [Tidegate; 2] {
    let mut master = Redis::start();
    let replica = master.replica();
    let sentinel = master.sentinel();
    let dead = Port::reserve();
    let urls = format!("redis://{dead} {}", sentinel.url());
    let hosts = site(&Algorithm::FixedWindow.rule(1_000_000, BY_USER));
    let proxies = pair(&urls, "sentinel main; timeout 1s", &hosts);
    assert_eq!(proxies[0].admitted(5, &user("ann")), 5);
    let keys = master.bucket_keys();
    let value = |redis: &Redis| redis.ask::<Option<Vec<u8>>>(&format!("DUMP {}", keys[0]));
    eventually("the replica has the charges", || value(&replica) == value(&master));
    let load = Load::start(proxies[0].address(), &user("load"));
    eventually("the load runs", || load.count(200) > 20);

    cause(&mut master, &sentinel);
    eventually("the replica is promoted", || replica.info("role").unwrap() == "master");
    for proxy in &proxies {
        eventually("charges go to the new master", || {
            let before = replica.bucket_keys().len();
            assert_eq!(proxy.status(&newcomer()), 200);
            thread::sleep(Duration::from_millis(50));
            replica.bucket_keys().len() > before
        });
    }
    expect_sharing(&proxies);
    expect_health(&proxies[0], "ok");
    assert_eq!(remaining(&proxies[1].send(&user("ann"))), 999_994);
    assert_eq!(load.finish().into_keys().collect::<Vec<_>>(), [200]);
    proxies
}

#[test]
fn limits_follow_a_failover_from_a_dead_master() {
    let [proxy, _] = failover(|master, _| master.kill());
    proxy.log_line("Redis failed");
    proxy.log_line("Redis is back");
}

#[test]
fn limits_follow_a_failover_from_a_frozen_master() {
    failover(|master, _| master.freeze());
}

#[test]
fn limits_follow_a_failover_from_a_master_that_still_replies() {
    failover(|_, sentinel| {
        eventually("Sentinel agrees", || sentinel.try_ask::<()>("SENTINEL FAILOVER main").is_ok());
    });
}

#[test]
fn a_master_that_sentinel_does_not_know_is_an_outage() {
    let master = Redis::start();
    let _replica = master.replica();
    let sentinel = master.sentinel();
    let proxy = launch(&sentinel.url(), "sentinel other", &per_user(2));
    assert_eq!(proxy.admitted(3, &user("ann")), 2);
    expect_down(&proxy);
}

#[test]
fn a_stale_sentinel_is_passed_over_when_its_master_fails() {
    for is_demoted in [false, true] {
        let (mut old, new, nobody) = (Redis::start(), Redis::start(), Port::reserve());
        let sentinels = [sentinel_of(&old, ""), sentinel_of(&new, "")];
        let urls = sentinels.each_ref().map(Redis::url).join(" ");
        let proxy = instance(&urls, "sentinel main; timeout 1s", &per_user(3));
        expect_charges_on(&old, &proxy);
        match is_demoted {
            true => old.run(&format!("REPLICAOF {} {}", Port::IP, nobody.number())),
            false => old.kill(),
        }
        expect_charges_on(&new, &proxy);
        expect_health(&proxy, "ok");
    }
}

#[test]
fn the_sentinel_with_the_later_epoch_is_believed_although_both_masters_work() {
    let (old, new) = (Redis::start(), Redis::start());
    let later = "sentinel config-epoch main 1\nsentinel current-epoch 1";
    let sentinels = [sentinel_of(&old, ""), sentinel_of(&new, later)];
    let urls = sentinels.each_ref().map(Redis::url).join(" ");
    expect_charges_on(&new, &instance(&urls, "sentinel main; timeout 1s", &per_user(3)));
}

#[test]
fn a_replica_that_a_sentinel_names_is_not_used_even_if_it_takes_writes() {
    let master = Redis::start();
    let replica = master.replica();
    replica.run("CONFIG SET replica-read-only no");
    let sentinel = sentinel_of(&replica, "");
    expect_advice(&launch(&sentinel.url(), "sentinel main", &per_user(3)), "it is a replica");
    assert_eq!(replica.ask::<u64>("DBSIZE"), 0);
}

#[test]
fn the_urls_password_may_be_the_sentinels_the_masters_or_both() {
    let protected = "requirepass hunter2";
    for (of_master, of_sentinel) in [("", protected), (protected, ""), (protected, protected)] {
        let master = Redis::with(of_master);
        let sentinel = sentinel_of(&master, of_sentinel);
        let url = format!("redis://:hunter2@{}", sentinel.port);
        expect_sharing(&pair(&url, "sentinel main; timeout 5s", &per_user(3)));
    }
}
