//! Passwords, users and databases.

use super::*;

const PASSWORD: &str = "hunter2-hunter2";

#[test]
fn a_password_comes_from_the_url_or_the_block() {
    let redis = Redis::with("requirepass p@ss/word");
    expect_sharing(&[
        instance(&format!("redis://:p%40ss%2Fword@{}", redis.port), LONG_TIMEOUT, &per_user(3)),
        instance(&redis.url(), "password p@ss/word; timeout 5s", &per_user(3)),
    ]);
}

#[test]
fn an_acl_user_needs_only_its_prefix_and_no_dangerous_command() {
    let redis =
        Redis::with(&format!("user default off\nuser gate on >{PASSWORD} ~tg:* +@all -@dangerous"));
    let options = format!("prefix tg; {LONG_TIMEOUT}");
    let named = format!("{options}; username gate; password {PASSWORD}");
    expect_sharing(&[
        instance(&format!("redis://gate:{PASSWORD}@{}", redis.port), &options, &per_user(3)),
        instance(&redis.url(), &named, &per_user(3)),
    ]);
}

#[test]
fn a_database_number_keeps_keys_in_that_database() {
    let redis = Redis::start();
    expect_sharing(&pair(&format!("{}/3", redis.url()), LONG_TIMEOUT, &per_user(3)));
    assert!(redis.info("db3").is_some());
    assert_eq!(redis.info("db0"), None);
}

#[test]
fn a_wrong_password_is_an_outage_that_shows_no_password() {
    let redis = Redis::with("requirepass another");
    let in_url = format!("redis://default:{PASSWORD}@{}", redis.port);
    for (url, options) in [(in_url, String::new()), (redis.url(), format!("password {PASSWORD}"))] {
        let config = config(&url, &format!("{SECRET}; {options}"), &per_user(2));
        let proxy = Setup::run(config).env("RUST_LOG", "trace").start();
        assert_eq!(proxy.admitted(3, &user("ann")), 2);
        expect_down(&proxy);
        let shown = health(&proxy).to_string() + &proxy.metrics().text + &proxy.stop().stderr;
        assert_lacks(&shown, PASSWORD);
        assert_lacks(&shown, "known-to-every-instance");
    }
}

#[test]
fn check_shows_no_password_from_the_environment() {
    let port = Port::reserve();
    let config = config("{{env.REDIS_URL}}", SECRET, &per_user(2));
    for (scheme, path, code) in [("redis", "", 0), ("redis", "/nine", 1), ("http", "", 1)] {
        let url = format!("{scheme}://gate:{PASSWORD}@{port}{path}");
        let output = Setup::check(&config).env("REDIS_URL", &url).output().exited(code);
        assert_lacks(&(output.stdout + &output.stderr), PASSWORD);
    }
}

#[test]
fn a_reload_can_move_to_another_redis() {
    let (old, new) = (Redis::start(), Redis::start());
    let proxy = instance(&old.url(), LONG_TIMEOUT, &per_user(1000));
    proxy.reload(config(&new.url(), &format!("{SECRET}; {LONG_TIMEOUT}"), &per_user(1000)));
    assert_eq!(proxy.status(&user("ann")), 200);
    assert_eq!((old.bucket_keys().len(), new.bucket_keys().len()), (0, 1));
    eventually("the old one is let go", || old.info("connected_clients").unwrap() == "1");
}

#[test]
fn a_warning_shows_no_password_that_the_config_spells_out() {
    let port = Port::reserve();
    // It has no secret, so the warning is about this very line.
    let config = config(&format!("redis://gate:{PASSWORD}@{port}"), "", &per_user(2));
    assert_lacks(&Tidegate::start(config).stop().stderr, PASSWORD);
}

#[test]
fn the_manuals_acl_serves_every_algorithm_in_any_database() {
    let manual = include_str!("../../../../docs/redis.md");
    let (_, rights) = manual.split_once("ACL SETUSER tidegate on >PASSWORD").unwrap();
    let rights = unwrapped(rights.split("```").next().unwrap());
    let redis = Redis::with(&format!("user default off\nuser gate on >{PASSWORD} {rights}"));
    let url = format!("redis://gate:{PASSWORD}@{}/1", redis.port);
    let algorithms = Algorithm::TIMED.into_iter().chain([Algorithm::Concurrency]);
    let rules: String = algorithms.map(|it| it.rule(3, &format!("name {}", it.name()))).collect();
    let proxy = Tidegate::start(config(&url, "timeout 5s; on_failure reject", &site(&rules)));
    expect_up(&proxy);
    assert_eq!([(); 4].map(|()| proxy.get("/").status()), [200, 200, 200, 429]);
    assert_lacks(&proxy.stop().stderr, "Redis failed");
}
