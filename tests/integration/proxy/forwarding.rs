//! What reaches the upstream, what comes back, and over which connections.

use crate::support::*;

fn pair() -> (Tidegate, Upstream) {
    let upstream = Upstream::start();
    (Tidegate::in_front_of(&upstream.url(), ""), upstream)
}

/// What a client gets when the upstream responds with these bytes.
fn relayed(response: &'static str) -> Message {
    let upstream = Upstream::responding(response);
    Tidegate::in_front_of(&upstream.url(), "").get("/")
}

#[test]
fn a_request_arrives_with_its_method_headers_and_body() {
    let (proxy, upstream) = pair();
    let request = Request::new("PUT", "/a?b=c").header("X-A", "1").header("X-A", "2").body("hello");
    assert_eq!(proxy.send(&request).text(), "upstream");
    let seen = upstream.last();
    assert_eq!(seen.line, "PUT /a?b=c HTTP/1.1");
    assert_eq!(seen.all("x-a"), ["1", "2"]);
    assert_eq!(seen.header("content-length"), Some("5"));
    assert_eq!(seen.text(), "hello");
}

#[test]
fn a_request_without_a_body_gains_none() {
    let (proxy, upstream) = pair();
    proxy.get("/");
    assert_eq!(upstream.last().header("transfer-encoding"), None);
}

#[test]
fn header_bytes_above_ascii_arrive_unchanged() {
    let (proxy, upstream) = pair();
    proxy.send(&get("/").header("X-Name", b"caf\xe9"));
    assert!(upstream.last().headers.contains(&("x-name".into(), b"caf\xe9".into())));
}

#[test]
fn host_is_the_clients() {
    let (proxy, upstream) = pair();
    proxy.send(&get("/").host("Shop.example:81"));
    assert_eq!(upstream.last().header("host"), Some("Shop.example:81"));
}

#[test]
fn an_absolute_target_arrives_in_origin_form_under_its_own_authority() {
    let (proxy, upstream) = pair();
    proxy.send(&get("http://a.example/x?y").host("b.example"));
    assert_eq!(upstream.last().target(), "/x?y");
    assert_eq!(upstream.last().header("host"), Some("a.example"));
}

#[test]
fn the_upstream_is_told_who_asked_and_how() {
    let (proxy, upstream) = pair();
    proxy.send(&get("/").host("shop.example").from("127.1.2.3"));
    let seen = upstream.last();
    assert_eq!(seen.header("x-forwarded-for"), Some("127.1.2.3"));
    assert_eq!(seen.header("x-forwarded-proto"), Some("http"));
    assert_eq!(seen.header("x-forwarded-host"), Some("shop.example"));
}

#[test]
fn a_clients_own_forwarding_headers_are_discarded() {
    let (proxy, upstream) = pair();
    let names =
        ["X-Forwarded-For", "X-Forwarded-Proto", "X-Forwarded-Host", "Forwarded", "X-Real-IP"];
    proxy.send(&names.iter().fold(get("/"), |request, name| request.header(name, "made-up")));
    for (name, value) in upstream.last().headers {
        assert_ne!(value, b"made-up", "{name}");
    }
}

#[test]
fn hop_by_hop_headers_do_not_reach_the_upstream() {
    let (proxy, upstream) = pair();
    let hops = [
        ("connection", "keep-alive, X-One"),
        ("connection", "x-two, upgrade"),
        ("x-one", "1"),
        ("x-two", "2"),
        ("keep-alive", "timeout=5"),
        ("proxy-connection", "keep-alive"),
        ("te", "gzip"),
        ("upgrade", "h2c"),
    ];
    proxy.send(&hops.iter().fold(get("/"), |request, (name, value)| request.header(name, value)));
    for (name, _) in hops {
        assert_eq!(upstream.last().header(name), None, "{name}");
    }
}

