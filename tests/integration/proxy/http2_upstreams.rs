//! What an HTTP/2 upstream says of its streams, or fails to say.

use std::thread;

use super::*;
use crate::support::http2::{DATA, END_HEADERS, END_STREAM, GOAWAY, HEADERS, RST_STREAM};

const STATUS_200: &[u8] = &[0x88];

fn h2c(options: &str) -> (Tidegate, ManualUpstream) {
    let upstream = ManualUpstream::start();
    let url = upstream.url().replace("http", "h2c");
    (start("", &format!("proxy {url} {{ {options} }}")), upstream)
}

fn send(proxy: &Tidegate, request: &Request) -> Wire {
    let mut client = proxy.connect();
    client.write(request.bytes());
    client
}

/// Gives the next request a 200, with `end` as a further flag.
fn respond(server: &mut Http2, end: u8) {
    let stream = server.expect(HEADERS).stream;
    server.write(HEADERS, END_HEADERS | end, stream, STATUS_200);
}

#[test]
fn a_request_that_was_not_processed_is_sent_again_whatever_its_method() {
    for (kind, stream, payload) in [(RST_STREAM, 1, &[0, 0, 0, 7][..]), (GOAWAY, 0, &[0; 8])] {
        let (proxy, upstream) = h2c("");
        let mut client = send(&proxy, &post("/", ""));
        let mut first = Http2::accept(upstream.accept(), &[]);
        first.expect(HEADERS);
        first.write(kind, 0, stream, payload);
        let mut second = Http2::accept(upstream.accept(), &[]);
        respond(&mut second, END_STREAM);
        assert_eq!(client.read().status(), 200);
    }
}

#[test]
fn a_post_that_may_have_been_processed_is_not() {
    let (proxy, upstream) = h2c("");
    let mut client = send(&proxy, &post("/", ""));
    let mut server = Http2::accept(upstream.accept(), &[]);
    server.expect(HEADERS);
    server.write(GOAWAY, 0, 0, &[0, 0, 0, 1, 0, 0, 0, 0]);
    drop(server);
    assert_eq!(client.read().status(), 502);
    assert!(!upstream.has_caller());
}

#[test]
fn streams_beyond_an_upstreams_limit_get_another_connection() {
    let (proxy, upstream) = h2c("");
    let mut held = Vec::new();
    for _ in 0..2 {
        let mut client = send(&proxy, &get("/"));
        let mut server = Http2::accept(upstream.accept(), &[0, 3, 0, 0, 0, 1]);
        respond(&mut server, 0);
        assert_eq!(client.read_head().status(), 200);
        held.push((client, server));
    }
}

#[test]
fn a_dead_connection_is_given_up_though_its_clients_leave_before_the_timeout() {
    let (proxy, upstream) = h2c("timeout 1s; idle_timeout 1h");
    let client = send(&proxy, &get("/"));
    let mut dead = Http2::accept(upstream.accept(), &[]);
    dead.expect(HEADERS);
    drop(client);
    thread::sleep(Duration::from_millis(1100));
    let mut client = send(&proxy, &get("/"));
    let mut server = Http2::accept(upstream.accept(), &[]);
    respond(&mut server, END_STREAM);
    assert_eq!(client.read().status(), 200);
}

#[test]
fn an_upload_that_outlasts_its_response_keeps_its_connection() {
    let (proxy, upstream) = h2c("idle_timeout 300ms");
    let mut client = send(&proxy, &Request::new("POST", "/").header("Content-Length", "10"));
    let mut server = Http2::accept(upstream.accept(), &[]);
    respond(&mut server, END_STREAM);
    client.read();
    for _ in 0..10 {
        thread::sleep(Duration::from_millis(100));
        client.write("x");
        assert_eq!(server.expect(DATA).payload, b"x");
    }
}

#[test]
fn a_client_that_leaves_a_stuck_upload_frees_the_upstream() {
    let (proxy, upstream) = h2c("idle_timeout 1h");
    let mut client = Http2::connect(proxy.address());
    let stream = client.upload(&[]);
    (0..3).for_each(|_| client.write(DATA, 0, stream, &[0; 1000]));
    let small_window = [0, 4, 0, 0, 0, 10];
    let mut server = Http2::accept(upstream.accept(), &small_window);
    respond(&mut server, 0);
    client.expect(HEADERS);
    (0..3).for_each(|_| client.write(DATA, 0, stream, &[0; 1000]));
    thread::sleep(MOMENT);
    client.cancel(stream);
    server.read_until_closed();
}

/// The bytes of the next request's body, up to `size`.
fn read_body(server: &mut Http2, size: usize) -> Vec<u8> {
    let mut body = Vec::new();
    while body.len() < size {
        body.extend(server.expect(DATA).payload);
    }
    body
}

#[test]
fn a_request_that_was_not_processed_is_sent_again_with_its_body() {
    let (proxy, upstream) = h2c("");
    let body: Vec<u8> = (0..60_000).map(|index| index as u8).collect();
    let mut client = send(&proxy, &Request::new("POST", "/").header("Content-Length", "60000"));
    client.write(&body[..20_000]);
    let mut first = Http2::accept(upstream.accept(), &[]);
    read_body(&mut first, 20_000);
    first.write(GOAWAY, 0, 0, &[0; 8]);
    let mut second = Http2::accept(upstream.accept(), &[]);
    client.write(&body[20_000..]);
    assert!(read_body(&mut second, 60_000) == body);
    second.write(HEADERS, END_HEADERS | END_STREAM, 1, STATUS_200);
    assert_eq!(client.read().status(), 200);
}

#[test]
fn one_with_a_larger_body_is_not() {
    let (proxy, upstream) = h2c("");
    let mut client = send(&proxy, &post("/", vec![0; (64 << 10) + 1]));
    let mut server = Http2::accept(upstream.accept(), &[]);
    server.expect(DATA);
    thread::sleep(MOMENT);
    server.write(RST_STREAM, 0, 1, &[0, 0, 0, 7]);
    assert_eq!(client.read().status(), 502);
    assert!(!upstream.has_caller());
}

#[test]
fn a_hundred_streams_at_once_wait_for_one_connection() {
    let (proxy, upstream) = h2c("connect_timeout 20s");
    let mut client = Http2::connect(proxy.address());
    (0..100).for_each(|_| _ = client.ask("GET", "/", &[]));
    let mut server = Http2::accept(upstream.accept(), &[]);
    let streams: Vec<_> = (0..100).map(|_| server.expect(HEADERS).stream).collect();
    assert_eq!(streams.last(), Some(&199));
    assert!(!upstream.has_caller());
}

#[test]
fn those_that_wait_for_a_connection_fail_with_it() {
    let (proxy, upstream) = h2c("");
    let mut clients = [(); 3].map(|()| send(&proxy, &get("/")));
    thread::sleep(MOMENT);
    drop(upstream.accept());
    assert_eq!(clients.each_mut().map(|client| client.read().status()), [502; 3]);
    assert!(!upstream.has_caller());
}

#[test]
fn an_authenticated_http2_connection_is_not_shared_either() {
    let (proxy, upstream) = h2c("");
    let mut user = send(&proxy, &get("/").header("Authorization", "Negotiate YIIFyw"));
    let mut private = Http2::accept(upstream.accept(), &[]);
    respond(&mut private, END_STREAM);
    user.read();
    let _stranger = send(&proxy, &get("/"));
    Http2::accept(upstream.accept(), &[]).expect(HEADERS);
    user.write(get("/").bytes());
    assert_eq!(private.expect(HEADERS).stream, 3);
    drop(user);
    private.read_until_closed();
}
