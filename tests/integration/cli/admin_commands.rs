//! The commands for a running proxy, `completions` and `demo --traffic`.

use crate::admin::{BROKEN, TOKEN, act, key, overview, user, users, with_token};
use crate::support::*;

/// A command line, split at spaces, for this proxy.
fn command(proxy: &Tidegate, line: &str) -> Setup {
    let words: Vec<_> = line.split(' ').collect();
    Setup::command(&words).args(&["--admin", &proxy.admin().to_string()])
}

#[track_caller]
fn run(proxy: &Tidegate, line: &str) -> String {
    command(proxy, line).output().exited(0).stdout
}

#[test]
fn status_names_the_rules_and_who_is_refused() {
    let proxy = users("reveal_keys");
    proxy.admitted(5, &user("ann"));
    let text = run(&proxy, "status");
    for part in ["2 admitted, 3 refused", "users: ", "3 refused  ann"] {
        assert_contains(&text, part);
    }
}

#[test]
fn status_keeps_a_keys_control_characters_from_the_terminal() {
    let proxy = Tidegate::start(rule("rate 1/h; key request.query.user; reveal_keys"));
    proxy.admitted(2, &get("/?user=ann%1B%5B2J%C2%9B"));
    for text in ["status", "status --json"].map(|line| run(&proxy, line)) {
        assert_contains(&text, "ann");
        assert!(!text.contains(['\u{1b}', '\u{9b}']), "{text:?}");
    }
}

#[test]
fn json_prints_the_apis_response() {
    let proxy = users("");
    let printed = command(&proxy, "lookup --json users ann").output().exited(0).json();
    assert_eq!(printed, act(&proxy, "lookup", key("ann")));
}

#[test]
fn health_needs_no_token() {
    assert_eq!(run(&Tidegate::start(with_token(TOKEN)), "health"), "ok\n");
}

#[test]
fn a_proxy_that_cannot_be_reached_is_a_failure_that_names_the_address() {
    let closed = Port::reserve();
    for name in ["health", "status", "reload"] {
        let output = Setup::command(&[name, "--admin", &closed.to_string()]).output().exited(1);
        assert_contains(&output.stderr, &closed.to_string());
    }
}

#[test]
fn the_token_comes_from_a_flag_or_the_environment() {
    let proxy = Tidegate::start(with_token(TOKEN));
    assert_contains(&command(&proxy, "status").output().exited(1).stderr, "token");
    run(&proxy, &format!("status --token {TOKEN}"));
    command(&proxy, "status").env("TIDEGATE_ADMIN_TOKEN", TOKEN).output().exited(0);
}

#[test]
fn reload_applies_the_file() {
    let proxy = users("");
    proxy.write("tidegate.conf", "* { respond 204 }");
    run(&proxy, "reload");
    assert_eq!(proxy.get("/").status(), 204);
}

#[test]
fn a_failed_reload_prints_the_errors_and_exits_1() {
    let proxy = users("");
    proxy.write("tidegate.conf", BROKEN);
    assert_contains(&command(&proxy, "reload").output().exited(1).stdout, "tidegate.conf:1");
}

#[test]
fn lookup_says_where_a_key_stands() {
    let proxy = users("");
    proxy.admitted(1, &user("ann"));
    assert_contains(&run(&proxy, "lookup users ann"), "1 of 2 remaining");
}

#[test]
fn ban_and_unban_shut_a_key_out_and_let_it_back() {
    let proxy = users("");
    assert_contains(&run(&proxy, "ban --for 3d users ann"), "banned for 3 days");
    assert_eq!(proxy.status(&user("ann")), 429);
    run(&proxy, "unban users ann");
    assert_eq!(proxy.status(&user("ann")), 200);
}

#[test]
fn reset_takes_a_hash() {
    let proxy = users("");
    proxy.admitted(2, &user("ann"));
    let hash = &act(&proxy, "lookup", key("ann"))["hash"];
    run(&proxy, &format!("reset --hash users {}", hash.as_str().unwrap()));
    assert_eq!(proxy.status(&user("ann")), 200);
}

#[test]
fn a_rule_with_no_name_goes_by_the_one_that_status_shows() {
    let proxy =
        Tidegate::start(site("location /a/b { rate_limit { rate 1/h; key remote_address uri } }"));
    let name = &command(&proxy, "status --json").output().json()["rules"][0]["name"];
    command(&proxy, "ban").args(&[name.as_str().unwrap(), "127.0.0.1", "/a/b"]).output().exited(0);
    assert_eq!(["/a/b", "/a/b/c"].map(|path| proxy.get(path).status()), [429, 200]);
}

#[test]
fn a_refused_call_prints_the_reason_and_exits_1() {
    let proxy = users("");
    assert_contains(&command(&proxy, "reset nobody ann").output().exited(1).stderr, "nobody");
}

#[test]
fn completions_know_the_commands() {
    for shell in ["bash", "zsh", "fish"] {
        let script = Setup::command(&["completions", shell]).output().exited(0).stdout;
        ["explain", "unban", "traffic"].iter().for_each(|word| assert_contains(&script, word));
    }
}

#[test]
fn the_demo_points_to_the_page() {
    let demo = Setup::command(&["demo"]).start();
    let page = format!("status page is at http://{}/", demo.admin());
    eventually("it says where", || demo.lines("stdout", 1).concat().contains(&page));
}

#[test]
fn the_demos_traffic_is_partly_refused() {
    let demo = Setup::command(&["demo", "--traffic"]).start();
    eventually("some are admitted and some refused", || {
        let requests = &overview(&demo)["requests"];
        requests["admitted"] != 0 && requests["refused"] != 0
    });
}

#[test]
fn a_command_sent_to_the_proxys_own_port_fails() {
    let proxy = Tidegate::start("* { respond 200 \"{}\" }");
    let command = Setup::command(&["ban", "--admin", &proxy.address().to_string(), "users", "ann"]);
    assert_contains(&command.output().exited(1).stderr, "is --admin right?");
}
