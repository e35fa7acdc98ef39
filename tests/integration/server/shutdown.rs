//! SIGTERM and SIGINT.

use std::net::TcpStream;

use crate::support::*;

/// A proxy that was told to stop, with the two ends of a request that has no response yet.
fn draining(listen: &str) -> (Tidegate, Wire, Wire) {
    let upstream = ManualUpstream::start();
    let proxy =
        Setup::run("* { }").args(&["--listen", listen, "--upstream", &upstream.url()]).start();
    let mut client = proxy.connect();
    client.write(get("/").bytes());
    let mut server = upstream.accept();
    server.read();
    proxy.signal(Signal::TERM);
    proxy.log_line("draining");
    (proxy, client, server)
}

#[test]
fn either_signal_exits_0() {
    for signal in [Signal::TERM, Signal::INT] {
        let proxy = Tidegate::start(site(""));
        proxy.signal(signal);
        proxy.wait().exited(0);
    }
}

#[test]
fn a_request_in_flight_gets_its_response_before_the_exit() {
    let (proxy, mut client, mut server) = draining("127.0.0.1:0");
    server.write(OK);
    assert_eq!(client.read().text(), "upstream");
    assert_eq!(client.read_until_closed(), "");
    drop(client);
    proxy.wait().exited(0);
}

#[test]
fn a_streamed_body_runs_to_its_end() {
    let (_proxy, mut client, mut server) = draining("127.0.0.1:0");
    server.write("HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nfirst");
    client.read_until("first");
    server.write("last");
    client.read_until("last");
}

#[test]
fn new_connections_are_refused_while_draining() {
    let port = Port::reserve();
    let (mut proxy, _client, _server) = draining(&port.to_string());
    eventually("the listener is closed", || TcpStream::connect(port.address()).is_err());
    assert!(proxy.is_running());
}

#[test]
fn health_is_503_while_draining() {
    let (proxy, _client, _server) = draining("127.0.0.1:0");
    let response = get("/health").send_to(proxy.admin());
    assert_eq!(response.status(), 503);
    assert_contains(response.text(), "draining");
}

#[test]
fn idle_connections_do_not_hold_up_the_exit() {
    let proxy = Tidegate::start(site(""));
    let (mut used, _never_used) = (proxy.connect(), proxy.connect());
    used.send(&get("/"));
    proxy.stop();
    assert_eq!(used.read_until_closed(), "");
}
