//! Where one HTTP/1 message ends and the next begins.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;

use super::*;

/// What reaches the upstream when a client sends `bytes`, and the status that the client gets.
fn passed_on(bytes: &str) -> (Vec<Message>, u16) {
    let upstream = Upstream::start();
    let proxy = Tidegate::in_front_of(&upstream.url(), "");
    let mut client = proxy.connect();
    client.write(bytes);
    let status = client.read().status();
    (upstream.requests(), status)
}

fn drained() -> Tidegate {
    let proxy = Tidegate::start(rule("rate 1/h"));
    proxy.get("/");
    proxy
}

#[test]
fn a_request_with_two_framings_is_refused_or_loses_its_length() {
    for headers in [
        "Content-Length: 3\r\nTransfer-Encoding: chunked",
        "Transfer-Encoding: chunked\r\nContent-Length: 3",
    ] {
        let (requests, status) = passed_on(&format!(
            "POST / HTTP/1.1\r\nHost: a\r\n{headers}\r\n\r\n5\r\nhello\r\n0\r\n\r\n"
        ));
        match &requests[..] {
            [request] => {
                assert_eq!((request.header("content-length"), request.text()), (None, "hello"))
            }
            _ => assert_eq!((requests.len(), status), (0, 400)),
        }
    }
}

#[test]
fn unclear_framing_is_refused() {
    for rest in [
        "Content-Length: +5\r\n\r\nhello",
        "Content-Length: -1\r\n\r\n",
        "Content-Length: 99999999999999999999\r\n\r\n",
        "Content-Length : 5\r\n\r\nhello",
        "Transfer-Encoding: chunked, identity\r\n\r\n0\r\n\r\n",
        "Transfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n",
        "Transfer-Encoding:\r\n chunked\r\n\r\n0\r\n\r\n",
        "Transfer-Encoding: chunked\r\n\r\nzz\r\nhello\r\n0\r\n\r\n",
        "Transfer-Encoding: chunked\r\n\r\n2\r\nhello\r\n0\r\n\r\n",
        "Transfer-Encoding: chunked\r\n\r\n5\nhello\n0\n\n",
    ] {
        let (requests, status) = passed_on(&format!("POST / HTTP/1.1\r\nHost: a\r\n{rest}"));
        assert!(requests.is_empty() && matches!(status, 400 | 501), "{status} for {rest:?}");
    }
}

#[test]
fn naming_the_length_in_connection_does_not_turn_a_body_into_a_request() {
    let inner = "GET /inner HTTP/1.1\r\nHost: a\r\n\r\n";
    let outer = get("/").header("Connection", "Content-Length").body(inner);
    let (requests, _) = passed_on(str::from_utf8(&outer.bytes()).unwrap());
    assert!(requests.iter().all(|request| request.text() == inner));
}

#[test]
fn connect_gets_405() {
    assert_eq!(passed_on("CONNECT a.example:443 HTTP/1.1\r\nHost: a.example:443\r\n\r\n").1, 405);
}

#[test]
fn the_cap_on_a_head_is_64_kib() {
    let proxy = Tidegate::start(site(""));
    let status = |size| proxy.status(&get("/").header("X-Big", "x".repeat(size)));
    assert_eq!([60_000, 70_000].map(status), [200, 431]);
}

#[test]
fn an_admitted_request_that_expects_100_gets_it() {
    let upstream = Upstream::start();
    let proxy = Tidegate::in_front_of(&upstream.url(), "");
    let mut client = proxy.connect();
    assert_eq!(client.send(&upload().header("Expect", "100-continue")).status(), 100);
    client.write("5\r\nhello\r\n0\r\n\r\n");
    assert_eq!((client.read().status(), upstream.last().text()), (200, "hello"));
}

#[test]
fn an_upstreams_interim_response_is_not_taken_for_the_last() {
    let (proxy, upstream) = manual("", "");
    let (mut client, mut server) = begin(&proxy, &upstream, &get("/"));
    server.write(format!("HTTP/1.1 103 Early Hints\r\n\r\n{OK}"));
    client.read_until("upstream");
}

#[test]
fn a_small_refused_body_is_drained_and_the_connection_goes_on() {
    let proxy = drained();
    let mut client = proxy.connect();
    assert_eq!(client.send(&post("/", [b'x'; 10_000])).status(), 429);
    assert_eq!(client.send(&get("/")).status(), 429);
}

#[test]
fn a_refused_chunked_body_is_drained_and_the_connection_goes_on() {
    let proxy = drained();
    let mut client = proxy.connect();
    let chunked = |size| format!("{size:x}\r\n{}\r\n0\r\n\r\n", "x".repeat(size));
    client.write([upload().bytes(), chunked(5).into()].concat());
    assert_eq!(client.read().header("connection"), None);
    for size in [5, 200_000] {
        assert_eq!(client.send(&upload()).status(), 429);
        client.write(chunked(size));
    }
    assert_eq!(client.send(&get("/")).status(), 429);
}

#[test]
fn a_refused_chunked_body_is_never_read_as_a_request() {
    let proxy = drained();
    let mut client = proxy.connect();
    assert_eq!(client.send(&upload()).status(), 429);
    client.write(get("/").bytes());
    assert_eq!(client.read_until_closed(), "");
}

