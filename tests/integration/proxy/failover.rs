//! An upstream that takes connections, and then closes them or hangs.

use std::thread;

use super::*;

/// Reads each request and never responds, if its target starts with `prefix`.
fn hanging_at(prefix: &'static str) -> Upstream {
    Upstream::scripted(move |request| {
        if request.target().starts_with(prefix) { "" } else { OK }.into()
    })
}

/// The same, but it closes the connection.
fn closing_at(prefix: &'static str) -> Upstream {
    Upstream::scripted(move |request| {
        if request.target().starts_with(prefix) { Upstream::CLOSE } else { OK }.into()
    })
}

fn over(upstreams: &[&Upstream], options: &str) -> Tidegate {
    let urls: Vec<_> = upstreams.iter().map(|upstream| upstream.url()).collect();
    start("", &format!("proxy {} {{ {options} }}\nrate_limit {{ rate 100/h }}", urls.join(" ")))
}

#[test]
fn a_get_goes_to_another_upstream_and_the_broken_one_is_left_out() {
    for broken in [closing_at("/"), hanging_at("/"), Upstream::responding("not HTTP\r\n\r\n")] {
        let working = Upstream::start();
        let proxy = over(&[&broken, &working], "timeout 500ms");
        assert_eq!(proxy.admitted(1, &get("/")), 1);
        assert_eq!(broken.requests().len(), 1);
        proxy.expect_metric("tidegate_upstream_up", &[("upstream", &broken.url())], 0);
    }
}

#[test]
fn a_large_put_is_resent_while_little_of_it_has_come() {
    let (first, second) = (ManualUpstream::start(), Upstream::start());
    let proxy = start("", &format!("proxy {} {}", first.url(), second.url()));
    let request = Request::new("PUT", "/").body(vec![b'x'; 100_000]).bytes();
    let (start, rest) = request.split_at(200);
    let mut client = proxy.connect();
    client.write(start);
    let server = first.accept();
    thread::sleep(MOMENT);
    drop(server);
    eventually("it is sent again", || second.connections() == 1);
    client.write(rest);
    assert_eq!((client.read().status(), second.last().text().len()), (200, 100_000));
}

#[test]
fn resent_requests_are_charged_once() {
    let (broken, working) = (closing_at("/"), Upstream::start());
    let proxy = over(&[&broken, &working], "");
    assert_eq!(proxy.admitted(101, &get("/")), 100);
    assert!(broken.requests().len() <= 2, "it was not left out");
}

#[test]
fn a_post_is_not_resent_and_three_failures_leave_its_upstream_out() {
    let (broken, working) = (closing_at("/"), Upstream::start());
    let proxy = over(&[&broken, &working], "");
    let failed = (0..20).filter(|_| proxy.status(&post("/", "body")) == 502).count();
    assert_eq!((failed, broken.requests().len(), working.requests().len()), (3, 3, 17));
}

#[test]
fn a_url_that_crashes_every_server_reaches_three_and_takes_out_half_at_most() {
    let upstreams = [(); 4].map(|()| closing_at("/crash"));
    let proxy = over(&upstreams.each_ref(), "");
    assert_eq!(proxy.get("/crash").status(), 502);
    assert_eq!(upstreams.iter().map(|upstream| upstream.requests().len()).sum::<usize>(), 3);
    assert_eq!(proxy.metrics().sum("tidegate_upstream_up", &[]), 4.0);
    (0..20).for_each(|_| assert_eq!(proxy.get("/crash").status(), 502));
    assert_eq!(proxy.metrics().sum("tidegate_upstream_up", &[]), 2.0);
    assert_eq!(proxy.admitted(4, &get("/")), 4);
}

#[test]
fn a_slow_url_times_out_twice_and_takes_no_upstream_out() {
    let upstreams = [(); 3].map(|()| hanging_at("/slow"));
    let proxy = over(&upstreams.each_ref(), "timeout 300ms");
    assert_eq!(proxy.get("/slow").status(), 504);
    assert_eq!(upstreams.iter().map(|upstream| upstream.requests().len()).sum::<usize>(), 2);
    assert_eq!(health(&proxy)["status"], "ok");
}

#[test]
fn a_hung_upstream_is_left_out_though_its_clients_leave_before_the_timeout() {
    let (hung, working) = (hanging_at("/"), Upstream::start());
    let proxy = over(&[&hung, &working], "timeout 1s");
    eventually("it is left out", || {
        let mut client = proxy.connect();
        client.write(get("/").bytes());
        thread::sleep(MOMENT);
        proxy.metrics().sum("tidegate_upstream_up", &[]) == 1.0
    });
    assert_eq!(proxy.metrics().sum("tidegate_upstream_errors_total", &[]), 0.0);
}

#[test]
fn an_upstream_that_was_left_out_is_tried_again_and_comes_back() {
    let (recovering, working) = (closing_at("/first"), Upstream::start());
    let proxy = start("", &format!("proxy {} {}", recovering.url(), working.url()));
    assert_eq!(proxy.get("/first").status(), 200);
    assert_eq!(health(&proxy)["status"], "degraded");
    eventually("it is back", || {
        thread::sleep(MOMENT);
        assert_eq!(proxy.get("/").status(), 200);
        health(&proxy)["status"] == "ok"
    });
}

#[test]
fn a_stream_that_pauses_past_the_timeout_is_logged_with_the_setting() {
    let (proxy, upstream) = manual("", "timeout 200ms");
    let (mut client, mut server) = begin(&proxy, &upstream, &get("/"));
    server.write(format!("{CHUNKED}9\r\ndata: 1\n\n\r\n"));
    assert_contains(&client.read_until_closed(), "data: 1");
    let line = proxy.log_line("sent nothing for 200ms in the middle of a response");
    assert_contains(&line, "raise `timeout`");
}
