//! One of two nginx upstreams dies or hangs under load, and no GET fails.
//!
//! nginx sends each of these responses in one write, so none can be cut after it has begun.

use super::*;

#[derive(Clone, Copy)]
struct Protocol {
    scheme: &'static str,
    listen: &'static str,
}

const HTTP1: Protocol = Protocol { scheme: "http", listen: "" };
const HTTP2: Protocol = Protocol { scheme: "h2c", listen: "http2" };

impl Protocol {
    fn serve(self, port: &Port) -> Running {
        nginx(port, self.listen, "return 200 upstream;")
    }

    fn proxy(self, [a, b]: &[Port; 2], options: &str) -> Tidegate {
        let scheme = self.scheme;
        let host = format!("proxy {scheme}://{a} {scheme}://{b} {{ {options} }}");
        Tidegate::start(format!("{{ workers 2 }}\n* {{ {host} }}"))
    }
}

#[track_caller]
fn wait_for_traffic(upstream: &Running) {
    let before = access_log(upstream).len();
    eventually("the upstream serves requests", || access_log(upstream).len() >= before + 50);
}

#[track_caller]
fn assert_none_failed(load: Load) {
    let statuses = load.finish();
    assert!(statuses.keys().eq(&[200]), "{statuses:?}");
}

/// Each is killed just after the other is back, while the proxy may still hold that one for down.
fn restart_each_in_turn(protocol: Protocol) {
    let ports = [Port::reserve(), Port::reserve()];
    let [mut older, mut newer] = ports.each_ref().map(|port| protocol.serve(port));
    let proxy = protocol.proxy(&ports, "");
    let load = Load::start(proxy.address(), &get("/"));
    wait_for_traffic(&older);
    for port in ports.iter().cycle().take(4) {
        // Stopped first, so that it dies with requests in flight.
        older.signal(Signal::STOP);
        thread::sleep(MOMENT);
        drop(older);
        wait_for_traffic(&newer);
        (older, newer) = (newer, protocol.serve(port));
    }
    assert_none_failed(load);
}

fn hang_one(protocol: Protocol) {
    let ports = [Port::reserve(), Port::reserve()];
    let [hanging, other] = ports.each_ref().map(|port| protocol.serve(port));
    let proxy = protocol.proxy(&ports, "timeout 1s");
    let load = Load::start(proxy.address(), &get("/"));
    wait_for_traffic(&hanging);
    hanging.signal(Signal::STOP);
    thread::sleep(Duration::from_secs(2));
    // Were the hung one not left out, every other request would wait, and this would give up.
    (0..4).for_each(|_| wait_for_traffic(&other));
    hanging.signal(Signal::CONT);
    drop(other);
    wait_for_traffic(&hanging);
    assert_none_failed(load);
}

#[test]
fn killing_and_restarting_http1_upstreams_fails_no_get() {
    restart_each_in_turn(HTTP1);
}

#[test]
fn killing_and_restarting_http2_upstreams_fails_no_get() {
    restart_each_in_turn(HTTP2);
}

#[test]
fn a_hung_http1_upstream_fails_no_get() {
    hang_one(HTTP1);
}

#[test]
fn a_hung_http2_upstream_fails_no_get() {
    hang_one(HTTP2);
}
