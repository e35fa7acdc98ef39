//! Headers and paths that the config changes on the way.

use crate::support::proxying::start;
use crate::support::*;

/// The request as the upstream gets it, and the response as the client does.
fn through(location: &str, options: &str, request: &Request) -> (Message, Message) {
    let upstream = Upstream::responding(
        "HTTP/1.1 200 OK\r\nServer: secret\r\nX-Env: a\r\nX-Env: b\r\nContent-Length: 0\r\n\r\n",
    );
    let proxy =
        start("", &format!("location {location} {{ proxy {} {{\n{options}\n}} }}", upstream.url()));
    let response = proxy.send(request);
    (upstream.last(), response)
}

#[track_caller]
fn assert_stripped(location: &str, cases: &[(&str, &str)]) {
    for (sent, arrived) in cases {
        assert_eq!(through(location, "strip_prefix", &get(sent)).0.target(), *arrived, "{sent}");
    }
}

#[test]
fn request_header_replaces_every_value_of_the_clients() {
    let request = get("/").header("X-Env", "a").header("X-Env", "b");
    assert_eq!(through("/", "request_header X-Env prod", &request).0.all("x-env"), ["prod"]);
}

#[test]
fn response_header_replaces_every_value_of_the_upstreams() {
    assert_eq!(through("/", "response_header X-Env prod", &get("/")).1.all("x-env"), ["prod"]);
}

#[test]
fn a_minus_removes_a_header() {
    let options = "request_header -Cookie\nresponse_header -Server";
    let (request, response) = through("/", options, &get("/").header("Cookie", "a=1"));
    assert_eq!((request.header("cookie"), response.header("server")), (None, None));
}

#[test]
fn request_header_host_changes_host_and_not_x_forwarded_host() {
    let (request, _) = through("/", "request_header Host inner.example", &get("/"));
    assert_eq!(request.header("host"), Some("inner.example"));
    assert_eq!(request.header("x-forwarded-host"), Some("localhost"));
}

#[test]
fn request_header_overrules_our_forwarding_headers() {
    let (request, _) = through("/", "request_header X-Forwarded-Proto https", &get("/"));
    assert_eq!(request.header("x-forwarded-proto"), Some("https"));
}

#[test]
fn values_may_hold_variables() {
    let options = "request_header X-Who \"{{remote_address}} at {{request.host}}\"\nresponse_header X-Who {{remote_address}}";
    let (request, response) = through("/", options, &get("/").from("127.0.0.2"));
    assert_eq!(request.header("x-who"), Some("127.0.0.2 at localhost"));
    assert_eq!(response.header("x-who"), Some("127.0.0.2"));
}

#[test]
fn a_line_end_in_a_variable_adds_no_header() {
    let upstream = Upstream::start();
    let options = "request_header X-Q {{request.query.q}}; response_header X-Q {{request.query.q}}";
    let response = start("", &format!("proxy {} {{ {options} }}", upstream.url()))
        .get("/?q=a%0d%0aX-Extra:%201");
    assert!(
        upstream
            .requests()
            .iter()
            .chain([&response])
            .all(|message| message.header("x-extra").is_none())
    );
}

#[test]
fn connection_cannot_remove_a_header_that_the_config_sets() {
    let (request, _) =
        through("/", "request_header X-Env prod", &get("/").header("Connection", "X-Env"));
    assert_eq!(request.header("x-env"), Some("prod"));
}

#[test]
fn rules_read_a_header_before_it_is_rewritten() {
    let upstream = Upstream::start();
    let proxy = start(
        "",
        &format!(
            "proxy {} {{ request_header X-Key same }}\nrate_limit {{ rate 1/h; key request.header.X-Key }}",
            upstream.url()
        ),
    );
    assert_eq!(
        ["a", "b", "a"].map(|key| proxy.status(&get("/").header("X-Key", key))),
        [200, 200, 429]
    );
}

#[test]
fn strip_prefix_leaves_the_rest_as_it_was_sent() {
    assert_stripped("/api", &[("/api/A%20b/?c=/api", "/A%20b/?c=/api"), ("/api/api", "/api")]);
}

#[test]
fn strip_prefix_leaves_at_least_a_slash() {
    assert_stripped("/api", &[("/api", "/"), ("/api/", "/"), ("/api?a", "/?a")]);
}

#[test]
fn strip_prefix_strips_every_spelling_that_matched() {
    assert_stripped(
        "/api",
        &[("/API/x", "/x"), ("//%61pi/x", "/x"), ("/y/../api/x", "/x"), ("/api;v=1/x", "/x")],
    );
}

#[test]
fn strip_prefix_strips_a_parameter() {
    assert_stripped("/users/:id", &[("/users/42/posts", "/posts")]);
}

#[test]
fn strip_prefix_makes_no_path_that_the_rules_have_not_read() {
    assert_stripped("/api", &[("/api%2Fa/b", "/a/b"), ("/api/a%2Fb/c", "/a%2Fb/c")]);
    let upstream = Upstream::start();
    let proxy =
        start("", &format!("location /api {{ proxy {} {{ strip_prefix }} }}", upstream.url()));
    assert_eq!(proxy.get("/api%2Fa%2Fb/c").status(), 400);
}