#[test]
fn naming_our_headers_in_connection_does_not_remove_them() {
    let (proxy, upstream) = pair();
    proxy.send(&get("/").header("Connection", "X-Forwarded-For"));
    assert_eq!(upstream.last().header("x-forwarded-for"), Some("127.0.0.1"));
}

#[test]
fn te_trailers_is_kept() {
    let (proxy, upstream) = pair();
    proxy.send(&get("/").header("Connection", "TE").header("TE", "trailers"));
    assert_eq!(upstream.last().header("te"), Some("trailers"));
}

#[test]
fn hop_by_hop_headers_do_not_reach_the_client() {
    let response = relayed(
        "HTTP/1.1 200 OK\r\nConnection: X-One\r\nConnection: x-two\r\nX-One: 1\r\nX-Two: 2\r\n\
         Keep-Alive: timeout=5\r\nContent-Length: 0\r\n\r\n",
    );
    for name in ["connection", "x-one", "x-two", "keep-alive"] {
        assert_eq!(response.header(name), None, "{name}");
    }
}

#[test]
fn the_upstreams_own_errors_pass_unchanged() {
    let response = relayed(
        "HTTP/1.1 503 Busy\r\nSet-Cookie: a=1\r\nSet-Cookie: b=2\r\nContent-Length: 4\r\n\r\nbusy",
    );
    assert_eq!((response.status(), response.text()), (503, "busy"));
    assert_eq!(response.all("set-cookie"), ["a=1", "b=2"]);
}

#[test]
fn a_response_with_two_framings_loses_its_length() {
    let response = relayed(
        "HTTP/1.1 200 OK\r\nContent-Length: 2\r\nTransfer-Encoding: chunked\r\n\r\n\
         5\r\nhello\r\n0\r\n\r\n",
    );
    assert_eq!(response.text(), "hello");
    assert_ne!(response.header("content-length"), Some("2"));
}

#[test]
fn a_response_to_head_keeps_its_length_and_the_connection() {
    let upstream = Upstream::responding("HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\n");
    let proxy = Tidegate::in_front_of(&upstream.url(), "");
    let mut client = proxy.connect();
    for _ in 0..2 {
        client.write(Request::new("HEAD", "/").bytes());
        assert_eq!(client.read_head().number("content-length"), 99);
    }
}

#[test]
fn an_http_1_0_client_is_served() {
    let (proxy, _upstream) = pair();
    let mut client = proxy.connect();
    client.write("GET / HTTP/1.0\r\n\r\n");
    assert_eq!(client.read().text(), "upstream");
    assert_eq!(client.read_until_closed(), "");
}

#[test]
fn pipelined_requests_are_each_counted_and_served_in_order() {
    let upstream = Upstream::start();
    let proxy = Tidegate::in_front_of(&upstream.url(), "rate_limit { rate 2/h }");
    let mut client = proxy.connect();
    client.write(get("/").bytes().repeat(3));
    assert_eq!([(); 3].map(|()| client.read().status()), [200, 200, 429]);
}

#[test]
fn upstream_connections_are_reused_across_clients() {
    let (proxy, upstream) = pair();
    assert_eq!(proxy.admitted(10, &get("/").header("Connection", "close")), 10);
    assert_eq!(proxy.admitted(10, &post("/", "body")), 10);
    // A request can overtake the return of the last connection to the pool.
    assert!(upstream.connections() <= 3, "{} connections", upstream.connections());
}

#[test]
fn an_idle_upstream_connection_is_closed() {
    let upstream = ManualUpstream::start();
    let proxy = Tidegate::in_front_of(&upstream.url(), "");
    let mut client = proxy.connect();
    client.write(get("/").bytes());
    let mut server = upstream.accept();
    server.read();
    server.write(OK);
    assert_eq!(server.read_until_closed(), "");
}

