//! Several upstreams: who is chosen, who is left out, and what is sent again.

use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use socket2::{Domain, Socket, Type};

use super::*;

const SICK: &str = "HTTP/1.1 503 Service Unavailable\r\nContent-Length: 0\r\n\r\n";
const CHECK: &str = "health_check /healthz { interval 50ms }";

fn over(first: &str, second: &str, options: &str) -> Tidegate {
    start("", &format!("proxy {first} {second} {{ {options} }}"))
}

/// How many requests it has had, other than health checks.
fn served(upstream: &Upstream) -> usize {
    upstream.requests().iter().filter(|request| request.target() != "/healthz").count()
}

/// Whether any of four requests goes to this upstream.
fn is_in_use(proxy: &Tidegate, upstream: &Upstream) -> bool {
    let before = served(upstream);
    assert_eq!(proxy.admitted(4, &get("/")), 4);
    served(upstream) > before
}

/// An upstream that serves everything, but fails its health checks while the flag is up.
fn ailing() -> (Upstream, Arc<AtomicBool>) {
    let flag = Arc::new(AtomicBool::new(true));
    let sick = flag.clone();
    let response = move |request: &Message| {
        if request.target() == "/healthz" && sick.load(SeqCst) { SICK } else { OK }.into()
    };
    (Upstream::scripted(response), flag)
}

/// The URL of a listener whose backlog is full, so that connecting hangs, and what keeps it so.
fn unresponsive() -> (String, (Socket, TcpStream)) {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
    socket.listen(0).unwrap();
    let address = socket.local_addr().unwrap().as_socket().unwrap();
    (format!("http://{address}"), (socket, TcpStream::connect(address).unwrap()))
}

/// Sends `request` on a reused connection that the upstream closes after reading it.
fn lose(request: &Request) -> (Tidegate, ManualUpstream, Wire) {
    let (proxy, upstream) = manual("", "");
    let (mut client, mut server) = begin(&proxy, &upstream, &get("/"));
    server.write(OK);
    client.read();
    client.write(request.bytes());
    server.read();
    (proxy, upstream, client)
}

#[test]
fn round_robin_takes_turns() {
    let (a, b) = (Upstream::start(), Upstream::start());
    over(&a.url(), &b.url(), "").admitted(10, &get("/"));
    assert_eq!((served(&a), served(&b)), (5, 5));
}

#[test]
fn least_conn_avoids_an_upstream_that_is_still_responding() {
    let holding = || {
        Upstream::scripted(|request| if request.target() == "/hold" { CHUNKED } else { OK }.into())
    };
    let (a, b) = (holding(), holding());
    let proxy = over(&a.url(), &b.url(), "lb_algorithm least_conn");
    let mut client = proxy.connect();
    client.write(get("/hold").bytes());
    client.read_head();
    proxy.admitted(6, &get("/"));
    assert!(matches!((served(&a), served(&b)), (1, 6) | (6, 1)));
}

#[test]
fn a_post_goes_whole_to_the_next_upstream_and_is_charged_once() {
    let (dead, live) = (Port::reserve(), Upstream::start());
    let proxy =
        Tidegate::in_front_of(&format!("http://{dead} {}", live.url()), "rate_limit { rate 4/h }");
    assert_eq!(proxy.admitted(5, &post("/", "body")), 4);
    assert!(live.requests().iter().all(|request| request.text() == "body"));
}

#[test]
fn an_upstream_that_failed_to_connect_is_left_out_for_a_while() {
    let (port, live) = (Port::reserve(), Upstream::start());
    let proxy = over(&format!("http://{port}"), &live.url(), "timeout 1s");
    proxy.admitted(2, &get("/"));
    let revived = ManualUpstream::on(port.address());
    assert_eq!(proxy.admitted(2, &get("/")), 2);
    assert!(!revived.has_caller());
}

#[test]
fn none_reachable_is_502() {
    let (a, b) = (Port::reserve(), Port::reserve());
    assert_eq!(over(&format!("http://{a}"), &format!("http://{b}"), "").get("/").status(), 502);
}

#[test]
fn after_connect_timeout_the_next_is_tried() {
    let ((url, _held), live) = (unresponsive(), Upstream::start());
    assert_eq!(over(&url, &live.url(), "connect_timeout 500ms").admitted(2, &get("/")), 2);
}

#[test]
fn connect_timeout_with_no_other_upstream_is_502() {
    let (url, _held) = unresponsive();
    assert_eq!(over(&url, "", "connect_timeout 300ms").get("/").status(), 502);
}

