//! Who may use the API and the page.

use std::net::SocketAddr;

use base64::prelude::{BASE64_STANDARD, Engine};

use super::*;

fn guarded() -> Vec<Request> {
    let actions = ["lookup", "reset", "ban", "unban"]
        .map(|action| post(&format!("/api/rules/users/{action}"), key("ann").to_string()));
    let reads = ["/", "/status.js", "/status.css", "/api/rules"].map(get);
    reads.into_iter().chain(actions).chain([post("/api/reload", "")]).collect()
}

#[track_caller]
fn assert_all(admin: SocketAddr, status: u16, change: impl Fn(Request) -> Request) {
    for request in guarded().into_iter().map(change) {
        let sent = String::from_utf8(request.bytes()).unwrap();
        assert_eq!(request.send_to(admin).status(), status, "{sent}");
    }
}

fn bearer(token: &str) -> impl Fn(Request) -> Request {
    move |request| request.header("Authorization", format!("Bearer {token}"))
}

/// A proxy whose admin listener is on every address, and the way to it over loopback.
fn exposed(config: String) -> (Tidegate, SocketAddr) {
    let proxy = Setup::run(config).args(&["--admin", "0.0.0.0:0"]).start();
    let admin = ([127, 0, 0, 1], proxy.admin().port()).into();
    (proxy, admin)
}

#[test]
fn on_loopback_a_loopback_host_needs_no_token() {
    let proxy = users("");
    for host in ["localhost", "LOCALHOST:1", "127.0.0.1:1", "[::1]:1"] {
        assert_all(proxy.admin(), 200, |request| request.host(host));
    }
}

#[test]
fn with_no_token_any_other_host_is_refused() {
    let proxy = users("");
    for host in ["a.example", "localhost.a.example", "127.0.0.1.a.example", "a@localhost", ""] {
        assert_all(proxy.admin(), 403, |request| request.host(host));
    }
}

#[test]
fn a_foreign_origin_is_refused() {
    let proxy = users("");
    for origin in ["http://a.example", "null", "http://localhost:1", "http://localhost.example"] {
        assert_all(proxy.admin(), 403, |request| request.header("Origin", origin));
    }
}

#[test]
fn a_foreign_origin_is_refused_even_with_the_token() {
    let proxy = Tidegate::start(with_token(TOKEN));
    assert_all(proxy.admin(), 403, |each| bearer(TOKEN)(each).header("Origin", "http://a.example"));
}

#[test]
fn a_refused_call_changes_nothing() {
    let proxy = users("");
    let ban = post("/api/rules/users/ban", key("ann").to_string());
    assert_error(&ban.header("Origin", "http://a.example").send_to(proxy.admin()), 403);
    assert_eq!(proxy.status(&user("ann")), 200);
}

#[test]
fn a_token_is_needed_even_on_loopback() {
    let proxy = Tidegate::start(with_token(TOKEN));
    assert_all(proxy.admin(), 401, |request| request);
}

#[test]
fn nearly_the_token_is_refused() {
    let proxy = Tidegate::start(with_token(TOKEN));
    for wrong in ["", &TOKEN[..5], &format!("{TOKEN}0"), &TOKEN.to_uppercase()] {
        assert_all(proxy.admin(), 401, bearer(wrong));
    }
}

#[test]
fn a_browser_is_asked_for_the_token_as_a_password() {
    let proxy = Tidegate::start(with_token(TOKEN));
    assert_contains(get("/").send_to(proxy.admin()).header("www-authenticate").unwrap(), "Basic");
    let basic = format!("Basic {}", BASE64_STANDARD.encode(format!("anyone:{TOKEN}")));
    assert_all(proxy.admin(), 200, |request| request.header("Authorization", &basic));
}

#[test]
fn a_reload_replaces_the_token() {
    let proxy = Tidegate::start(with_token(TOKEN));
    proxy.reload(with_token("another-token-0123456789"));
    assert_all(proxy.admin(), 401, bearer(TOKEN));
    assert_all(proxy.admin(), 200, bearer("another-token-0123456789"));
}

#[test]
fn off_loopback_with_no_token_the_api_is_off() {
    let (_proxy, admin) = exposed(rule(USERS));
    assert_all(admin, 403, |request| request);
}

#[test]
fn off_loopback_the_token_opens_it_under_any_host() {
    let (_proxy, admin) = exposed(with_token(TOKEN));
    assert_all(admin, 200, |request| bearer(TOKEN)(request).host("a.example"));
}

#[test]
fn metrics_and_health_are_always_open() {
    for (_proxy, admin) in [rule(USERS), with_token(TOKEN)].map(exposed) {
        for path in ["/metrics", "/health"] {
            assert_eq!(get(path).host("a.example").send_to(admin).status(), 200);
        }
    }
}

#[test]
fn the_page_cannot_be_framed_or_load_from_outside() {
    let proxy = users("");
    let page = get("/").send_to(proxy.admin());
    for part in ["default-src 'none'", "frame-ancestors 'none'"] {
        assert_contains(page.header("content-security-policy").unwrap(), part);
    }
}

#[test]
fn a_reload_to_admin_false_shuts_the_api() {
    let (port, site) = (Port::reserve(), Port::reserve());
    let with_admin = |admin: &str| format!("{{ admin {admin} }}\n{site} {{ respond 200 }}");
    let proxy = Setup::run(with_admin(&format!("{{ listen {port}; token {TOKEN} }}")))
        .start_as_configured();
    proxy.write("tidegate.conf", with_admin("false"));
    proxy.signal(Signal::HUP);
    proxy.log_line("reloaded");
    assert_all(port.address(), 403, |request| request.host("localhost"));
}

#[test]
fn idle_connections_make_way_for_a_health_check() {
    let proxy = users("");
    let mut idle: Vec<_> = (0..64).map(|_| Wire::connect(proxy.admin())).collect();
    assert_eq!(get("/health").send_to(proxy.admin()).status(), 200);
    assert_eq!(idle[63].send(&get("/health")).status(), 200);
}
