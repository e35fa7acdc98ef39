//! Slots, their migration, and nodes that die.

use super::*;

/// Any failure shows, as a 503.
const STRICT: &str = "cluster; timeout 5s; on_failure reject";

fn slots(cluster: &Cluster) -> Vec<u16> {
    let keys = cluster.nodes.iter().flat_map(Redis::bucket_keys);
    let mut slots: Vec<_> =
        keys.map(|key| cluster.nodes[0].ask(&format!("CLUSTER KEYSLOT {key}"))).collect();
    slots.sort_unstable();
    slots.dedup();
    slots
}

#[test]
fn rules_whose_keys_fall_in_different_slots_are_all_or_nothing() {
    let cluster = Cluster::start();
    let rules = Algorithm::TokenBucket.rule(1, BY_USER)
        + &Algorithm::FixedWindow.rule(8, "name all; key global");
    let proxy = instance(&cluster.urls(), STRICT, &site(&rules));
    assert_eq!(proxy.admitted(20, &user("ann")), 1);
    for _ in 0..7 {
        eventually("another user is admitted", || proxy.admitted(1, &newcomer()) == 1);
    }
    assert_eq!(proxy.admitted(1, &newcomer()), 0);
    assert!(slots(&cluster).len() > 1);
}

#[test]
fn one_keys_buckets_share_a_slot_and_one_seed_finds_every_node() {
    let cluster = Cluster::start();
    let rules = Algorithm::TIMED
        .map(|each| each.rule(5, &format!("name {}; key request.header.X-User", each.name())));
    let proxy = instance(&cluster.nodes[1].url(), STRICT, &site(&rules.concat()));
    assert_eq!(proxy.admitted(6, &user("ann")), 5);
    assert_eq!(slots(&cluster).len(), 1);
    eventually("every node has buckets", || {
        assert_eq!(proxy.status(&newcomer()), 200);
        cluster.nodes.iter().all(|node| !node.bucket_keys().is_empty())
    });
}

/// The slot that holds a cluster's only buckets, on its way to another node.
struct Migration<'a> {
    slot: u16,
    from: &'a Redis,
    to: &'a Redis,
}

impl<'a> Migration<'a> {
    fn begin(cluster: &'a Cluster) -> Self {
        let owner = cluster.nodes.iter().position(|node| !node.bucket_keys().is_empty()).unwrap();
        let (from, to) = (&cluster.nodes[owner], &cluster.nodes[(owner + 1) % 3]);
        let migration = Self { slot: slots(cluster)[0], from, to };
        migration.set(to, "IMPORTING", from);
        migration.set(from, "MIGRATING", to);
        migration
    }

    fn move_keys(&self) {
        let keys = self.from.bucket_keys().join(" ");
        let target = self.to.port.number().to_string();
        redis::cmd("MIGRATE")
            .arg(&[Port::IP, &target, "", "0", "5000", "KEYS"])
            .arg(keys.split(' ').collect::<Vec<_>>())
            .exec(&mut self.from.connect())
            .unwrap();
    }

    fn finish(&self) {
        self.set(self.to, "NODE", self.to);
        self.set(self.from, "NODE", self.to);
    }

    fn set(&self, node: &Redis, state: &str, other: &Redis) {
        let id: String = other.ask("CLUSTER MYID");
        node.run(&format!("CLUSTER SETSLOT {} {state} {id}", self.slot));
    }
}

fn counts_through_a_migration(rules: &str) {
    let cluster = Cluster::start();
    let proxy = instance(&cluster.urls(), STRICT, &site(rules));
    let expect_left = |left| {
        let response = proxy.send(&user("ann"));
        assert_eq!(response.status(), 200, "with {left} left");
        assert_eq!(remaining(&response), left);
    };
    expect_left(9);
    let migration = Migration::begin(&cluster);
    expect_left(8);
    migration.move_keys();
    // ASK, and from a node that has never seen the script.
    migration.to.run("SCRIPT FLUSH");
    expect_left(7);
    expect_left(6);
    migration.finish();
    // MOVED.
    expect_left(5);
    expect_left(4);
}

#[test]
fn a_bucket_counts_each_request_once_while_its_slot_migrates() {
    counts_through_a_migration(&Algorithm::TokenBucket.rule(10, BY_USER));
}

#[test]
fn two_buckets_of_one_key_count_each_request_once_while_their_slot_migrates() {
    let other = Algorithm::Quota.rule(20, "name month; key request.header.X-User");
    counts_through_a_migration(&(Algorithm::TokenBucket.rule(10, BY_USER) + &other));
}

#[test]
fn a_dead_node_leaves_its_keys_to_on_failure_and_the_others_shared() {
    let mut cluster = Cluster::start();
    let proxies = pair(&cluster.urls(), "cluster; timeout 1s", &per_user(3));
    assert_eq!(proxies[0].status(&user("ann")), 200);
    let owner = cluster.nodes.iter().position(|node| !node.bucket_keys().is_empty()).unwrap();
    cluster.nodes[owner].kill();
    assert!((2..=3).contains(&proxies[0].admitted(6, &user("ann"))));
    proxies[0].log_line("Redis failed");
    expect_health(&proxies[0], "degraded");
    expect_sharing(&proxies);
}

