//! What `check` says of `redis` and `store`.

use super::*;

/// Checks these settings, in which URL stands for a port that nothing listens on.
fn check(settings: &str, hosts: &str, code: i32) -> String {
    let port = Port::reserve();
    let settings = settings.replace("URL", &format!("redis://{port}"));
    let settings = settings.replace("ADDRESS", &port.to_string());
    let setup = Setup::check(format!("{{\n{settings}\n}}\n{hosts}"));
    unwrapped(&setup.output().exited(code).stderr)
}

#[test]
fn check_needs_no_running_redis() {
    assert_eq!(check(&format!("redis URL {{ {SECRET} }}"), &per_user(1), 0), "");
}

#[test]
fn bad_options_are_errors() {
    for (settings, mention) in [
        ("redis", "redis"),
        ("redis http://ADDRESS", "redis://"),
        ("redis URL URL", "cluster"),
        ("redis URL { on_failure maybe }", "reject"),
        ("redis URL { timeout soon }", "soon"),
        ("redis URL { timeout 0 }", "timeout"),
        ("redis URL { prefx tg }", "did you mean `prefix`?"),
        ("redis URL { prefix \"a{b}\" }", "prefix"),
        ("redis URL { cluster; sentinel main }", "sentinel"),
        ("redis URL { sentinel }", "sentinel"),
        ("redis URL/3 { cluster }", "cluster"),
        ("redis rediss://ADDRESS { ca absent.pem }", "absent.pem"),
        ("redis URL { server_name a.example }", "rediss://"),
        ("redis URL { client_cert a.pem a.key }", "rediss://"),
        ("redis rediss://ADDRESS { server_name a.example:1 }", "host name"),
        ("redis rediss://ADDRESS { client_cert a.pem }", "client.key"),
        ("redis rediss://ADDRESS { client_cert absent.pem absent.key }", "absent.pem"),
        ("redis URL { name memory }", "memory"),
        ("redis URL { name a }\nredis URL { name a }", "name"),
    ] {
        assert_contains(&check(settings, &per_user(1), 1), mention);
    }
}

#[test]
fn store_redis_with_no_redis_is_an_error() {
    assert_contains(&check("", &rule("rate 1; store redis"), 1), "store redis");
}

#[test]
fn an_unknown_store_is_an_error() {
    assert_contains(&check("redis URL { name east }", &rule("rate 1; store west"), 1), "east");
}

#[test]
fn rules_of_one_name_must_agree_on_their_store() {
    let hosts = "* { respond 200
        location /a { rate_limit { name one; rate 1 } }
        location /b { rate_limit { name one; rate 1; store memory } }
    }";
    assert_contains(&check("redis URL", hosts, 1), "one");
}

#[test]
fn an_unnamed_rule_on_redis_gets_a_warning() {
    assert_contains(&check(&format!("redis URL {{ {SECRET} }}"), &rule("rate 1"), 0), "name");
}

#[test]
fn a_quota_on_redis_needs_no_state_file() {
    let hosts = site(&Algorithm::Quota.rule(5, "name month"));
    assert_lacks(&check(&format!("redis URL {{ {SECRET} }}"), &hosts, 0), "state_file");
}

#[test]
fn no_secret_gets_a_warning() {
    assert_contains(&check("redis URL", &per_user(1), 0), "secret");
}

#[test]
fn an_empty_url_means_memory_with_a_warning() {
    let settings = "redis {{env.SHARED:-}} { prefix tg; on_failure reject }";
    assert_contains(&check(settings, &per_user(2), 0), "memory");
    let proxy = Tidegate::start(format!("{{\n{settings}\n}}\n{}", per_user(2)));
    assert_eq!(proxy.admitted(3, &user("ann")), 2);
    assert_eq!(health(&proxy)["status"], "ok");
}

#[test]
fn a_stores_name_from_the_environment_is_not_suggested() {
    let config = format!(
        "{{ redis redis://a.example {{ name {{{{env.N}}}} }} }}\n{}",
        rule("rate 1; store hidden2")
    );
    assert_lacks(&Setup::check(config).env("N", "hidden1").output().exited(1).stderr, "hidden1");
}
