//! Which upstream connection a request gets, and for how long one is kept.

use std::thread;

use super::*;

const NTLM: &str = "NTLM TlRMTVNTUAADAAAA";

/// A client whose first request had these credentials, and the upstream's end of its connection.
fn log_in(proxy: &Tidegate, upstream: &ManualUpstream, credentials: &str) -> (Wire, Wire) {
    let (mut client, mut server) =
        begin(proxy, upstream, &get("/").header("Authorization", credentials));
    server.write(OK);
    client.read();
    (client, server)
}

/// A proxy with one idle connection, on which the upstream sent `response`.
fn after(response: &str, options: &str) -> (Tidegate, ManualUpstream, Wire, Wire) {
    let (proxy, upstream) = manual("", options);
    let (mut client, mut server) = begin(&proxy, &upstream, &get("/"));
    server.write(response);
    client.read();
    (proxy, upstream, client, server)
}

#[test]
fn an_authenticated_connection_serves_its_own_client_alone_and_closes_with_it() {
    for credentials in [NTLM, "negotiate YIIFyw", "Kerberos YIIFyw"] {
        let (proxy, upstream) = manual("", "idle_timeout 1h");
        let (mut user, mut private) = log_in(&proxy, &upstream, credentials);
        let (mut stranger, mut shared) = begin(&proxy, &upstream, &get("/stranger"));
        shared.write(OK);
        stranger.read();

        user.write(get("/mine").bytes());
        assert_eq!(private.read().target(), "/mine");
        private.write(OK);
        user.read();
        drop(user);
        assert_eq!(private.read_until_closed(), "");
    }
}

#[test]
fn an_authenticated_client_stays_on_its_connection_whatever_the_balancer_and_idle_timeout_say() {
    let (a, b) = (Upstream::start(), Upstream::start());
    let proxy = start("", &format!("proxy {} {} {{ idle_timeout 0 }}", a.url(), b.url()));
    let mut user = proxy.connect();
    user.send(&get("/").header("Authorization", NTLM));
    thread::sleep(2 * MOMENT);
    (0..4).for_each(|_| assert_eq!(user.send(&post("/", "body")).status(), 200));
    assert_eq!((a.connections(), a.requests().len(), b.connections()), (1, 5, 0));
}

#[test]
fn an_authenticated_connection_is_not_used_after_the_timeout_that_the_upstream_announces() {
    let (proxy, upstream) = manual("", "");
    let (mut user, mut private) = begin(&proxy, &upstream, &get("/").header("Authorization", NTLM));
    private.write("HTTP/1.1 200 OK\r\nKeep-Alive: timeout=1\r\nContent-Length: 0\r\n\r\n");
    user.read();
    thread::sleep(Duration::from_millis(600));
    user.write(post("/late", "body").bytes());
    assert_eq!(private.read_until_closed(), "");
    assert_eq!(upstream.accept().read().target(), "/late");
}

#[test]
fn other_credentials_do_not_hold_a_connection() {
    let upstream = Upstream::start();
    let proxy = Tidegate::in_front_of(&upstream.url(), "");
    for credentials in ["Basic YTpi", "Bearer ntlm", "Digest username=a"] {
        proxy.send(&get("/").header("Authorization", credentials));
    }
    assert_eq!(upstream.connections(), 1);
}

#[test]
fn idle_timeout_zero_turns_reuse_off() {
    let upstream = Upstream::start();
    let proxy = start("", &format!("proxy {} {{ idle_timeout 0 }}", upstream.url()));
    assert_eq!(proxy.admitted(3, &get("/")), 3);
    assert_eq!((upstream.connections(), upstream.last().header("connection")), (3, Some("close")));
}

#[test]
fn a_connection_is_closed_before_the_timeout_that_the_upstream_announces() {
    let response = "HTTP/1.1 200 OK\r\nKeep-Alive: timeout=1\r\nContent-Length: 0\r\n\r\n";
    let (_proxy, _upstream, _client, mut server) = after(response, "idle_timeout 1h");
    assert_eq!(server.read_until_closed(), "");
}

#[test]
fn a_post_avoids_a_connection_that_the_upstream_may_be_about_to_close() {
    let (_proxy, upstream, mut client, mut old) = after(OK, "idle_timeout 1h");
    thread::sleep(Duration::from_millis(1200));
    client.write(post("/", "body").bytes());
    assert_eq!(upstream.accept().read().text(), "body");
    assert!(old.is_idle_for(MOMENT));
}

#[test]
fn a_get_takes_such_a_connection() {
    let (_proxy, _upstream, mut client, mut old) = after(OK, "idle_timeout 1h");
    thread::sleep(Duration::from_millis(1200));
    client.write(get("/again").bytes());
    assert_eq!(old.read().target(), "/again");
}

#[test]
fn an_upstream_that_closes_idle_connections_early_is_learned() {
    let (_proxy, upstream, mut client, first) = after(OK, "idle_timeout 1h");
    drop(first);
    thread::sleep(2 * MOMENT);
    client.write(get("/").bytes());
    let mut second = upstream.accept();
    second.read();
    second.write(OK);
    client.read();
    thread::sleep(MOMENT / 2);
    client.write(post("/", "body").bytes());
    assert_eq!(upstream.accept().read().text(), "body");
}

#[test]
fn a_connection_that_may_have_bytes_left_over_is_not_reused() {
    for response in [
        "HTTP/1.1 204 No Content\r\nContent-Length: 2\r\n\r\n",
        "HTTP/1.1 304 Not Modified\r\nContent-Length: 2\r\n\r\n",
        "HTTP/1.1 204 No Content\r\nTransfer-Encoding: chunked\r\n\r\n",
    ] {
        let (_proxy, _upstream, _client, mut server) = after(response, "idle_timeout 1h");
        assert_eq!(server.read_until_closed(), "");
    }
}

#[test]
fn a_response_that_nobody_asked_for_reaches_nobody() {
    let (_proxy, upstream, mut client, mut server) = after(OK, "idle_timeout 1h");
    thread::sleep(2 * MOMENT);
    server.write("HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nstray");
    server.read_until_closed();
    client.write(get("/").bytes());
    let mut next = upstream.accept();
    next.read();
    next.write(OK);
    assert_eq!(client.read().text(), "upstream");
}

#[test]
fn light_traffic_reuses_connections_across_workers() {
    let upstream = Upstream::start();
    let proxy = Tidegate::start(format!("{{ workers 16 }}\n* {{ proxy {} }}", upstream.url()));
    // They stay connected, as browsers do, so each has a worker to itself.
    let mut clients = Vec::new();
    for _ in 0..9 {
        clients.push(proxy.connect());
        assert_eq!(clients.last_mut().unwrap().send(&get("/")).text(), "upstream");
        thread::sleep(Duration::from_millis(333));
    }
    assert!(upstream.connections() <= 2, "{} connections", upstream.connections());
}
