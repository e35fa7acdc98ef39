//! Which host serves a request, and on which listener.

use crate::support::*;

const SITES: &str = "
* { respond 200 any }
*.a.example { respond 200 wildcard }
*.deep.a.example { respond 200 longer }
www.a.example { respond 200 exact }
";

fn body_for(proxy: &Tidegate, host: &str) -> String {
    proxy.send(&get("/").host(host)).text().into()
}

#[test]
fn the_exact_name_wins_then_the_longest_wildcard_then_the_star() {
    let proxy = Tidegate::start(SITES);
    assert_eq!(body_for(&proxy, "www.a.example"), "exact");
    assert_eq!(body_for(&proxy, "x.deep.a.example"), "longer");
    assert_eq!(body_for(&proxy, "x.a.example"), "wildcard");
    assert_eq!(body_for(&proxy, "b.example"), "any");
}

#[test]
fn a_wildcard_needs_a_whole_label_before_its_suffix() {
    let proxy = Tidegate::start(SITES);
    assert_eq!(body_for(&proxy, "a.example"), "any");
    assert_eq!(body_for(&proxy, "xa.example"), "any");
}

#[test]
fn letter_case_a_trailing_dot_and_the_port_in_host_do_not_count() {
    let proxy = Tidegate::start(SITES);
    for host in ["WWW.A.Example", "www.a.example.", "www.a.example:1", "WWW.a.example.:443"] {
        assert_eq!(body_for(&proxy, host), "exact", "{host}");
    }
    assert_eq!(body_for(&proxy, "X.A.EXAMPLE.:1"), "wildcard");
}

#[test]
fn letter_case_in_a_selector_does_not_count() {
    let proxy = Tidegate::start("Shop.Example { respond 200 shop }");
    assert_eq!(body_for(&proxy, "shop.example"), "shop");
}

#[test]
fn an_unknown_host_gets_404() {
    let proxy = Tidegate::start("a.example { respond 200 }");
    assert_eq!(proxy.status(&get("/").host("b.example")), 404);
}

#[test]
fn an_absolute_target_names_the_host() {
    let proxy = Tidegate::start(SITES);
    assert_eq!(proxy.send(&get("http://www.a.example/").host("b.example")).text(), "exact");
}

#[test]
fn selectors_of_one_block_share_its_buckets() {
    let proxy = Tidegate::start("a.example, b.example { respond 200; rate_limit { rate 3/h } }");
    assert_eq!(proxy.admitted(2, &get("/").host("a.example")), 2);
    assert_eq!(proxy.admitted(2, &get("/").host("b.example")), 1);
}

#[test]
fn separate_hosts_have_separate_buckets() {
    let proxy = Tidegate::start(
        "a.example { respond 200; rate_limit { rate 1/h } }
         b.example { respond 200; rate_limit { rate 1/h } }",
    );
    assert_eq!(proxy.admitted(2, &get("/").host("a.example")), 1);
    assert_eq!(proxy.admitted(2, &get("/").host("b.example")), 1);
}

#[test]
fn an_address_selector_matches_any_name() {
    let port = Port::reserve();
    let _proxy = Tidegate::start(format!("{port} {{ respond 200 here }}"));
    assert_eq!(get("/").host("anything.example").send_to(port.address()).text(), "here");
}

#[test]
fn a_host_is_served_only_on_the_port_that_it_names() {
    let (first, second) = (Port::reserve(), Port::reserve());
    let _proxy = Tidegate::start(format!(
        "{{ listen {} }}\na.example:{} {{ respond 200 a }}\n*:{} {{ respond 200 other }}",
        Port::IP,
        first.number(),
        second.number(),
    ));
    assert_eq!(get("/").host("a.example").send_to(first.address()).text(), "a");
    assert_eq!(get("/").host("b.example").send_to(first.address()).status(), 404);
    assert_eq!(get("/").host("a.example").send_to(second.address()).text(), "other");
}

#[test]
fn a_host_that_names_no_port_takes_default_http_port() {
    let port = Port::reserve();
    let settings = format!("listen {}; default_http_port {}", Port::IP, port.number());
    let _proxy = Setup::run(format!("settings {{ {settings}; admin false }}\n{}", site("")))
        .start_as_configured();
    assert_eq!(get("/").send_to(port.address()).status(), 200);
}

#[test]
fn respond_gives_its_status_and_body() {
    let response = Tidegate::start(r#"* { respond 418 "short and stout" }"#).get("/");
    assert_eq!((response.status(), response.text()), (418, "short and stout"));
}

#[test]
fn respond_sends_no_body_in_response_to_head() {
    let proxy = Tidegate::start("* { respond 200 hello }");
    let mut client = proxy.connect();
    client.write(Request::new("HEAD", "/").header("Connection", "close").bytes());
    assert_eq!(client.read_head().status(), 200);
    assert_eq!(client.read_until_closed(), "");
}

#[test]
fn an_admitted_request_with_no_handler_gets_404() {
    let proxy = Tidegate::start("* { rate_limit { rate 1/h } }");
    assert_eq!(proxy.get("/").status(), 404);
    assert_eq!(proxy.get("/").status(), 429);
}
