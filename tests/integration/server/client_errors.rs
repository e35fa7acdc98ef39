//! What goes wrong before there is a request is counted by reason, and logged with the peer.

use std::net::SocketAddr;

use super::*;
use crate::support::http2::{DATA, RST_STREAM};

const ERRORS: &str = "tidegate_http_client_errors_total";
const PEER: &str = "127.4.5.6";
const TRUST: &str = "protocol_proxy { trusted_proxy 127.4.5.6 }";
const TLS: &str = "tls a.pem a.key\nrespond 200";

fn debugging(settings: &str, host: &str) -> Tidegate {
    Setup::run(config(settings, host)).with_certificates().args(&["--log-level", "debug"]).start()
}

fn connect(to: SocketAddr) -> Wire {
    Wire::connect_from(PEER.parse().ok(), to)
}

fn send_and_close(to: SocketAddr, bytes: impl AsRef<[u8]>) {
    let mut client = connect(to);
    client.write(bytes);
    client.finish_writing();
    client.read_until_closed();
}

/// There has been one error, and no other.
#[track_caller]
fn assert_reported(proxy: &Tidegate, reason: &str, cause: &str) {
    proxy.expect_metric(ERRORS, &[("reason", reason)], 1);
    proxy.expect_metric(ERRORS, &[], 1);
    let line = proxy.log_line(reason);
    for part in ["DEBUG", PEER, cause] {
        assert_contains(&line, part);
    }
}

#[test]
fn a_bad_http1_head_is_reported() {
    let large = format!("GET / HTTP/1.1\r\nX-Big: {}\r\n\r\n", "x".repeat(70_000));
    for (head, reason, cause) in [
        ("GET /q?f=age>5 HTTP/1.1\r\nHost: a\r\n\r\n", "malformed_head", "invalid URI"),
        ("GET / HTTP/1.1\r\nno colon\r\n\r\n", "malformed_head", "invalid HTTP header"),
        ("GET / HTTP/1.1\r\nHo", "malformed_head", "in the middle of a request head"),
        (&large, "head_too_large", "too large"),
    ] {
        let proxy = debugging("", "respond 200");
        send_and_close(proxy.address(), head);
        assert_reported(&proxy, reason, cause);
    }
}

#[test]
fn a_header_timeout_is_reported() {
    let proxy = debugging("timeouts { header 300ms }", "respond 200");
    let mut client = connect(proxy.address());
    client.write("GET / HT");
    assert_reported(&proxy, "header_timeout", "`header` timeout");
}

#[test]
fn a_failed_handshake_is_reported() {
    for (bytes, cause) in
        [("GET / HTTP/1.0\r\n\r\n", "plain HTTP"), ("\x16\x03\x01", "end of file")]
    {
        let proxy = debugging("", TLS);
        send_and_close(proxy.tls_address(), bytes);
        assert_reported(&proxy, "tls_handshake", cause);
    }
}

#[test]
fn a_bad_proxy_header_is_reported() {
    for header in ["PROXY TCP9\r\n", "PROXY TCP4 "] {
        let proxy = debugging(TRUST, "respond 200");
        send_and_close(proxy.address(), header);
        assert_reported(&proxy, "proxy_header", "no valid PROXY header");
    }
}

#[test]
fn a_bad_http2_frame_is_reported() {
    let proxy = debugging("", "respond 200");
    let mut client = Http2::over(connect(proxy.address()));
    client.write(DATA, 0, 0, b"on no stream");
    assert_reported(&proxy, "http2_protocol", "connection closed");
}

#[test]
fn a_malformed_http2_request_is_reported_and_a_body_that_looks_like_a_reset_is_not() {
    let body = "\0\0\x04\x03\0\0\0\0\x01\0\0\0\x01".repeat(4000);
    let response = format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{body}", body.len());
    let upstream = Upstream::scripted(move |_| response.clone().into());
    let proxy = debugging("", &format!("proxy {}", upstream.url()));
    let mut client = Http2::over(connect(proxy.address()));
    assert!(client.get("/", &[]).is_complete);
    client.ask("GET", "/q?f=age>5", &[]);
    client.expect(RST_STREAM);
    assert_reported(&proxy, "http2_protocol", "stream reset");
}

#[test]
fn a_health_check_that_sends_nothing_is_no_error() {
    for (settings, bytes) in [("", ""), (TRUST, ""), (TRUST, "PROXY UNKNOWN\r\n")] {
        let (plain, secure) = (debugging(settings, "respond 200"), debugging(settings, TLS));
        for (address, proxy) in [(plain.address(), plain), (secure.tls_address(), secure)] {
            send_and_close(address, bytes);
            assert_lacks(&proxy.log_line("connection closed"), PEER);
            proxy.expect_metric(ERRORS, &[], 0);
        }
    }
}

#[test]
fn hanging_up_on_a_response_is_no_error() {
    let upstream = ManualUpstream::start();
    let proxy = debugging("", &format!("proxy {}", upstream.url()));
    let (client, _server) = begin(&proxy, &upstream, &get("/"));
    drop(client);
    proxy.log_line("connection closed");
    proxy.expect_metric(ERRORS, &[], 0);
}

#[test]
fn these_characters_are_refused_in_a_target() {
    let proxy = start("", "respond 200");
    let refused = |prefix: &str| -> String {
        let is_refused = |c: &char| proxy.get(&format!("{prefix}{c}b")).status() != 200;
        (' '..='\x7f').chain(['\t', 'é']).filter(is_refused).collect()
    };
    assert_eq!([refused("/a"), refused("/?a")], [" <>`\x7f\t", " \"<>\x7f\t"]);
}
