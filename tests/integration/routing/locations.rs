//! Which locations a path matches, and what path the upstream sees.

use crate::support::*;

/// Asserts which targets fall under a rule in `location PATH { DIRECTIVES }`, by draining the rule
/// through the first of `inside`.
#[track_caller]
fn assert_covers(path: &str, directives: &str, inside: &[&str], outside: &[&str]) {
    let location = format!("location {path} {{\n{directives}\nrate_limit {{ rate 1/h }}\n}}");
    let proxy = Tidegate::start(site(&location));
    assert_eq!(proxy.get(inside[0]).status(), 200);
    for target in inside {
        assert_eq!(proxy.get(target).status(), 429, "{target} is inside {path}");
    }
    for target in outside {
        assert_eq!(proxy.get(target).status(), 200, "{target} is outside {path}");
    }
}

#[test]
fn a_location_is_a_prefix_on_whole_segments() {
    assert_covers("/api", "", &["/api", "/api/", "/api/x/y"], &["/apix", "/ap", "/", "/x/api"]);
}

#[test]
fn the_root_location_covers_everything() {
    assert_covers("/", "", &["/", "/x", "/x/y"], &[]);
}

#[test]
fn every_spelling_of_a_path_counts() {
    let spellings = [
        "/login",
        "/login/",
        "//login",
        "/%6cogin",
        "/%4Cogin",
        "/LOGIN",
        "/login?a=1",
        "/./login",
        "/../login",
        "/x/../login",
        "/x/%2e%2e/login",
        "/x/.%2E/login",
        "http://localhost/login",
    ];
    assert_covers("/login", "", &spellings, &["/login/..", "/x?/../login"]);
}

#[test]
fn percent_signs_are_decoded_only_once() {
    assert_covers("/login", "", &["/login"], &["/%256cogin", "/x/%252e%252e/login"]);
}

#[test]
fn a_non_ascii_location_matches_its_encoded_form() {
    assert_covers("/café", "", &["/caf%C3%A9", "/caf%c3%a9/x"], &["/cafe"]);
}

#[test]
fn a_parameter_matches_one_segment() {
    let outside = ["/users/posts", "/users/1/2/posts", "/users/1"];
    assert_covers("/users/:id/posts", "", &["/users/1/posts", "/users/b/posts/9"], &outside);
}

#[test]
fn exact_leaves_out_what_lies_below() {
    assert_covers("/x", "exact", &["/x", "/x/", "/x?y=/z"], &["/x/y"]);
}

#[test]
fn a_rule_that_matches_the_normal_path_applies() {
    let inside = ["/a/b", "/a%2Fb", "/a%2fb", "/a\\b", "/a%5Cb", "/a;v=1/b", "/a/b;jsessionid=1"];
    assert_covers("/a/b", "", &inside, &["/a%2Fbc"]);
}

#[test]
fn a_rule_that_matches_the_segments_as_sent_applies() {
    assert_covers("/files/:name/raw", "", &["/files/a/raw", "/files/a%2Fb/raw"], &[]);
}

#[test]
fn a_rule_that_matches_both_interpretations_charges_once() {
    let proxy = Tidegate::start(site("location /a { rate_limit { rate 4/h } }"));
    assert_eq!(proxy.admitted(6, &get("/a/b%2Fc")), 4);
}

#[test]
fn the_normal_path_picks_the_handler() {
    let proxy = Tidegate::start(site(
        "location /:name { exact; respond 200 as-sent }\nlocation /a/b { respond 200 normal }",
    ));
    assert_eq!(proxy.get("/a%2Fb").text(), "normal");
}

#[test]
fn a_dot_segment_that_only_the_normal_path_reveals_gets_400() {
    let upstream = Upstream::start();
    let proxy = Tidegate::in_front_of(&upstream.url(), "");
    for target in ["/x/..%2Fa", "/x%2F..%2Fa", "/x/%2e%2e%2fa", "/x/..\\a", "/x/..%5Ca", "/x/..;/a"]
    {
        assert_eq!(proxy.get(target).status(), 400, "{target}");
    }
    assert!(upstream.requests().is_empty());
}

