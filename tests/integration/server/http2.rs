//! HTTP/2 from clients: raw frames, nghttp and h2load.

use super::*;
use crate::support::http2::*;

fn pair(directives: &str) -> (Tidegate, Upstream) {
    let upstream = Upstream::start();
    (Tidegate::in_front_of(&upstream.url(), directives), upstream)
}

#[test]
fn the_upstream_gets_http_1_1_with_host_from_the_authority() {
    let (proxy, upstream) = pair("");
    assert_eq!(Http2::connect(proxy.address()).get("/x?y", &[]).body, b"upstream");
    let request = upstream.last();
    assert_eq!(
        (request.line.as_str(), request.header("host")),
        ("GET /x?y HTTP/1.1", Some("a.example"))
    );
    assert_eq!(request.header("transfer-encoding"), None);
}

#[test]
fn a_host_header_cannot_overrule_the_authority() {
    let (proxy, upstream) = pair("");
    Http2::connect(proxy.address()).get("/", &[("host", "b.example")]);
    assert!(upstream.requests().iter().all(|request| request.header("host") == Some("a.example")));
}

#[test]
fn cookies_are_joined() {
    let (proxy, upstream) = pair("");
    Http2::connect(proxy.address()).get("/", &[("cookie", "a=1"), ("cookie", "b=2")]);
    assert_eq!(upstream.last().header("cookie"), Some("a=1; b=2"));
}

#[test]
fn a_body_of_unknown_length_arrives_chunked() {
    let (proxy, upstream) = pair("");
    let mut client = Http2::connect(proxy.address());
    let stream = client.upload(&[]);
    client.write(DATA, 0, stream, b"one ");
    client.write(DATA, END_STREAM, stream, b"two");
    assert_eq!(client.read_response(stream).status, Some(200));
    assert_eq!(upstream.last().text(), "one two");
}

#[test]
fn our_own_responses_to_head_have_no_body() {
    let proxy = start("", "respond 200 hello\nrate_limit { rate 1/h }");
    let mut client = Http2::connect(proxy.address());
    for status in [200, 429] {
        let stream = client.ask("HEAD", "/", &[]);
        let response = client.read_response(stream);
        assert_eq!(
            (response.status, response.body.len(), response.is_complete),
            (Some(status), 0, true)
        );
    }
}

#[test]
fn a_truncated_response_is_a_reset() {
    let (proxy, upstream) = manual("", "");
    let mut client = Http2::connect(proxy.address());
    let stream = client.ask("GET", "/", &[]);
    let mut server = upstream.accept();
    server.read();
    server.write(format!("{CHUNKED}4\r\nhalf\r\n"));
    client.expect(DATA);
    drop(server);
    assert!(!client.read_response(stream).is_complete);
}

#[test]
fn a_reset_cancels_the_upstream_request() {
    let (proxy, upstream) = manual("", "");
    let mut client = Http2::connect(proxy.address());
    let stream = client.ask("GET", "/", &[]);
    let mut server = upstream.accept();
    server.read();
    client.cancel(stream);
    assert_eq!(server.read_until_closed(), "");
}

#[test]
fn an_upload_that_is_reset_never_looks_complete() {
    const NO_ERROR: u8 = 0;
    const CANCEL: u8 = 8;
    for code in [CANCEL, NO_ERROR] {
        let (proxy, upstream) = manual("", "");
        let mut client = Http2::connect(proxy.address());
        let stream = client.upload(&[]);
        client.write(DATA, 0, stream, b"half");
        let mut server = upstream.accept();
        server.read_until("half");
        client.write(RST_STREAM, 0, stream, &[0, 0, 0, code]);
        assert_lacks(&server.read_until_closed(), "0\r\n\r\n");
    }
}

#[test]
fn a_body_longer_than_its_length_is_not_passed_on() {
    let (proxy, upstream) = pair("");
    let mut client = Http2::connect(proxy.address());
    let stream = client.upload(&[("content-length", "1")]);
    client.write(DATA, END_STREAM, stream, &[b"x", &get("/second").bytes()[..]].concat());
    assert_ne!(client.read_response(stream).status, Some(200));
    assert!(upstream.requests().is_empty());
}

