//! Bodies: they flow as they come, and an end that is cut short shows.

use crate::support::*;

const CHUNKED: &str = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n";

/// Sends the start of a request, and returns the client's and the upstream's ends after its head.
fn begin(request: &Request) -> (Tidegate, Wire, Wire) {
    let upstream = ManualUpstream::start();
    let proxy = Tidegate::in_front_of(&upstream.url(), "");
    let mut client = proxy.connect();
    client.write(request.bytes());
    let mut server = upstream.accept();
    server.read_head();
    (proxy, client, server)
}

fn upload() -> Request {
    Request::new("POST", "/").header("Transfer-Encoding", "chunked")
}

#[test]
fn a_response_body_leaves_as_it_comes() {
    let (_proxy, mut client, mut server) = begin(&get("/"));
    server.write(format!("{CHUNKED}5\r\nfirst\r\n"));
    client.read_until("first");
    server.write("6\r\nsecond\r\n0\r\n\r\n");
    client.read_until("second\r\n0\r\n\r\n");
}

#[test]
fn a_request_body_leaves_as_it_comes() {
    let (_proxy, mut client, mut server) = begin(&upload());
    client.write("5\r\nfirst\r\n");
    server.read_until("first");
    client.write("6\r\nsecond\r\n0\r\n\r\n");
    server.read_until("second\r\n0\r\n\r\n");
}

#[test]
fn large_bodies_pass_both_ways_intact() {
    let echo = Upstream::scripted(|request| {
        let head = format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n", request.body.len());
        [head.as_bytes(), &request.body].concat()
    });
    let body: Vec<u8> = (0..1_000_000_u32).flat_map(u32::to_le_bytes).collect();
    let response = Tidegate::in_front_of(&echo.url(), "").send(&post("/", &body));
    assert!(response.body == body, "the body changed on the way");
}

#[test]
fn a_chunked_get_keeps_its_body() {
    let (_proxy, mut client, mut server) = begin(&get("/").header("Transfer-Encoding", "chunked"));
    client.write("5\r\nquery\r\n0\r\n\r\n");
    server.read_until("query");
}

#[test]
fn a_response_that_ends_with_its_connection_is_relayed_whole() {
    let (_proxy, mut client, mut server) = begin(&get("/"));
    server.write("HTTP/1.0 200 OK\r\n\r\nall of it");
    drop(server);
    let response = client.read();
    assert_eq!((response.line.as_str(), response.text()), ("HTTP/1.1 200 OK", "all of it"));
}

#[test]
fn a_truncated_response_never_looks_complete() {
    let (_proxy, mut client, mut server) = begin(&get("/"));
    server.write(format!("{CHUNKED}4\r\nhalf\r\n"));
    client.read_until("half");
    drop(server);
    assert_lacks(&client.read_until_closed(), "0\r\n\r\n");
}

#[test]
fn a_truncated_upload_never_looks_complete() {
    let (_proxy, mut client, mut server) = begin(&upload());
    client.write("4\r\nhalf\r\n");
    server.read_until("half");
    drop(client);
    assert_lacks(&server.read_until_closed(), "0\r\n\r\n");
}

#[test]
fn a_response_that_comes_before_the_upload_ends_is_relayed() {
    let (_proxy, mut client, mut server) = begin(&upload());
    server.write("HTTP/1.1 413 Too Large\r\nContent-Length: 0\r\n\r\n");
    assert_eq!(client.read().status(), 413);
}

#[test]
fn a_client_that_leaves_cancels_its_upstream_request() {
    let (_proxy, client, mut server) = begin(&get("/"));
    drop(client);
    assert_eq!(server.read_until_closed(), "");
}

#[test]
fn a_refused_upload_reads_its_429_after_writing_everything() {
    let proxy = Tidegate::start(rule("rate 1/h"));
    proxy.get("/");
    assert_eq!(proxy.status(&post("/", vec![b'x'; 5_000_000])), 429);
}

#[test]
fn a_refused_request_that_expects_100_gets_only_the_refusal() {
    let proxy = Tidegate::start(rule("rate 1/h"));
    proxy.get("/");
    assert_eq!(proxy.status(&upload().header("Expect", "100-continue")), 429);
}
