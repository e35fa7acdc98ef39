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
