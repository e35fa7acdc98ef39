//! The command line: `demo`, `run` and `check`.

use std::process::Command;

use serde_json::json;

use crate::support::*;

fn with_flags(upstream: &Upstream, flags: &[&str]) -> Tidegate {
    Setup::command(&["run", "--upstream", &upstream.url()]).args(flags).start()
}

#[test]
fn help_lists_the_commands() {
    let help = Setup::command(&["--help"]).output().exited(0).stdout;
    for command in ["demo", "run", "check"] {
        assert_contains(&help, command);
    }
}

#[test]
fn the_demo_serves_and_then_refuses_with_no_file() {
    let demo = Setup::command(&["demo"]).start();
    assert_eq!(demo.get("/").status(), 200);
    eventually("the demo refuses", || demo.admitted(10, &get("/")) < 10);
    assert!(demo.metrics().sum("ferron_ratelimit_rejected", &[]) > 0.0);
}

#[test]
fn the_demo_prints_what_to_try_at_its_real_address() {
    let demo = Setup::command(&["demo"]).start();
    let address = demo.address().to_string();
    let output = demo.stop();
    let printed = output.stdout + &output.stderr;
    assert!(
        printed.lines().any(|line| line.contains("curl") && line.contains(&address)),
        "{printed}"
    );
}

#[test]
fn flags_alone_make_a_limiting_proxy() {
    let upstream = Upstream::start();
    let proxy = with_flags(&upstream, &["--rate", "2/h", "--burst", "3"]);
    assert_eq!(proxy.admitted(8, &get("/").host("any.example")), 5);
    assert_eq!(upstream.requests().len(), 5);
}

#[test]
fn the_key_flag_chooses_who_is_counted() {
    let upstream = Upstream::start();
    let proxy = with_flags(&upstream, &["--rate", "1/h", "--key", "request.header.X-User"]);
    assert_eq!(proxy.admitted(2, &get("/").header("X-User", "a")), 1);
    assert_eq!(proxy.admitted(2, &get("/").header("X-User", "b")), 1);
}

#[test]
fn a_bad_rate_flag_is_refused_with_its_value() {
    let dead = Port::reserve();
    let args = ["run", "--upstream", &format!("http://{dead}"), "--rate", "plenty"];
    let output = Setup::command(&args).on_free_ports().output();
    assert!(matches!(output.code, Some(1 | 2)), "{output:?}");
    assert_contains(&output.stderr, "plenty");
}

#[test]
fn run_may_be_left_out() {
    let proxy = Setup::command(&["--config", "a.conf"]).file("a.conf", site("")).start();
    assert_eq!(proxy.get("/").status(), 200);
}

#[test]
fn the_upstream_flag_serves_only_hosts_with_no_proxy() {
    let (own, flagged) = (Upstream::start(), Upstream::start());
    let proxy = Setup::run(format!("a.example {{ proxy {} }}\nb.example {{ }}", own.url()))
        .args(&["--upstream", &flagged.url()])
        .start();
    proxy.send(&get("/a").host("a.example"));
    proxy.send(&get("/b").host("b.example"));
    assert_eq!((own.last().target(), flagged.last().target()), ("/a", "/b"));
}

#[test]
fn start_up_prints_every_listener() {
    let (first, second) = (Port::reserve(), Port::reserve());
    let logs = Tidegate::start(format!("{first}, {second} {{ respond 200 }}")).logs();
    assert_contains(&logs, &format!("listening on http://{first}\n"));
    assert_contains(&logs, &format!("listening on http://{second}\n"));
}

#[test]
fn a_second_instance_on_a_port_fails_with_one_line_and_the_fix() {
    let first = Tidegate::start(site(""));
    for (flag, address) in [("--listen", first.address()), ("--admin", first.admin())] {
        let address = address.to_string();
        let second = Setup::run(site("")).args(&[flag, &address]).on_free_ports();
        let error = second.output().exited(1).stderr;
        assert_eq!(error.lines().count(), 1, "{error}");
        for part in [address.as_str(), "in use", flag] {
            assert_contains(&error, part);
        }
    }
}

#[test]
fn a_restart_can_take_the_same_port_at_once() {
    let port = Port::reserve();
    for _ in 0..2 {
        let proxy = Tidegate::start(format!("{port} {{ respond 200 }}"));
        let mut client = proxy.connect();
        client.send(&get("/").header("Connection", "close"));
        client.read_until_closed();
        drop(client);
        proxy.stop();
    }
}

#[test]
fn curl_is_served_and_then_refused() {
    let upstream = Upstream::start();
    let proxy = with_flags(&upstream, &["--rate", "1/h"]);
    let url = format!("http://{}/", proxy.address());
    let output = Command::new("curl")
        .args(["-q", "--silent", "--noproxy", "*", "--max-time", "20"])
        .args(["--write-out", " %{http_code}\n", &url, &url])
        .output()
        .unwrap();
    let printed = String::from_utf8(output.stdout).unwrap();
    assert!(printed.starts_with("upstream 200\n") && printed.ends_with(" 429\n"), "{printed}");
}

#[test]
fn check_prints_the_tree_in_plain_words() {
    let config = "shop.example {
        respond 200
        rate_limit { rate 40; burst 20 }
        location /login { rate_limit { rate 5/min } }
    }";
    let output = Setup::check(config).output().exited(0);
    for part in
        ["shop.example", "60 at once, then 40 a second, per address", "/login", "5 a minute"]
    {
        assert_contains(&output.stdout, part);
    }
    assert_eq!(output.stderr, "");
}

#[test]
fn check_opens_no_port() {
    let port = Port::reserve();
    let _holder = ManualUpstream::on(port.address());
    Setup::check(format!("{port} {{ respond 200 }}")).output().exited(0);
}

#[test]
fn check_warns_of_a_host_with_no_handler() {
    let output = Setup::check("a.example { rate_limit { rate 1 } }").output().exited(0);
    assert_contains(&output.stderr, "404");
}

#[test]
fn check_warns_of_a_bucket_ttl_shorter_than_the_refill() {
    let output = Setup::check(rule("rate 1/h; bucket_ttl 10m")).output().exited(0);
    assert_contains(&output.stderr, "bucket_ttl");
}

#[test]
fn the_default_bucket_ttl_needs_no_warning() {
    assert_eq!(Setup::check(rule("rate 1/day")).output().exited(0).stderr, "");
}

#[test]
fn check_json_reports_a_good_config() {
    let report = Setup::check(rule("rate 1/h; bucket_ttl 1")).args(&["--json"]).output();
    let report = report.exited(0).json();
    assert_eq!((&report["ok"], &report["errors"]), (&json!(true), &json!([])));
    assert_eq!(report["warnings"].as_array().unwrap().len(), 1);
    assert_eq!(report["hosts"].as_array().unwrap().len(), 1);
}

#[test]
fn check_json_reports_each_error() {
    let report = Setup::check(rule("rate 1; brust 1; deny_status 200")).args(&["--json"]).output();
    let report = report.exited(1).json();
    assert_eq!(report["ok"], false);
    assert_eq!(report["errors"].as_array().unwrap().len(), 2, "{report}");
}
