//! When an upstream breaks off, the client gets all that had come, and then sees the cut.

use std::thread;

use super::*;
use crate::support::http2::{DATA, RST_STREAM};

const METERED: &str = "rate_limit { rate 1000/h; cost response.json.total { reserve 1 } }";

/// For some of these sizes, the response's end is in the proxy's buffers when the upstream closes,
/// and for some in the kernel's.
const SIZES: [usize; 8] = [0, 5, 40_000, 70_000, 120_000, 200_000, 400_000, 1_000_000];

/// A response with `size` bytes of body, which lacks its end.
fn cut(size: usize, has_length: bool) -> String {
    let framing = match size {
        _ if has_length => format!("Content-Length: {}\r\n\r\n", size + 90),
        0 => "Transfer-Encoding: chunked\r\n\r\n".into(),
        _ => format!("Transfer-Encoding: chunked\r\n\r\n{size:x}\r\n"),
    };
    format!("HTTP/1.1 500 Oops\r\nContent-Type: application/json\r\n{framing}{}", "~".repeat(size))
}

/// Plays the upstream for one request, while `client` runs.
fn while_sending<T>(upstream: &ManualUpstream, response: &str, client: impl FnOnce() -> T) -> T {
    thread::scope(|scope| {
        scope.spawn(|| {
            let mut server = upstream.accept();
            server.read_head();
            server.write(response);
        });
        client()
    })
}

fn proxy_with(directives: &str) -> (Tidegate, ManualUpstream) {
    let upstream = ManualUpstream::start();
    (start("", &format!("proxy {}\n{directives}", upstream.url())), upstream)
}

/// Has a slow client read a response of each size, and then passes it to `check_end`.
fn read_slowly(directives: &str, request: &str, has_length: bool, check_end: impl Fn(Wire)) {
    let (proxy, upstream) = proxy_with(directives);
    for size in SIZES {
        while_sending(&upstream, &cut(size, has_length), || {
            let mut client = Wire::connect_narrowly(proxy.address());
            client.write(request);
            assert_eq!(client.read_head().status(), 500);
            thread::sleep(MOMENT);
            let mut missing = size;
            while missing > 0 {
                missing -= client.read_bytes(missing).iter().filter(|byte| **byte == b'~').count();
            }
            check_end(client);
        });
    }
}

#[test]
fn a_chunked_response_lacks_only_its_last_chunk() {
    for directives in ["", METERED] {
        read_slowly(directives, "GET / HTTP/1.1\r\nHost: a\r\n\r\n", false, |mut client| {
            assert_eq!(client.read_until_closed().trim(), "");
        });
    }
}

#[test]
fn a_response_with_a_length_ends_in_an_ordinary_close() {
    for request in ["GET / HTTP/1.1\r\nHost: a\r\n\r\n", "GET / HTTP/1.0\r\n\r\n"] {
        read_slowly("", request, true, |mut client| assert!(!client.ends_in_a_reset()));
    }
}

#[test]
fn a_close_delimited_response_ends_in_a_reset() {
    for directives in ["", METERED] {
        read_slowly(directives, "GET / HTTP/1.0\r\n\r\n", false, |mut client| {
            assert!(client.ends_in_a_reset());
        });
    }
}

#[test]
fn a_pipelined_request_neither_destroys_the_response_nor_is_served() {
    let (proxy, upstream) = proxy_with("");
    while_sending(&upstream, &cut(40_000, true), || {
        let mut client = Wire::connect_narrowly(proxy.address());
        client.write(get("/").bytes());
        client.read_head();
        thread::sleep(MOMENT);
        client.write(get("/").bytes());
        assert_eq!(client.read_until_closed().len(), 40_000);
    });
    assert!(!upstream.has_caller());
}

#[test]
fn an_http1_client_that_reads_nothing_is_dropped() {
    let (proxy, upstream) = manual("timeouts { body 300ms }", "");
    for size in [40_000, 200_000] {
        let mut client = Wire::connect_narrowly(proxy.address());
        while_sending(&upstream, &cut(size, false), || client.write("GET / HTTP/1.0\r\n\r\n"));
        proxy.expect_metric("tidegate_http_connections", &[], 0);
        assert!(client.ends_in_a_reset());
    }
}

#[test]
fn an_http2_stream_is_reset_after_its_last_byte() {
    for (directives, has_length) in [("", true), ("", false), (METERED, false)] {
        let (proxy, upstream) = proxy_with(directives);
        let mut client = Http2::over(Wire::connect_narrowly(proxy.address()));
        for size in SIZES {
            let response = while_sending(&upstream, &cut(size, has_length), || {
                let stream = client.ask("GET", "/", &[]);
                thread::sleep(MOMENT / 2);
                client.widen(stream, 1_000_000);
                client.read_response(stream)
            });
            let seen = (response.status, response.body.len(), response.is_complete);
            assert_eq!(seen, (Some(500), size, false));
        }
    }
}

#[test]
fn an_http2_stream_that_waits_for_its_window_delays_no_other_reset() {
    let (proxy, upstream) = proxy_with("");
    let mut client = Http2::connect(proxy.address());
    while_sending(&upstream, &cut(65_540, false), || client.ask("GET", "/", &[]));
    let mut received = 0;
    while received < 65_535 {
        received += client.expect(DATA).payload.len();
    }
    let stream = while_sending(&upstream, &cut(5, false), || client.ask("GET", "/", &[]));
    client.widen(stream, 1000);
    assert_eq!(client.read_response(stream).body.len(), 5);
}

#[test]
fn an_http2_stream_whose_window_stays_shut_is_reset() {
    let (proxy, upstream) = manual("timeouts { body 300ms }", "");
    let mut client = Http2::connect(proxy.address());
    let stream = while_sending(&upstream, &cut(65_540, false), || client.ask("GET", "/", &[]));
    assert_eq!(client.expect(RST_STREAM).stream, stream);
}

#[test]
fn curl_gets_every_byte_and_an_error_over_tls() {
    let upstream = ManualUpstream::start();
    let proxy = start_tls(config("", &format!("tls a.pem a.key\nproxy {}", upstream.url())));
    for version in ["--http1.0 --no-alpn", "--http1.1", "--http2"] {
        for size in [5, 1_000_000] {
            let output = while_sending(&upstream, &cut(size, false), || {
                curl(&proxy, version).args("https://a.example/").output()
            });
            assert_eq!(output.stdout.len(), size, "{version}: {}", output.stderr);
            assert_ne!(output.code, Some(0), "{version}");
        }
    }
}