#[test]
fn an_inner_path_continues_the_outer_one() {
    let proxy = Tidegate::start(site("location /api { location /v1 { respond 200 inner } }"));
    assert_eq!(proxy.get("/api/v1/x").text(), "inner");
    assert_eq!(proxy.get("/v1").text(), "");
}

#[test]
fn the_most_specific_location_with_a_handler_responds() {
    let proxy = Tidegate::start(
        "* {
            location /a/b { respond 200 b }
            location /a { respond 200 a }
            location /a/b/c { rate_limit { rate 9/h } }
            respond 200 host
        }",
    );
    for (target, response) in [("/", "host"), ("/a/x", "a"), ("/a/b", "b"), ("/a/b/c", "b")] {
        assert_eq!(proxy.get(target).text(), response, "{target}");
    }
}

#[test]
fn a_literal_segment_is_more_specific_than_a_parameter() {
    let proxy = Tidegate::start(site(
        "location /users/:id { respond 200 someone }\nlocation /users/me { respond 200 me }",
    ));
    assert_eq!(proxy.get("/users/me").text(), "me");
    assert_eq!(proxy.get("/users/7").text(), "someone");
}

#[test]
fn a_location_can_have_an_upstream_of_its_own() {
    let (main, api) = (Upstream::start(), Upstream::start());
    let location = format!("location /api {{ proxy {} }}", api.url());
    let proxy = Tidegate::in_front_of(&main.url(), &location);
    proxy.get("/api/x");
    proxy.get("/apix");
    assert_eq!(api.last().target(), "/api/x");
    assert_eq!(main.last().target(), "/apix");
}

#[test]
fn the_rules_of_the_host_and_of_every_matching_location_apply() {
    let proxy = Tidegate::start(site(
        "rate_limit { rate 6/h }
         location /a { rate_limit { rate 3/h } }
         location /:any/b { rate_limit { rate 1/h } }",
    ));
    assert_eq!(proxy.admitted(9, &get("/a/b")), 1);
    assert_eq!(proxy.admitted(9, &get("/a")), 2);
    assert_eq!(proxy.admitted(9, &get("/")), 3);
}

#[test]
fn the_upstream_gets_the_target_as_it_was_sent() {
    let upstream = Upstream::start();
    let proxy = Tidegate::in_front_of(&upstream.url(), "");
    for target in ["/A//b/", "/%6cogin", "/a%2Fb;v=1", "/a?x=%20&y=/../z", "/a?", "/..a/b../..."] {
        proxy.get(target);
        assert_eq!(upstream.last().target(), target);
    }
}

#[test]
fn the_upstream_gets_dot_segments_resolved() {
    let upstream = Upstream::start();
    let proxy = Tidegate::in_front_of(&upstream.url(), "");
    for (sent, seen) in [
        ("/a/../B?q=..", "/B?q=.."),
        ("/a/%2e%2E/%62", "/%62"),
        ("/a/./b", "/a/b"),
        ("/a/b/..", "/a/"),
        ("/../../a", "/a"),
        ("/..", "/"),
    ] {
        proxy.get(sent);
        assert_eq!(upstream.last().target(), seen, "{sent}");
    }
}

#[test]
fn a_parameter_may_be_all_params_before_an_encoded_slash() {
    assert_covers("/x/:lang/login", "", &["/x/en/login", "/x/;en%2Flogin"], &[]);
}

#[test]
fn a_key_that_upstreams_could_read_in_two_ways_gets_400() {
    let proxy = Tidegate::start(site(
        "location /u/:id/send { rate_limit { key param.id; rate 1/h; override vip { unlimited } } }
        location /login { rate_limit { key uri; rate 1/h } }
        location /pay/:n { rate_limit { rate 99/h; cost param.n } }",
    ));
    for (target, status) in [
        ("/u/alice/send", 200),
        ("/u/alice;1/send", 429),
        ("/u/alice%2Fsend", 429),
        ("/u/a%2Fb/send", 200),
        ("/u;%2Fother%2Fsend/alice/send", 400),
        ("/u;%2Fvip%2Fsend/alice/send", 400),
        ("/u/alice;1%2Fx/send", 400),
        ("/pay/%2F/1", 200),
        ("/login;1", 200),
        ("/login;%2F1", 400),
        ("/pay;%2F1/50", 400),
    ] {
        assert_eq!(proxy.get(target).status(), status, "{target}");
    }
}
