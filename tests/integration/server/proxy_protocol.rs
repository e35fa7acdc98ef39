//! The PROXY protocol, in raw bytes and from HAProxy.

use std::thread;

use super::*;

const TRUST: &str = "protocol_proxy { trusted_proxy 127.0.0.1 }";
const V1: &str = "PROXY TCP4 192.0.2.1 192.0.2.9 1000 80\r\n";
const V2_ADDRESSES: [u8; 12] = [192, 0, 2, 1, 192, 0, 2, 9, 3, 232, 0, 80];

fn v2(command: u8, family: u8, payload: &[u8]) -> Vec<u8> {
    let length = u16::try_from(payload.len()).unwrap().to_be_bytes();
    [b"\r\n\r\n\0\r\nQUIT\n".as_slice(), &[command, family], &length, payload].concat()
}

fn pair() -> (Tidegate, Upstream) {
    let upstream = Upstream::start();
    (start(TRUST, &format!("proxy {}", upstream.url())), upstream)
}

/// The client that the upstream hears of, when a request follows `header` in one write.
fn client_after(header: impl AsRef<[u8]>) -> String {
    let (proxy, upstream) = pair();
    let mut front = proxy.connect();
    front.write([header.as_ref(), &get("/").bytes()].concat());
    assert_eq!(front.read().status(), 200);
    upstream.last().header("x-forwarded-for").unwrap().into()
}

fn haproxy(port: &Port, server: &str) -> Running {
    let config = format!(
        "global\n nbthread 1\n maxconn 20\ndefaults\n mode tcp\n timeout connect 20s\n timeout client 20s\n timeout server 20s\n\
         listen front\n bind {port}\n server tidegate {server}\n"
    );
    Tool::new("haproxy -db -f haproxy.cfg").file("haproxy.cfg", &config).serve_on(port)
}

#[test]
fn version_1_names_the_client() {
    assert_eq!(client_after(V1), "192.0.2.1");
    assert_eq!(client_after("PROXY TCP6 2001:db8::1 2001:db8::9 1000 80\r\n"), "2001:db8::1");
}

#[test]
fn version_2_names_the_client() {
    assert_eq!(client_after(v2(0x21, 0x11, &V2_ADDRESSES)), "192.0.2.1");
    let address = "2001:db8::1".parse::<std::net::Ipv6Addr>().unwrap().octets();
    assert_eq!(client_after(v2(0x21, 0x21, &[&address[..], &[0; 20]].concat())), "2001:db8::1");
}

#[test]
fn version_2_extensions_are_skipped() {
    let padded = [&V2_ADDRESSES[..], &[4, 8, 0], &[0; 2048]].concat();
    assert_eq!(client_after(v2(0x21, 0x11, &padded)), "192.0.2.1");
}

#[test]
fn a_header_that_names_nobody_leaves_the_peer() {
    assert_eq!(client_after("PROXY UNKNOWN\r\n"), "127.0.0.1");
    assert_eq!(client_after(v2(0x20, 0, &[])), "127.0.0.1");
    assert_eq!(client_after(v2(0x20, 0x11, &V2_ADDRESSES)), "127.0.0.1");
}

#[test]
fn whatever_follows_unknown_is_ignored() {
    for rest in ["", "192.0.2.1 192.0.2.9 1000 80", "a b c d e", "a  b c d e f g é"] {
        assert_eq!(client_after(format!("PROXY UNKNOWN {rest}\r\n")), "127.0.0.1", "{rest}");
    }
}

#[test]
fn a_header_may_come_a_byte_at_a_time() {
    let (proxy, upstream) = pair();
    for header in [V1.into(), v2(0x21, 0x11, &V2_ADDRESSES)] {
        let mut front = proxy.connect();
        for byte in header {
            front.write([byte]);
            thread::sleep(Duration::from_millis(2));
        }
        assert_eq!(front.send(&get("/")).status(), 200);
        assert_eq!(upstream.last().header("x-forwarded-for"), Some("192.0.2.1"));
    }
}

#[test]
fn a_trusted_peer_with_no_header_or_a_bad_one_is_closed() {
    let (proxy, upstream) = pair();
    let endless = format!("PROXY TCP4 {}", "1".repeat(200));
    let bad_address = V1.replace("192.0.2.1", "192.0.2.300");
    for header in [
        vec![],
        endless.into(),
        bad_address.into(),
        v2(0x31, 0x11, &V2_ADDRESSES),
        v2(0x21, 0x11, &[1, 2]),
    ] {
        let mut front = proxy.connect();
        front.write([header, get("/").bytes()].concat());
        assert_eq!(front.read_until_closed(), "");
    }
    assert!(upstream.requests().is_empty());
}

#[test]
fn another_peer_is_served_directly() {
    assert_eq!(pair().0.status(&get("/").from("127.0.0.2")), 200);
}

#[test]
fn another_peers_header_is_a_bad_request() {
    let (proxy, _upstream) = pair();
    let mut client = Wire::connect_from("127.0.0.2".parse().ok(), proxy.address());
    client.write([V1.as_bytes(), &get("/").bytes()].concat());
    assert_eq!(client.read().status(), 400);
}

#[test]
fn the_client_that_it_names_is_not_trusted_with_forwarding_headers() {
    let upstream = Upstream::start();
    let settings =
        format!("{TRUST}\nclient_ip_from_header X-Forwarded-For {{ trusted_proxy 127.0.0.1 }}");
    let proxy = start(&settings, &format!("proxy {}", upstream.url()));
    let mut front = proxy.connect();
    front.write(V1);
    front.send(&get("/").header("X-Forwarded-For", "198.51.100.1"));
    assert_eq!(upstream.last().header("x-forwarded-for"), Some("192.0.2.1"));
}

#[test]
fn a_header_that_never_ends_is_closed() {
    let proxy = start(&format!("{TRUST}\ntimeouts {{ header 300ms }}"), "respond 200");
    let mut front = proxy.connect();
    front.write("PROXY TCP4 ");
    front.read_until_closed();
}

#[test]
fn clients_behind_haproxy_have_their_own_buckets() {
    for option in ["send-proxy", "send-proxy-v2"] {
        let (proxy, port) = (start(TRUST, "respond 200\nrate_limit { rate 1/h }"), Port::reserve());
        let _haproxy = haproxy(&port, &format!("{} {option}", proxy.address()));
        let status = |client| get("/").from(client).send_to(port.address()).status();
        assert_eq!(
            ["127.0.0.2", "127.0.0.2", "127.0.0.3"].map(status),
            [200, 429, 200],
            "{option}"
        );
    }
}

#[test]
fn tls_follows_haproxys_header() {
    let (upstream, port) = (Upstream::start(), Port::reserve());
    let proxy = start_tls(config(TRUST, &format!("tls a.pem a.key\nproxy {}", upstream.url())));
    let _haproxy = haproxy(&port, &format!("{} send-proxy-v2", proxy.tls_address()));
    let line = format!("curl -q -sS --cacert ca.pem --interface 127.0.0.2 https://{port}");
    Tool::new(&line).with_pems(&["ca.pem"]).stdout();
    assert_eq!(upstream.last().header("x-forwarded-for"), Some("127.0.0.2"));
}