#[test]
fn headers_that_would_change_the_framing_are_not_passed_on() {
    let (proxy, upstream) = pair("");
    for header in [
        ("transfer-encoding", "chunked"),
        ("content-length", "5"),
        ("x-a", "1\r\nx-b: 2"),
        ("connection", "close"),
    ] {
        assert_ne!(
            Http2::connect(proxy.address()).get("/", &[header]).status,
            Some(200),
            "{header:?}"
        );
    }
    assert!(upstream.requests().is_empty());
}

#[test]
fn a_head_above_64_kib_gets_431() {
    let (proxy, _upstream) = pair("");
    let status =
        |size| Http2::connect(proxy.address()).get("/", &[("x-big", &"x".repeat(size))]).status;
    assert_eq!([60_000, 70_000].map(status), [Some(200), Some(431)]);
}

#[test]
fn the_201st_open_stream_is_refused() {
    const REFUSED_STREAM: [u8; 4] = [0, 0, 0, 7];
    let (proxy, _upstream) = manual("", "");
    let mut client = Http2::connect(proxy.address());
    client.expect(SETTINGS);
    let streams: Vec<_> = (0..201).map(|_| client.ask("GET", "/", &[])).collect();
    let reset = client.expect(RST_STREAM);
    assert_eq!((reset.stream, reset.payload), (streams[200], REFUSED_STREAM.into()));
}

#[test]
fn a_stream_that_waits_holds_up_no_other() {
    let upstream = ManualUpstream::start();
    let proxy = Tidegate::in_front_of(&upstream.url(), "location /quick { respond 200 }");
    let mut client = Http2::connect(proxy.address());
    client.ask("GET", "/slow", &[]);
    assert_eq!(client.get("/quick", &[]).status, Some(200));
}

#[test]
fn a_refused_upload_leaves_the_connection_usable() {
    let (proxy, _upstream) = pair("rate_limit { rate 1/h }");
    let mut client = Http2::connect(proxy.address());
    client.get("/", &[]);
    let stream = client.upload(&[]);
    assert_eq!(client.read_response(stream).status, Some(429));
    assert_eq!(client.get("/", &[]).status, Some(429));
}

#[test]
fn a_bad_frame_closes_only_its_connection() {
    let (proxy, _upstream) = pair("");
    let mut client = Http2::connect(proxy.address());
    client.write(DATA, 0, 0, b"on no stream");
    client.read_until_closed();
    assert_eq!(proxy.get("/").status(), 200);
}

#[test]
fn an_open_connection_uses_a_new_config() {
    let proxy = start("", "respond 200 old");
    let mut client = Http2::connect(proxy.address());
    assert_eq!(client.get("/", &[]).body, b"old");
    proxy.reload(config("", "respond 200 new"));
    assert_eq!(client.get("/", &[]).body, b"new");
}

#[test]
fn shutdown_says_goaway_and_finishes_the_open_stream() {
    let (proxy, upstream) = manual("", "");
    let mut client = Http2::connect(proxy.address());
    let stream = client.ask("GET", "/", &[]);
    let mut server = upstream.accept();
    server.read();
    proxy.signal(Signal::TERM);
    client.expect(GOAWAY);
    server.write(OK);
    assert_eq!(client.read_response(stream).body, b"upstream");
    client.read_until_closed();
    proxy.wait().exited(0);
}

#[test]
fn nghttp_gets_an_http_1_upstreams_trailers() {
    let upstream = Upstream::responding(
        "HTTP/1.1 200 OK\r\nTrailer: X-Sum\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\nX-Sum: 7\r\n\r\n",
    );
    let proxy = Tidegate::in_front_of(&upstream.url(), "");
    let text = Tool::new(&format!("nghttp -v -H te:trailers http://{}/", proxy.address())).stdout();
    assert_contains(&text, "x-sum: 7");
}

#[test]
fn h2load_is_admitted_exactly_to_the_limit() {
    let upstream = Upstream::start();
    let proxy = start_tls(format!(
        "* {{ tls a.pem a.key; proxy {}; rate_limit {{ rate 100/d }} }}",
        upstream.url()
    ));
    let text =
        Tool::new(&format!("h2load -n 400 -c 4 -m 10 https://{}/", proxy.tls_address())).stdout();
    assert_contains(&text, "Application protocol: h2");
    assert_contains(&text, "100 2xx, 0 3xx, 300 4xx, 0 5xx");
    assert_eq!(upstream.requests().len(), 100);
}
