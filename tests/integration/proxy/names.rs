//! Upstreams given by name: each address is an endpoint of its own, and names move.

use std::net::SocketAddr;

use super::upstream_transports::nginx;
use super::*;

const ADDRESSES: [&str; 3] = ["127.99.0.1", "127.99.0.2", "127.99.0.3"];

/// A proxy for which `localhost` has these addresses, in a file called `hosts`.
pub fn resolving(addresses: &[&str], host: &str) -> Tidegate {
    let hosts: String = addresses.iter().map(|address| format!("{address} localhost\n")).collect();
    Setup::run(config("", host))
        .with_certificates()
        .file("hosts", hosts)
        .env("LD_PRELOAD", "libnss_wrapper.so")
        .env("NSS_WRAPPER_HOSTS", "hosts")
        .start()
}

/// Serves on `address` at the port's number, and responds to health checks with `health`.
fn replica(address: &str, port: &Port, health: u16) -> Upstream {
    Upstream::on(SocketAddr::new(address.parse().unwrap(), port.number()), move |request| {
        let status = if request.target() == "/healthz" { health } else { 200 };
        format!("HTTP/1.1 {status} OK\r\nContent-Length: 0\r\n\r\n").into()
    })
}

fn served(upstream: &Upstream) -> usize {
    upstream.requests().iter().filter(|request| request.target() == "/").count()
}

fn host(port: &Port, options: &str) -> String {
    format!("proxy http://localhost:{} {{ {options} }}", port.number())
}

/// The resolver notices a new file sooner than a changed one.
fn move_to(proxy: &Tidegate, address: &str) {
    proxy.write("hosts.new", format!("{address} localhost\n"));
    std::fs::rename(proxy.path("hosts.new"), proxy.path("hosts")).unwrap();
}

#[test]
fn each_address_of_a_name_is_tried() {
    let port = Port::reserve();
    let _nginx = nginx(&port, "", "a");
    let host = format!("proxy http://localhost:{} {{ timeout 2s }}", port.number());
    assert_eq!(resolving(&["127.99.0.2", Port::IP], &host).admitted(4, &get("/")), 4);
}

#[test]
fn a_name_that_moves_is_followed() {
    let port = Port::reserve();
    let _nginx = nginx(&port, "", "a");
    let proxy = resolving(&["127.99.0.2"], &format!("proxy http://localhost:{}", port.number()));
    assert_eq!(proxy.get("/").status(), 502);
    eventually("the new address is used", || {
        // The resolver notices a change only by the second in which the file was written.
        proxy.write("hosts.new", format!("{} localhost\n", Port::IP));
        std::fs::rename(proxy.path("hosts.new"), proxy.path("hosts")).unwrap();
        std::thread::sleep(MOMENT);
        proxy.get("/").status() == 200
    });
}

#[test]
fn requests_are_balanced_over_a_names_addresses() {
    let port = Port::reserve();
    let replicas = ADDRESSES.map(|address| replica(address, &port, 200));
    assert_eq!(resolving(&ADDRESSES, &host(&port, "")).admitted(90, &get("/")), 90);
    assert_eq!(replicas.each_ref().map(served), [30; 3]);
}

#[test]
fn each_address_has_its_own_health_check() {
    let port = Port::reserve();
    let replicas =
        [(0, 503), (1, 200), (2, 200)].map(|(at, health)| replica(ADDRESSES[at], &port, health));
    let proxy = resolving(&ADDRESSES, &host(&port, "health_check /healthz { interval 50ms }"));
    proxy.expect_metric("tidegate_upstream_address_up", &[], 2);
    assert_eq!(proxy.admitted(10, &get("/")), 10);
    assert_eq!(replicas.each_ref().map(served), [0, 5, 5]);
    proxy.expect_metric("tidegate_upstream_up", &[], 1);
    assert_contains(&health(&proxy)["reasons"].to_string(), &format!("is down at {port}"));
}

#[test]
fn a_server_on_one_address_family_alone_is_up_and_fails_nothing() {
    for options in ["", "health_check /healthz { interval 50ms }"] {
        let port = Port::reserve();
        let _server = replica(Port::IP, &port, 200);
        let proxy = resolving(&["::1", Port::IP], &host(&port, options));
        assert_eq!(proxy.admitted(10, &post("/", "body")), 10);
        assert_eq!(health(&proxy)["status"], "ok");
        assert_eq!(proxy.metrics().sum("tidegate_upstream_errors_total", &[]), 0.0);
        assert_lacks(&proxy.stop().stderr, "WARN");
    }
}

#[test]
fn an_address_that_starts_late_joins_in() {
    let port = Port::reserve();
    let _first = replica(ADDRESSES[0], &port, 200);
    let proxy = resolving(&ADDRESSES[..2], &host(&port, ""));
    assert_eq!(proxy.admitted(2, &get("/")), 2);
    let late = replica(ADDRESSES[1], &port, 200);
    eventually("it serves", || proxy.get("/").status() == 200 && served(&late) > 0);
}

#[test]
fn busy_connections_follow_a_name_that_moves() {
    let port = Port::reserve();
    let [_old, new] = [0, 1].map(|at| replica(ADDRESSES[at], &port, 200));
    let proxy = resolving(&ADDRESSES[..1], &host(&port, ""));
    move_to(&proxy, ADDRESSES[1]);
    eventually("it follows", || proxy.get("/").status() == 200 && served(&new) > 0);
}

#[test]
fn a_reload_resolves_again_and_closes_connections_to_a_dropped_address() {
    let port = Port::reserve();
    let (old, new) = (ManualUpstream::on(port.address()), replica(ADDRESSES[1], &port, 200));
    let host = host(&port, "idle_timeout 1h");
    let proxy = resolving(&ADDRESSES[..1], &host);
    let (mut client, mut server) = begin(&proxy, &old, &get("/"));
    server.write(OK);
    client.read();
    move_to(&proxy, ADDRESSES[1]);
    proxy.reload(config("", &host));
    assert_eq!((client.send(&get("/")).status(), served(&new)), (200, 1));
    assert_eq!(server.read_until_closed(), "");
}

#[test]
fn a_failed_connection_resolves_again_at_once_and_fails_no_request() {
    let port = Port::reserve();
    let new = replica(ADDRESSES[1], &port, 200);
    let proxy = resolving(&ADDRESSES[..1], &host(&port, ""));
    move_to(&proxy, ADDRESSES[1]);
    assert_eq!((proxy.status(&post("/", "body")), served(&new)), (200, 1));
}
