//! A response arrives whole, or is seen to be cut short, however its exchange ends.

use std::thread;

use super::*;
use crate::support::http2::{DATA, END_STREAM, GOAWAY};

/// Responds to `/SIZE` with that many bytes and no length, at once, and then stops reading.
fn respond_with_size(server: &mut Wire) {
    let size = server.read_head().target()[1..].parse().unwrap();
    server.write([b"HTTP/1.1 200 OK\r\n\r\n".to_vec(), vec![b'x'; size]].concat());
    server.finish_writing();
}

/// For some of these sizes, the response's end is still in the proxy when `meanwhile` is called.
fn assert_whole(request: impl Fn(usize) -> String, meanwhile: impl Fn(&Tidegate)) {
    let (proxy, upstream) = manual("", "");
    let sizes = (40_000..600_000).step_by(40_000);
    thread::scope(|scope| {
        let start = |size| {
            let mut client = Wire::connect_narrowly(proxy.address());
            client.write(request(size));
            let mut server = upstream.accept();
            let server = scope.spawn(move || (respond_with_size(&mut server), server));
            (client.read_head(), size, client, server)
        };
        let exchanges: Vec<_> = sizes.map(start).collect();
        thread::sleep(MOMENT);
        meanwhile(&proxy);
        thread::sleep(MOMENT);
        for (_, size, mut client, _server) in exchanges {
            assert_eq!(client.read_until_closed().len(), size);
        }
    });
}

#[test]
fn a_slow_reader_gets_all_of_an_early_response() {
    assert_whole(|size| format!("POST /{size} HTTP/1.0\r\nContent-Length: 100\r\n\r\nabc"), |_| {});
}

#[test]
fn a_slow_reader_gets_all_of_its_response_during_a_shutdown() {
    assert_whole(
        |size| format!("GET /{size} HTTP/1.0\r\n\r\n"),
        |proxy| proxy.signal(Signal::TERM),
    );
}

#[test]
fn a_response_that_the_shutdown_deadline_cuts_off_ends_in_a_reset() {
    let (proxy, upstream) = manual("timeouts { shutdown 100ms }", "");
    let mut client = proxy.connect();
    client.write("GET / HTTP/1.0\r\n\r\n");
    let mut server = upstream.accept();
    server.read();
    server.write(format!("{CHUNKED}4\r\nhalf\r\n"));
    client.read_until("half");
    proxy.signal(Signal::TERM);
    assert!(client.ends_in_a_reset());
}

#[test]
fn a_shutdown_waits_for_an_http2_client_to_open_its_window() {
    let upstream = Upstream::scripted(|_| sized(100_000));
    let proxy = start("", &format!("proxy {}", upstream.url()));
    let mut client = Http2::connect(proxy.address());
    let (stream, mut received) = (client.ask("GET", "/", &[]), 0);
    while received < 65_535 {
        received += client.expect(DATA).payload.len();
    }
    proxy.signal(Signal::TERM);
    client.expect(GOAWAY);
    thread::sleep(Duration::from_secs(3));
    client.widen(stream, 100_000);
    let rest = client.read_response(stream);
    assert_eq!((received + rest.body.len(), rest.is_complete), (100_000, true));
}

#[test]
fn a_shutdown_does_not_reset_an_http2_client_that_is_still_reading() {
    let upstream = Upstream::scripted(|_| sized(1_000_000));
    let proxy = start("", &format!("proxy {}", upstream.url()));
    let mut client = Http2::over(Wire::connect_narrowly(proxy.address()));
    let stream = client.ask("GET", "/", &[]);
    client.widen(stream, 1_000_000);
    let mut frame = client.expect(DATA);
    proxy.signal(Signal::TERM);
    let mut received = frame.payload.len();
    thread::sleep(Duration::from_secs(3));
    while frame.flags & END_STREAM == 0 {
        thread::sleep(Duration::from_millis(5));
        client.widen(stream, 1);
        frame = client.expect(DATA);
        received += frame.payload.len();
    }
    assert_eq!(received, 1_000_000);
}

#[test]
fn a_slow_http2_download_is_not_a_stalled_one() {
    let upstream = Upstream::scripted(|_| sized(300_000));
    let proxy = start("timeouts { body 1s }", &format!("proxy {}", upstream.url()));
    let mut client = Http2::connect(proxy.address());
    let stream = client.ask("GET", "/", &[]);
    for _ in 0..30 {
        thread::sleep(Duration::from_millis(100));
        client.widen(stream, 8000);
    }
    assert_eq!(client.read_response(stream).body.len(), 300_000);
}

#[test]
fn an_upstream_that_refuses_an_upload_and_closes_is_heard() {
    let (proxy, upstream) = manual("", "");
    for _ in 0..10 {
        let (mut client, mut server) = begin(
            &proxy,
            &upstream,
            &Request::new("POST", "/").header("Content-Length", "99999999"),
        );
        thread::scope(|scope| {
            scope.spawn(|| client.write(vec![0; 8 << 20]));
            server.read_bytes(1 << 20);
            server.write("HTTP/1.1 413 Too Large\r\nContent-Length: 0\r\n\r\n");
            drop(server);
        });
        assert_eq!(client.read().status(), 413);
    }
}

#[test]
fn an_upload_that_outlasts_its_response_is_no_slow_head() {
    let (proxy, upstream) = manual("timeouts { header 1s }", "");
    let (mut client, mut server) =
        begin(&proxy, &upstream, &Request::new("POST", "/").header("Content-Length", "15"));
    server.write(OK);
    client.read();
    for _ in 0..15 {
        thread::sleep(Duration::from_millis(100));
        client.write("x");
        assert_eq!(server.read_bytes(1), b"x");
    }
}

#[test]
fn a_connection_that_waits_for_room_is_served_before_the_exit() {
    let proxy = start("max_connections 1", "respond 200");
    let mut clients = [(); 3].map(|()| proxy.connect());
    clients.iter_mut().for_each(|client| client.write(get("/").bytes()));
    clients[0].read();
    thread::sleep(MOMENT);
    proxy.signal(Signal::TERM);
    assert_eq!([1, 2].map(|index| clients[index].read().status()), [200, 200]);
}

fn sized(size: usize) -> Vec<u8> {
    [format!("HTTP/1.1 200 OK\r\nContent-Length: {size}\r\n\r\n").into(), vec![b'x'; size]].concat()
}

#[test]
fn a_client_is_told_that_a_failed_upload_ends_its_connection() {
    let nobody = Port::reserve();
    let proxy = start("", &format!("proxy http://{nobody}"));
    let closes =
        |request: &Request| proxy.connect().send(request).header("connection") == Some("close");
    assert_eq!([closes(&post("/", [0; 50_000])), closes(&get("/"))], [true, false]);
}
