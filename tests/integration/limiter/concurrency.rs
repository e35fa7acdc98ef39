//! `algorithm concurrency`: how long a slot is held.

use super::*;

/// One slot. `/probe` needs it too, and is served without the upstream.
fn one_slot(store: &Store) -> (Proxy, ManualUpstream) {
    let upstream = ManualUpstream::start();
    let rules = Algorithm::Concurrency.rule(1, "") + "location /probe { respond 200 }";
    (store.in_front_of(&upstream.url(), &rules), upstream)
}

fn a_slot_is_held_until_the_body_ends(store: &Store) {
    let (proxy, upstream) = one_slot(store);
    let (mut client, mut server) = in_flight(&proxy, &upstream, &get("/"));
    assert_eq!(proxy.get("/probe").status(), 429);
    server.write(UNFINISHED);
    client.read_until("first");
    assert_eq!(proxy.get("/probe").status(), 429);
    server.write("0\r\n\r\n");
    proxy.admission(&get("/probe"));
}

fn a_slot_comes_back_when_the_client_leaves_before_the_response(store: &Store) {
    let (proxy, upstream) = one_slot(store);
    let (client, _server) = in_flight(&proxy, &upstream, &get("/"));
    drop(client);
    proxy.admission(&get("/probe"));
}

fn a_slot_comes_back_when_the_client_leaves_during_the_response(store: &Store) {
    let mut holder = Holder::start(store, &Algorithm::Concurrency.rule(3, ""));
    holder.expect_room(3, &get("/"));
    holder.hang_up();
    holder.expect_room(3, &get("/"));
}

fn a_slot_comes_back_when_an_http2_stream_is_cancelled(store: &Store) {
    let (proxy, upstream) = one_slot(store);
    let mut client = Http2::connect(proxy.address());
    let stream = client.ask("GET", "/", &[]);
    let _server = upstream.accept();
    assert_eq!(proxy.get("/probe").status(), 429);
    client.cancel(stream);
    proxy.admission(&get("/probe"));
}

fn a_slot_lasts_as_long_as_a_call_that_goes_on_after_a_hang_up(store: &Store) {
    let upstream = ManualUpstream::start();
    let rules = Algorithm::Concurrency.rule(1, "")
        + "rate_limit { rate 1000/h; cost response.json.tokens }\nlocation /probe { respond 200 }";
    let proxy = store.in_front_of(&upstream.url(), &rules);
    for hangs_up_in_body in [false, true] {
        let (mut client, mut server) = in_flight(&proxy, &upstream, &get("/"));
        let head = UNFINISHED.replace("OK\r\n", "OK\r\nConnection: close\r\n");
        if hangs_up_in_body {
            server.write(&head);
            client.read_until("first");
        }
        drop(client);
        thread::sleep(Duration::from_millis(100));
        assert_eq!(proxy.get("/probe").status(), 429);
        if !hangs_up_in_body {
            server.write(&head);
            thread::sleep(Duration::from_millis(100));
            assert_eq!(proxy.get("/probe").status(), 429);
        }
        server.write("0\r\n\r\n");
        proxy.admission(&get("/probe"));
    }
}

fn a_slot_comes_back_when_the_upstream_fails(store: &Store) {
    let rules = Algorithm::Concurrency.rule(1, "");
    let dead = Port::reserve();
    let proxy = store.in_front_of(&format!("http://{dead}"), &rules);
    for _ in 0..3 {
        assert!(proxy.admission(&get("/")).status() >= 500);
    }
}

fn a_tunnel_holds_its_slot_until_it_closes(store: &Store) {
    let (proxy, upstream) = one_slot(store);
    let upgrade = get("/").header("Connection", "Upgrade").header("Upgrade", "websocket");
    let (mut client, mut server) = in_flight(&proxy, &upstream, &upgrade);
    server.write("HTTP/1.1 101 Switching\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\nhi");
    client.read_until("\r\n\r\nhi");
    assert_eq!(proxy.get("/probe").status(), 429);
    drop((client, server));
    proxy.admission(&get("/probe"));
}

fn a_refusal_for_want_of_a_slot_hints_at_a_wait_and_has_no_window(store: &Store) {
    let (proxy, upstream) = one_slot(store);
    let _held = in_flight(&proxy, &upstream, &get("/"));
    let refusal = proxy.get("/probe");
    assert!(refusal.number("retry-after") >= 1);
    assert!(refusal.json()["window_seconds"].is_null());
}

fn a_finished_request_frees_its_slot_and_keeps_its_other_charges(store: &Store) {
    let rules = Algorithm::Concurrency.rule(1, "") + &Algorithm::FixedWindow.rule(3, "");
    store.start(site(&rules)).expect_room(3, &get("/"));
}

on_every_store![
    a_slot_is_held_until_the_body_ends,
    a_slot_comes_back_when_the_client_leaves_before_the_response,
    a_slot_comes_back_when_the_client_leaves_during_the_response,
    a_slot_comes_back_when_an_http2_stream_is_cancelled,
    a_slot_lasts_as_long_as_a_call_that_goes_on_after_a_hang_up,
    a_slot_comes_back_when_the_upstream_fails,
    a_tunnel_holds_its_slot_until_it_closes,
    a_refusal_for_want_of_a_slot_hints_at_a_wait_and_has_no_window,
    a_finished_request_frees_its_slot_and_keeps_its_other_charges,
];