#[test]
fn a_frozen_node_is_used_again_when_it_thaws() {
    let cluster = Cluster::start();
    let options = "cluster; timeout 500ms; on_failure reject";
    let proxy = instance(&cluster.urls(), options, &per_user(1000));
    assert_eq!(proxy.status(&user("ann")), 200);
    let owner = cluster.nodes.iter().find(|node| !node.bucket_keys().is_empty()).unwrap();
    owner.freeze();
    assert_eq!(proxy.status(&user("ann")), 503);
    owner.thaw();
    eventually("it is used again", || proxy.status(&user("ann")) == 200);
    expect_health(&proxy, "ok");
}

#[test]
fn a_dead_seed_is_passed_over() {
    let (cluster, dead) = (Cluster::start(), Port::reserve());
    expect_sharing(&pair(&format!("redis://{dead} {}", cluster.urls()), STRICT, &per_user(3)));
}

#[test]
fn a_key_that_gains_a_second_bucket_while_its_slot_migrates_is_still_decided() {
    let cluster = Cluster::start();
    let rules = Algorithm::TokenBucket.rule(10, BY_USER)
        + "location /more { rate_limit { name more; key request.header.X-User; rate 20/h } }";
    let proxy = instance(&cluster.urls(), STRICT, &site(&rules));
    assert_eq!(proxy.status(&user("ann")), 200);
    let migration = Migration::begin(&cluster);
    let mut client = proxy.connect();
    // Redis replies TRYAGAIN, and runs nothing, until the migration ends.
    client.write(get("/more").header("X-User", "ann").bytes());
    thread::sleep(Duration::from_millis(100));
    migration.move_keys();
    migration.finish();
    let response = client.read();
    assert_eq!(response.status(), 200);
    assert_eq!(remaining(&response), 8);
}

#[test]
fn nothing_fails_while_the_slot_of_the_heartbeat_migrates() {
    let cluster = Cluster::start();
    let proxies = [SECRET, "prefix agreed"].map(|options| {
        Tidegate::start(config(&cluster.urls(), &format!("{STRICT}; {options}"), &per_user(3)))
    });
    let has_meta = |node: &Redis| node.ask::<Vec<String>>("KEYS *:instances").len() == 2;
    eventually("both have sent a heartbeat", || cluster.nodes.iter().any(has_meta));
    let owner = cluster.nodes.iter().position(has_meta).unwrap();
    let (from, to) = (&cluster.nodes[owner], &cluster.nodes[(owner + 1) % 3]);
    let migration = Migration { slot: from.ask("CLUSTER KEYSLOT {meta}"), from, to };
    // Of one proxy's two keys, only one is left on the old node.
    migration.set(to, "IMPORTING", from);
    migration.set(from, "MIGRATING", to);
    from.run("DEL agreed:v1:{meta}:instances");
    from.run("DEL tg:v1:{meta}:instances");
    eventually("heartbeats reach the new node", || has_meta(to));
    for proxy in &proxies {
        (0..30).for_each(|_| assert_eq!(proxy.status(&newcomer()), 200));
        assert_eq!(health(proxy)["status"], "ok");
    }
}

#[test]
fn a_seed_that_is_cut_off_from_its_peers_is_not_believed() {
    let cluster = Cluster::start();
    let proxy = instance(&cluster.urls(), STRICT, &per_user(3));
    let [seed, heir, third] = &cluster.nodes[..] else { panic!("three nodes") };
    seed.run("CONFIG SET cluster-require-full-coverage yes");
    for (node, other) in [(seed, heir), (seed, third), (heir, seed), (third, seed)] {
        node.run(&format!("CLUSTER FORGET {}", other.ask::<String>("CLUSTER MYID")));
    }
    let slots: Vec<_> = (0..16384 / 3).map(|slot| slot.to_string()).collect();
    heir.run(&format!("CLUSTER ADDSLOTS {}", slots.join(" ")));
    heir.run("CLUSTER BUMPEPOCH");
    eventually("every key is decided", || (0..50).all(|_| proxy.status(&newcomer()) == 200));
    expect_health(&proxy, "ok");
}

#[test]
fn idle_connections_to_every_node_are_kept_open() {
    let cluster = Cluster::start();
    let _proxy = instance(&cluster.urls(), STRICT, &per_user(3));
    for node in &cluster.nodes {
        eventually("the node is probed", || {
            let clients: String = node.ask("CLIENT LIST");
            let is_old = |client: &&str| !client.contains(" age=0 ") && !client.contains(" age=1 ");
            clients.lines().filter(is_old).any(|client| client.contains(" idle=0 "))
        });
    }
}
