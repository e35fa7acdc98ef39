//! Bad requests get a 4xx, reach no upstream, and leave the proxy serving.

use crate::support::*;

#[track_caller]
fn status_of(request: impl AsRef<[u8]>) -> u16 {
    let upstream = Upstream::start();
    let proxy = Tidegate::in_front_of(&upstream.url(), "");
    let mut client = proxy.connect();
    client.write(request);
    let status = client.read().status();
    assert!(upstream.requests().is_empty(), "it was forwarded");
    assert_eq!(proxy.get("/").status(), 200);
    status
}

#[test]
fn text_that_is_not_http_gets_400() {
    assert_eq!(status_of("how do you do\r\n\r\n"), 400);
}

#[test]
fn a_header_without_a_colon_gets_400() {
    assert_eq!(status_of("GET / HTTP/1.1\r\nHost: a\r\nno colon\r\n\r\n"), 400);
}

#[test]
fn a_missing_host_gets_400() {
    assert_eq!(status_of("GET / HTTP/1.1\r\n\r\n"), 400);
}

#[test]
fn a_host_that_connection_strips_gets_400() {
    assert_eq!(status_of(get("/").header("Connection", "Host").bytes()), 400);
}

#[test]
fn a_repeated_host_gets_400() {
    assert_eq!(status_of(get("/").header("Host", "b.example").bytes()), 400);
}

#[test]
fn a_host_that_is_no_authority_gets_400() {
    for host in ["a.example/x", "a.example b.example", "user@a.example"] {
        assert_eq!(status_of(get("/").host(host).bytes()), 400, "{host}");
    }
}

#[test]
fn two_different_lengths_get_400() {
    assert_eq!(status_of(post("/", "ab").header("Content-Length", "1").bytes()), 400);
}

#[test]
fn connect_is_refused() {
    let status = status_of(Request::new("CONNECT", "a.example:443").bytes());
    assert!(matches!(status, 400..=499 | 501), "{status}");
}

#[test]
fn a_head_above_64_kib_gets_431() {
    assert_eq!(status_of(get("/").header("X-Big", "x".repeat(140_000)).bytes()), 431);
}

#[test]
fn a_broken_percent_escape_does_not_get_past_a_rule() {
    let proxy = Tidegate::start(site("location /a { rate_limit { rate 1/h } }"));
    proxy.get("/a");
    for target in ["/a/%", "/a/%2", "/a/%zz", "/a/%00", "/a/%ff"] {
        assert!(matches!(proxy.get(target).status(), 400 | 429), "{target}");
    }
}