#[test]
fn an_upstreams_own_503_is_neither_retried_nor_held_against_it() {
    let (a, b) = (Upstream::responding(SICK), Upstream::start());
    let proxy = over(&a.url(), &b.url(), "");
    assert_eq!((0..8).filter(|_| proxy.get("/").status() == 503).count(), 4);
}

#[test]
fn health_checks_take_an_upstream_out_and_bring_it_back() {
    let ((a, sick), b) = (ailing(), Upstream::start());
    let proxy = over(&a.url(), &b.url(), CHECK);
    for is_sick in [true, false, true] {
        sick.store(is_sick, SeqCst);
        eventually("its health decides", || is_in_use(&proxy, &a) != is_sick);
    }
}

#[test]
fn a_health_check_with_no_response_fails() {
    let a =
        Upstream::scripted(|request| if request.target() == "/healthz" { "" } else { OK }.into());
    let b = Upstream::start();
    let proxy = over(&a.url(), &b.url(), "health_check /healthz { interval 50ms; timeout 300ms }");
    eventually("it is left out", || !is_in_use(&proxy, &a));
}

#[test]
fn when_all_are_down_they_are_still_tried() {
    let ((a, _), (b, _)) = (ailing(), ailing());
    let proxy = over(&a.url(), &b.url(), CHECK);
    eventually("both have failed checks", || a.requests().len() > 2 && b.requests().len() > 2);
    assert_eq!(proxy.admitted(4, &get("/")), 4);
}

#[test]
fn health_checks_end_with_their_config() {
    let upstream = Upstream::start();
    let proxy = over(&upstream.url(), "", CHECK);
    eventually("it is checked", || !upstream.requests().is_empty());
    proxy.reload(config("", "respond 200"));
    eventually("the checks stop", || {
        let before = upstream.requests().len();
        std::thread::sleep(2 * MOMENT);
        upstream.requests().len() == before
    });
}

#[test]
fn a_post_after_the_upstream_closed_its_idle_connection_is_served() {
    let (proxy, upstream) = manual("", "");
    let (mut client, mut server) = begin(&proxy, &upstream, &get("/"));
    server.write(OK);
    client.read();
    server.finish_writing();
    server.read_until_closed();
    client.write(post("/", "body").bytes());
    assert_eq!(upstream.accept().read().text(), "body");
}

#[test]
fn a_get_lost_on_a_new_connection_is_not_resent() {
    let (proxy, upstream) = manual("", "");
    let (mut client, server) = begin(&proxy, &upstream, &get("/"));
    drop(server);
    assert_eq!(client.read().status(), 502);
}

#[test]
fn a_lost_request_is_resent_only_once() {
    let (_proxy, upstream, mut client) = lose(&Request::new("DELETE", "/x"));
    assert_eq!(upstream.accept().read().line, "DELETE /x HTTP/1.1");
    assert_eq!(client.read().status(), 502);
}

#[test]
fn a_lost_put_is_resent_with_its_body_of_up_to_64_kib() {
    let body = "x".repeat(64 << 10);
    let (_proxy, upstream, _client) = lose(&Request::new("PUT", "/").body(&body));
    assert_eq!(upstream.accept().read().text(), body);
    let (_proxy, _upstream, mut client) = lose(&Request::new("PUT", "/").body(body + "x"));
    assert_eq!(client.read().status(), 502);
}

#[test]
fn stopping_one_of_two_upstreams_under_wrk_fails_no_request() {
    let (leaving, staying) = (Tidegate::start(site("")), Upstream::start());
    let proxy = over(&format!("http://{}", leaving.address()), &staying.url(), "");
    let wrk = Tool::new(&format!("wrk -t 1 -c 4 -d 2s --timeout 20s http://{}/", proxy.address()))
        .start();
    eventually("the load runs", || staying.connections() > 0 && served(&staying) > 20);
    leaving.stop();
    let report = wrk.wait().exited(0).stdout;
    assert_lacks(&report, "Non-2xx");
    assert_lacks(&report, "Socket errors");
}

#[test]
fn time_spent_connecting_does_not_count_against_the_next_upstreams_timeout() {
    let ((url, _held), live) = (unresponsive(), Upstream::start());
    let proxy = over(&url, &live.url(), "connect_timeout 1200ms; timeout 1s");
    assert_eq!([(); 2].map(|()| proxy.status(&post("/", "body"))), [200, 200]);
}