/// A client, and the upstream's end of the pooled connection that served its first request.
fn after_one_request(proxy: &Tidegate, upstream: &ManualUpstream) -> (Wire, Wire) {
    let mut client = proxy.connect();
    client.write(get("/first").bytes());
    let mut server = upstream.accept();
    server.read();
    server.write(OK);
    assert_eq!(client.read().status(), 200);
    (client, server)
}

#[test]
fn a_get_lost_on_a_reused_connection_is_resent_and_charged_once() {
    let upstream = ManualUpstream::start();
    let proxy = Tidegate::in_front_of(&upstream.url(), "rate_limit { rate 5/h }");
    let (mut client, mut server) = after_one_request(&proxy, &upstream);
    client.write(get("/second").bytes());
    server.read();
    drop(server);

    let mut server = upstream.accept();
    assert_eq!(server.read().target(), "/second");
    server.write(OK);
    let response = client.read();
    assert_eq!((response.status(), response.number("x-ratelimit-remaining")), (200, 3));
}

#[test]
fn a_post_lost_on_a_reused_connection_is_not_resent() {
    let upstream = ManualUpstream::start();
    let proxy = Tidegate::in_front_of(&upstream.url(), "");
    let (mut client, mut server) = after_one_request(&proxy, &upstream);
    client.write(post("/pay", "").bytes());
    server.read();
    drop(server);
    assert_eq!(client.read().status(), 502);
}

#[test]
fn an_upstream_can_be_given_by_name() {
    let upstream = Upstream::start();
    let proxy = Tidegate::in_front_of(&upstream.url().replace("127.0.0.1", "localhost"), "");
    assert_eq!(proxy.get("/").text(), "upstream");
}

#[test]
fn a_dead_upstream_is_502_until_it_comes_back() {
    let port = Port::reserve();
    let proxy = Tidegate::in_front_of(&format!("http://{port}"), "");
    let mut client = proxy.connect();
    assert_eq!(client.send(&get("/")).status(), 502);

    let upstream = ManualUpstream::on(port.address());
    client.write(get("/").bytes());
    let mut server = upstream.accept();
    server.read();
    server.write(OK);
    assert_eq!(client.read().status(), 200);
}

#[test]
fn an_upstream_that_does_not_speak_http_is_502() {
    assert_eq!(relayed("220 mail ready\r\n\r\n").status(), 502);
}

#[test]
fn a_204_loses_its_content_length() {
    let upstream = Upstream::responding("HTTP/1.1 204 No Content\r\nContent-Length: 2\r\n\r\n");
    let response = Tidegate::in_front_of(&upstream.url(), "").get("/");
    assert_eq!((response.status(), response.header("content-length")), (204, None));
}

#[test]
fn a_426_keeps_the_protocols_that_it_asks_for() {
    let upstream = Upstream::responding(
        "HTTP/1.1 426 Upgrade Required\r\nConnection: upgrade\r\nUpgrade: websocket\r\nContent-Length: 0\r\n\r\n",
    );
    let proxy = Tidegate::in_front_of(&upstream.url(), "");
    let response = proxy.get("/");
    assert_eq!((response.status(), response.header("upgrade")), (426, Some("websocket")));
    assert_eq!(response.header("connection"), Some("Upgrade"));
}

#[test]
fn a_delay_is_taken_off_a_grpc_timeout() {
    let upstream = Upstream::start();
    let proxy = Tidegate::in_front_of(&upstream.url(), "rate_limit { rate 1/2s; delay 5s }");
    let requests = [(); 2].map(|()| get("/").header("grpc-timeout", "60S"));
    assert_eq!(at_once(proxy.address(), requests), [200, 200]);
    let [first, delayed] = &upstream.requests()[..] else { panic!("two requests came") };
    assert_eq!(first.header("grpc-timeout"), Some("60S"));
    let micros: u64 =
        delayed.header("grpc-timeout").unwrap().strip_suffix('u').unwrap().parse().unwrap();
    assert!(micros < 59_500_000, "{micros}");
}