#[test]
fn a_refused_chunked_upload_that_never_ends_is_cut_off() {
    let proxy = drained();
    let mut client = proxy.connect();
    assert_eq!(client.send(&upload()).status(), 429);
    client.write_until_closed(format!("10000\r\n{}\r\n", "x".repeat(65_536)), Duration::ZERO);
}

#[test]
fn a_refused_upload_that_never_ends_is_cut_off() {
    let proxy = drained();
    let mut client = proxy.connect();
    client.write(Request::new("POST", "/").header("Content-Length", "1000000000000").bytes());
    client.write_until_closed([0; 65_536], Duration::ZERO);
}

#[test]
fn a_refused_upload_that_trickles_is_cut_off() {
    let proxy = drained();
    let mut client = proxy.connect();
    client.write(Request::new("POST", "/").header("Content-Length", "5000000").bytes());
    client.write_until_closed("x", Duration::from_millis(50));
}

#[test]
fn a_responses_trailers_reach_a_client_that_asks_for_them() {
    let (proxy, upstream) = manual("", "");
    let (mut client, mut server) = begin(&proxy, &upstream, &get("/").header("TE", "trailers"));
    server.write(
        CHUNKED.replace("OK\r\n", "OK\r\nTrailer: x-sum\r\n") + "2\r\nhi\r\n0\r\nx-sum: 7\r\n\r\n",
    );
    assert_eq!(client.read_head().header("trailer"), Some("x-sum"));
    client.read_until("um: 7\r\n\r\n");
}

#[test]
fn a_requests_trailers_reach_the_upstream() {
    let (proxy, upstream) = manual("", "");
    let (mut client, mut server) = begin(&proxy, &upstream, &upload().header("Trailer", "x-sum"));
    client.write("2\r\nhi\r\n0\r\nx-sum: 7\r\n\r\n");
    server.read_until("um: 7\r\n\r\n");
}

#[test]
fn an_http_1_0_client_gets_no_chunks() {
    let upstream = Upstream::scripted(|_| format!("{CHUNKED}5\r\nhello\r\n0\r\n\r\n").into());
    let proxy = Tidegate::in_front_of(&upstream.url(), "");
    let mut client = proxy.connect();
    client.write("GET / HTTP/1.0\r\n\r\n");
    let text = client.read_until_closed();
    assert!(text.ends_with("\r\n\r\nhello"), "{text}");
}

#[test]
fn a_connection_whose_upload_has_not_ended_is_not_pooled() {
    let (proxy, upstream) = manual("", "");
    let (mut client, mut server) = begin(&proxy, &upstream, &upload());
    server.write(OK);
    client.read();
    let (mut next, mut fresh) = begin(&proxy, &upstream, &get("/"));
    fresh.write(OK);
    assert_eq!(next.read().status(), 200);
}

#[test]
fn a_connection_whose_response_was_abandoned_is_not_pooled() {
    let (proxy, upstream) = manual("", "");
    let (mut client, mut server) = begin(&proxy, &upstream, &get("/"));
    server.write(format!("{CHUNKED}4\r\nhalf\r\n"));
    client.read_until("half");
    drop(client);
    assert_eq!(server.read_until_closed(), "");
}

#[test]
fn a_truncated_response_to_an_http_1_0_client_ends_in_a_reset() {
    let (proxy, upstream) = manual("", "");
    let mut client = TcpStream::connect(proxy.address()).unwrap();
    client.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
    client.write_all(b"GET / HTTP/1.0\r\n\r\n").unwrap();
    let mut server = upstream.accept();
    server.read();
    server.write(format!("{CHUNKED}4\r\nhalf\r\n"));
    client.read_exact(&mut [0]).unwrap();
    drop(server);
    let end = client.read_to_end(&mut Vec::new());
    assert_eq!(end.map_err(|error| error.kind()), Err(ErrorKind::ConnectionReset));
}

#[test]
fn a_forwarding_header_cannot_come_as_a_trailer() {
    let (proxy, upstream) = manual("", "");
    let (mut client, mut server) =
        begin(&proxy, &upstream, &upload().header("Trailer", "x-forwarded-for"));
    client.write("2\r\nhi\r\n0\r\nx-forwarded-for: 192.0.2.1\r\n\r\n");
    server.read_until("hi\r\n0\r\n");
    assert_eq!(server.read_bytes(2), b"\r\n");
}

#[test]
fn a_length_that_is_said_twice_is_passed_on_once() {
    let upstream = Upstream::responding(
        "HTTP/1.1 200 OK\r\nContent-Length: 2, 2\r\nContent-Length: 2\r\n\r\nok",
    );
    let proxy = Tidegate::in_front_of(&upstream.url(), "");
    let lengths = [("content-length", "0"), ("content-length", "00")];
    assert_eq!(Http2::connect(proxy.address()).get("/", &lengths).body, b"ok");
    assert_eq!(upstream.last().all("content-length"), ["0"]);
    assert_eq!(proxy.get("/").all("content-length"), ["2"]);
}
