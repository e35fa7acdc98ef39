//! Redis over TLS: authorities, names and client certificates.

use std::fs;

use tempfile::TempDir;

use super::*;

fn over_tls(port: &Port, options: &str) -> Tidegate {
    let options = format!("{SECRET}; {LONG_TIMEOUT}; {options}");
    let config = config(&format!("rediss://{port}"), &options, &per_user(3));
    Setup::run(config).with_certificates().start()
}

#[test]
fn rediss_trusts_the_named_authority() {
    let port = Port::reserve();
    let _redis = Redis::with_tls(&port, "");
    expect_sharing(&[(); 2].map(|()| over_tls(&port, "ca ca.pem")));
}

#[test]
fn rediss_refuses_a_certificate_from_another_authority() {
    let port = Port::reserve();
    let redis = Redis::with_tls(&port, "");
    for options in ["ca other-ca.pem", ""] {
        let proxy = over_tls(&port, options);
        assert_eq!(proxy.status(&user("ann")), 200);
        expect_down(&proxy);
        expect_advice(&proxy, "`ca FILE`");
    }
    assert_eq!(redis.ask::<u64>("DBSIZE"), 0);
}

/// Lines of redis.conf that serve the certificate `name` on `port`, and trust `ca.pem`.
fn serving(files: &TempDir, name: &str, port: &Port) -> String {
    let [certificate, key, ca] = [format!("{name}.pem"), format!("{name}.key"), "ca.pem".into()]
        .map(|name| {
            let path = files.path().join(&name);
            fs::write(&path, pem(&name)).unwrap();
            path.display().to_string()
        });
    let port = port.number();
    format!(
        "tls-cert-file {certificate}\ntls-key-file {key}\ntls-ca-cert-file {ca}\ntls-port {port}\n"
    )
}

#[test]
fn client_cert_satisfies_a_redis_that_asks_for_one() {
    let (files, port) = (TempDir::new().unwrap(), Port::reserve());
    let _redis = Redis::with(&serving(&files, "a", &port));
    expect_sharing(
        &[(); 2].map(|()| over_tls(&port, "ca ca.pem; client_cert alice.pem alice.key")),
    );
    expect_advice(&over_tls(&port, "ca ca.pem"), "add `client_cert CERT KEY`");
    let stranger = over_tls(&port, "ca ca.pem; client_cert stranger.pem stranger.key");
    expect_advice(&stranger, "tls-ca-cert-file");

    let options = format!("{SECRET}; {LONG_TIMEOUT}; ca ca.pem; client_cert bob.pem bob.key");
    stranger.reload(config(&format!("rediss://{port}"), &options, &per_user(3)));
    expect_health(&stranger, "ok");
}

#[test]
fn server_name_replaces_the_urls_host() {
    let (files, port) = (TempDir::new().unwrap(), Port::reserve());
    let _redis = Redis::with(&(serving(&files, "b", &port) + "tls-auth-clients no"));
    expect_advice(&over_tls(&port, "ca ca.pem"), "set `server_name`");
    expect_advice(&over_tls(&port, "ca ca.pem; server_name a.example"), "set `server_name`");
    expect_sharing(&[(); 2].map(|()| over_tls(&port, "ca ca.pem; server_name b.example")));
}

#[test]
fn a_master_announced_by_address_is_verified_against_the_sentinels_name() {
    // No certificate has this address.
    let announced = "127.99.0.2";
    let (files, ports) = (TempDir::new().unwrap(), [(); 2].map(|()| Port::reserve()));
    let [for_master, for_sentinel] =
        ports.each_ref().map(|port| serving(&files, "a", port) + "tls-auth-clients no\n");
    let master = Redis::with(&format!("{for_master}bind {} {announced}", Port::IP));
    let monitor = format!("sentinel monitor main {announced} {} 2", ports[0].number());
    let _sentinel = Redis::sentinel_with(&format!("{for_sentinel}tls-replication yes\n{monitor}"));
    expect_charges_on(&master, &over_tls(&ports[1], "ca ca.pem; sentinel main"));
}

#[test]
fn a_cluster_node_is_verified_against_the_hostname_that_it_announces() {
    let (files, ports) = (TempDir::new().unwrap(), [(); 3].map(|()| Port::reserve()));
    let cluster = Cluster::start();
    for ((node, port), name) in cluster.nodes.iter().zip(&ports).zip(["a", "a", "b"]) {
        let lines = serving(&files, name, port) + "tls-auth-clients no\ntls-cluster yes";
        lines.lines().for_each(|line| node.run(&format!("CONFIG SET {line}")));
    }
    let proxy = over_tls(&ports[0], "ca ca.pem; cluster");
    let advice = "set `server_name`";
    eventually("the name is missed", || health(&proxy).to_string().contains(advice));
    // Redis 6 cannot announce a hostname, so there the advice stands.
    match cluster.nodes[2].try_ask::<()>("CONFIG SET cluster-announce-hostname b.example") {
        Ok(()) => expect_charges_on(&cluster.nodes[2], &proxy),
        Err(_) => assert!(cluster.nodes[2].info("redis_version").unwrap().starts_with("6.")),
    }
}

#[test]
fn tls_on_one_side_only_is_named() {
    let port = Port::reserve();
    let redis = Redis::with_tls(&port, "");
    expect_advice(&over_tls(&redis.port, "ca ca.pem"), "write redis://");
    expect_advice(&launch(&format!("redis://{port}"), "", &per_user(3)), "write rediss://");
}
