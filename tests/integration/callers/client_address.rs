//! Who the client is, behind proxies that tell it in a header.

use crate::support::proxying::start;
use crate::support::*;

const XFF: &str = "X-Forwarded-For";

/// Trusts the tests' usual address, and a range that only appears in headers.
fn trusting(header: &str) -> String {
    format!("client_ip_from_header {header} {{ trusted_proxy 127.0.0.1 10.0.0.0/8 }}")
}

/// Under a limit of one, the statuses of requests with each of these values in turn.
fn statuses<const N: usize>(peer: &str, values: [&str; N]) -> [u16; N] {
    let proxy = start(&trusting(XFF), "respond 200\nrate_limit { rate 1/h }");
    values.map(|value| proxy.status(&get("/").from(peer).header(XFF, value)))
}

fn behind(header: &str) -> (Tidegate, Upstream) {
    let upstream = Upstream::start();
    let host =
        format!("proxy {} {{ request_header X-Client {{{{remote_address}}}} }}", upstream.url());
    (start(&trusting(header), &host), upstream)
}

/// Each case is the lines of `header`, and the client that they name.
#[track_caller]
fn assert_clients(header: &str, cases: &[(&[&str], &str)]) {
    let (proxy, upstream) = behind(header);
    for (lines, client) in cases {
        let request = lines.iter().fold(get("/"), |request, line| request.header(header, line));
        assert_eq!(proxy.status(&request), 200, "{lines:?}");
        assert_eq!(upstream.last().header("x-client"), Some(*client), "{lines:?}");
    }
}

fn with_claims() -> Request {
    get("/")
        .header(XFF, "192.0.2.1")
        .header("X-Forwarded-Proto", "https")
        .header("X-Forwarded-Host", "shop.example")
        .header("X-Real-IP", "192.0.2.1")
        .header("Forwarded", "for=192.0.2.1")
}

#[test]
fn a_new_port_earns_no_new_bucket() {
    assert_eq!(
        statuses("127.0.0.1", ["192.0.2.1:1000", "192.0.2.1:1001", "192.0.2.2:1000"]),
        [200, 429, 200]
    );
}

#[test]
fn a_new_entry_on_the_left_earns_no_new_bucket() {
    assert_eq!(
        statuses("127.0.0.1", ["198.51.100.1, 192.0.2.1", "198.51.100.2, 192.0.2.1"]),
        [200, 429]
    );
}

#[test]
fn a_peer_that_is_not_trusted_has_one_bucket_whatever_it_sends() {
    assert_eq!(statuses("127.0.0.2", ["192.0.2.1", "192.0.2.2"]), [200, 429]);
}

#[test]
fn ipv6_addresses_of_one_network_share_a_bucket() {
    assert_eq!(
        statuses("127.0.0.1", ["2001:db8::1", "2001:db8::2", "2001:db8:1::1"]),
        [200, 429, 200]
    );
}

#[test]
fn a_mapped_address_is_its_ipv4_address() {
    assert_eq!(
        statuses("127.0.0.1", ["::ffff:192.0.2.1", "192.0.2.1", "::ffff:192.0.2.2"]),
        [200, 429, 200]
    );
}

#[test]
fn trusted_hops_are_skipped_from_the_right() {
    assert_clients(
        XFF,
        &[
            (&["198.51.100.1, 192.0.2.1, 10.0.0.2,10.0.0.1"], "192.0.2.1"),
            (&["192.0.2.1, ::ffff:10.0.0.1"], "192.0.2.1"),
        ],
    );
}

#[test]
fn all_lines_are_joined_in_order() {
    assert_clients(
        XFF,
        &[
            (&["198.51.100.1", "192.0.2.1"], "192.0.2.1"),
            (&["198.51.100.1, 192.0.2.1", "10.0.0.1"], "192.0.2.1"),
        ],
    );
}

#[test]
fn ports_brackets_and_quotes_are_dropped() {
    assert_clients(
        XFF,
        &[
            (&["[2001:db8::1]:443"], "2001:db8::1"),
            (&["[2001:db8::1]"], "2001:db8::1"),
            (&["\"192.0.2.1:80\""], "192.0.2.1"),
        ],
    );
}

#[test]
fn an_entry_that_is_no_address_gives_the_nearest_trusted_hop() {
    assert_clients(
        XFF,
        &[
            (&["192.0.2.1, unknown"], "127.0.0.1"),
            (&["192.0.2.1, unknown, 10.0.0.1"], "10.0.0.1"),
            (&[""], "127.0.0.1"),
            (&[], "127.0.0.1"),
        ],
    );
}

#[test]
fn what_a_client_wrote_on_the_left_cannot_hide_its_address() {
    assert_clients(XFF, &[(&["\"caf\u{e9}, 192.0.2.1"], "192.0.2.1")]);
    assert_clients("Forwarded", &[(&["for=\"198.51.100.1, for=192.0.2.1"], "192.0.2.1")]);
}

#[test]
fn forwarded_is_read_from_the_right() {
    assert_clients(
        "Forwarded",
        &[
            (&["for=198.51.100.1, for=192.0.2.1;proto=https, for=10.0.0.1"], "192.0.2.1"),
            (&["for=198.51.100.1", "by=10.0.0.1;For=\"[2001:db8::1]:4711\""], "2001:db8::1"),
            (&["for=192.0.2.1, for=_hidden"], "127.0.0.1"),
            (&["for=192.0.2.1, proto=https"], "127.0.0.1"),
        ],
    );
}

#[test]
fn any_other_header_holds_one_address() {
    assert_clients(
        "CF-Connecting-IP",
        &[(&["192.0.2.1"], "192.0.2.1"), (&["nobody"], "127.0.0.1")],
    );
}

#[test]
fn only_the_named_header_is_read() {
    let (proxy, upstream) = behind("CF-Connecting-IP");
    proxy.send(&with_claims());
    assert_eq!(upstream.last().header("x-client"), Some("127.0.0.1"));
}

#[test]
fn each_request_on_a_connection_has_its_own_client() {
    let proxy = start(&trusting(XFF), "respond 200\nrate_limit { rate 1/h }");
    let mut front = proxy.connect();
    let clients = ["192.0.2.1", "192.0.2.2", "192.0.2.1"];
    assert_eq!(
        clients.map(|client| front.send(&get("/").header(XFF, client)).status()),
        [200, 200, 429]
    );
}

#[test]
fn a_trusted_peers_forwarding_headers_go_on_with_the_peer_added() {
    let (proxy, upstream) = behind(XFF);
    proxy.send(&with_claims());
    let request = upstream.last();
    assert_eq!(request.header("x-forwarded-for"), Some("192.0.2.1, 127.0.0.1"));
    assert_eq!(request.header("x-forwarded-proto"), Some("https"));
    assert_eq!(request.header("x-forwarded-host"), Some("shop.example"));
}

#[test]
fn another_peers_forwarding_headers_are_discarded() {
    let (proxy, upstream) = behind(XFF);
    proxy.send(&with_claims().from("127.0.0.2"));
    let request = upstream.last();
    let names =
        ["x-forwarded-for", "x-forwarded-proto", "x-forwarded-host", "x-real-ip", "forwarded"];
    assert_eq!(
        names.map(|name| request.header(name)),
        [Some("127.0.0.2"), Some("http"), Some("localhost"), None, None]
    );
}
