//! WebSocket, and the upgrades that are not let through.

use std::thread;

use super::*;

const SWITCH: &str =
    "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n";

fn handshake() -> Request {
    get("/").header("Connection", "keep-alive, Upgrade").header("Upgrade", "WebSocket")
}

/// The proxy, and the client's and the upstream's ends of an open tunnel.
fn tunnel(settings: &str, options: &str) -> (Tidegate, Wire, Wire) {
    let (proxy, upstream) = manual(settings, options);
    let (mut client, mut server) = begin(&proxy, &upstream, &handshake());
    server.write(SWITCH);
    assert_eq!(client.read().status(), 101);
    (proxy, client, server)
}

#[test]
fn a_websocket_counts_once_however_many_messages_it_carries() {
    let server = Tool::python("websocket_peer.py", "serve").start();
    let url = format!("http://127.0.0.1:{}", server.port());
    let proxy = Tidegate::in_front_of(&url, "rate_limit { rate 2/h }");
    let text =
        Tool::python("websocket_peer.py", &format!("call ws://{} 3", proxy.address())).stdout();
    let lines: Vec<_> = text.lines().collect();
    assert_eq!(lines[..2], ["echo closed with 1000"; 2]);
    assert_contains(lines[2], "429");
}

#[test]
fn a_websocket_works_over_tls() {
    let server = Tool::python("websocket_peer.py", "serve").start();
    let proxy = start_tls(config(
        "",
        &format!("tls a.pem a.key\nproxy http://127.0.0.1:{}", server.port()),
    ));
    let client =
        Tool::python("websocket_peer.py", &format!("call wss://{} 1", proxy.tls_address()));
    assert_eq!(client.with_pems(&["ca.pem"]).stdout(), "echo closed with 1000\n");
}

#[test]
fn bytes_right_behind_either_head_are_not_lost() {
    let (proxy, upstream) = manual("", "");
    let mut client = proxy.connect();
    client.write([handshake().bytes(), b"early".into()].concat());
    let mut server = upstream.accept();
    server.read_head();
    server.write(format!("{SWITCH}greeting"));
    client.read_until("greeting");
    server.read_until("early");
}

#[test]
fn either_end_closing_closes_the_other() {
    let (_proxy, client, mut server) = tunnel("", "");
    drop(client);
    server.read_until_closed();
    let (_proxy, mut client, server) = tunnel("", "");
    drop(server);
    client.read_until_closed();
}

#[test]
fn a_client_that_has_finished_writing_still_reads() {
    let (_proxy, mut client, mut server) = tunnel("", "");
    client.finish_writing();
    server.read_until_closed();
    server.write("farewell");
    client.read_until("farewell");
}

#[test]
fn an_idle_tunnel_is_closed() {
    let (_proxy, mut client, mut server) = tunnel("", "timeout 1s");
    client.read_until_closed();
    server.read_until_closed();
}

#[test]
fn traffic_one_way_keeps_a_tunnel_open_past_every_timeout() {
    let (_proxy, mut client, mut server) =
        tunnel("timeouts { header 1s; idle 1s; body 1s }", "timeout 1s");
    for _ in 0..15 {
        thread::sleep(Duration::from_millis(100));
        server.write("tick");
        client.read_until("tick");
    }
}

#[test]
fn a_declined_upgrade_opens_no_tunnel() {
    let upstream = Upstream::start();
    let proxy = Tidegate::in_front_of(&upstream.url(), "rate_limit { rate 1/h }");
    let mut client = proxy.connect();
    assert_eq!(client.send(&handshake()).status(), 200);
    assert_eq!(client.send(&get("/")).status(), 429);
}

#[test]
fn an_upgrade_to_h2c_is_stripped() {
    let upstream = Upstream::start();
    let proxy = Tidegate::in_front_of(&upstream.url(), "");
    for protocols in ["h2c", "websocket, h2c"] {
        let request =
            get("/").header("Connection", "Upgrade, HTTP2-Settings").header("HTTP2-Settings", "");
        proxy.send(&request.header("Upgrade", protocols));
        assert_lacks(&upstream.last().all("upgrade").concat(), "h2c");
        assert_eq!(upstream.last().header("http2-settings"), None);
    }
}

#[test]
fn a_switch_that_was_not_asked_for_is_502() {
    for (request, response) in
        [(get("/"), SWITCH.into()), (handshake(), SWITCH.replace("websocket", "h2c"))]
    {
        let (proxy, upstream) = manual("", "");
        let (mut client, mut server) = begin(&proxy, &upstream, &request);
        server.write(response);
        assert_eq!(client.read().status(), 502);
    }
}

#[test]
fn a_tunnel_outlasts_a_reload() {
    let (proxy, mut client, mut server) = tunnel("", "");
    proxy.reload(config("", "respond 200"));
    client.write("still here");
    server.read_until("still here");
}

#[test]
fn an_open_tunnel_counts_as_a_connection() {
    let (proxy, _client, _server) = tunnel("max_connections_per_address 1", "");
    assert_eq!(proxy.connect().read_until_closed(), "");
}

#[test]
fn shutdown_waits_for_a_tunnel() {
    let (proxy, mut client, mut server) = tunnel("", "");
    proxy.signal(Signal::TERM);
    assert!(client.is_idle_for(MOMENT));
    server.write("last words");
    client.read_until("last words");
    drop((client, server));
    proxy.wait().exited(0);
}

#[test]
fn shutdown_ends_a_tunnel_when_its_time_is_up() {
    let (proxy, _client, _server) = tunnel("timeouts { shutdown 300ms }", "");
    proxy.stop();
}
