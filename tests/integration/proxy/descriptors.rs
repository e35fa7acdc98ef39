//! HTTP/2 streams have a share of the descriptors, and idle connections have what is left over.

use super::*;

/// With 64 descriptors, the share is 12.
fn cramped() -> (Tidegate, ManualUpstream) {
    let upstream = ManualUpstream::start();
    let host = format!("proxy {} {{ connect_timeout 300ms }}", upstream.url());
    (Setup::run(config("", &host)).ulimit("-n 64").start(), upstream)
}

#[test]
fn uploads_that_outlast_their_responses_stay_within_the_share() {
    let (proxy, upstream) = cramped();
    let (mut client, mut servers) = (Http2::connect(proxy.address()), Vec::new());
    for _ in 0..=12 {
        let (stream, mut server) = (client.upload(&[]), upstream.accept());
        server.read_head();
        server.write(OK);
        assert_eq!(client.read_response(stream).status, Some(200));
        servers.push(server);
    }
    let stream = client.upload(&[]);
    assert_eq!(client.read_response(stream).status, Some(503));
}

#[test]
fn other_clients_requests_take_nothing_of_the_share() {
    let (proxy, upstream) = cramped();
    let _others: Vec<_> = (0..13).map(|_| begin(&proxy, &upstream, &get("/"))).collect();
    let mut client = Http2::connect(proxy.address());
    let _first = (client.ask("GET", "/", &[]), upstream.accept());
    let (stream, mut server) = (client.ask("GET", "/", &[]), upstream.accept());
    server.read();
    server.write(OK);
    assert_eq!(client.read_response(stream).status, Some(200));
}

/// A proxy with 256 descriptors, whose path `/N` leads to the Nth upstream.
fn before_all(upstreams: &[ManualUpstream], workers: usize) -> Tidegate {
    let locations = upstreams.iter().enumerate().map(|(index, upstream)| {
        format!("location /{index} {{ proxy {} {{ idle_timeout 1h }} }}\n", upstream.url())
    });
    let config =
        format!("{{ workers {workers} }}\n* {{ respond 404\n{} }}", locations.collect::<String>());
    Setup::run(config).ulimit("-n 256").start()
}

#[test]
fn idle_connections_make_room_for_new_ones() {
    for workers in [1, 20] {
        let upstreams = [(); 6].map(|()| ManualUpstream::start());
        let proxy = before_all(&upstreams, workers);
        let mut clients: Vec<_> = (0..50).map(|_| proxy.connect()).collect();
        let mut servers = Vec::new();
        for (index, upstream) in upstreams.iter().enumerate() {
            clients.iter_mut().for_each(|client| client.write(get(&format!("/{index}")).bytes()));
            let mut accepted: Vec<_> = (0..50).map(|_| upstream.accept()).collect();
            for server in &mut accepted {
                server.read();
                server.write(OK);
            }
            assert!(clients.iter_mut().all(|client| client.read().status() == 200));
            servers.push(accepted);
        }
        assert_eq!(proxy.get("/").status(), 404);
    }
}

#[test]
fn idle_connections_take_nothing_of_the_share() {
    let upstreams = [(); 2].map(|()| ManualUpstream::start());
    let proxy = before_all(&upstreams, 1);
    let (mut client, mut servers) = (Http2::connect(proxy.address()), Vec::new());
    for (index, upstream) in upstreams.iter().enumerate() {
        let streams: Vec<_> =
            (0..40).map(|_| client.ask("GET", &format!("/{index}"), &[])).collect();
        let mut accepted: Vec<_> = streams.iter().map(|_| upstream.accept()).collect();
        for server in &mut accepted {
            server.read();
            server.write("HTTP/1.1 204 No Content\r\n\r\n");
        }
        streams.iter().for_each(|_| drop(client.expect(http2::HEADERS)));
        servers.push(accepted);
    }
    assert_eq!(proxy.metrics().sum("tidegate_http_requests_total", &[("status", "2xx")]), 80.0);
}
