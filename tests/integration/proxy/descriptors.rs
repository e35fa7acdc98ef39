//! HTTP/2 streams have a share of the descriptors: all of it, and no more.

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
