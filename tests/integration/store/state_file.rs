//! Quotas and bans on disk. Every run has a fixed date, so no month ends during a test.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::thread;
use std::time::{Duration, Instant};

use redb::{Database, TableDefinition};
use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};

use crate::support::*;

const NOON: &str = "2030-01-10 12:00:00";
const HOUR: u64 = 3600;

/// tests/fixtures/README.md says how the fixture was made from it.
const CONFIG: &str = include_str!("../../fixtures/state-v1.conf");

fn setup(state: &State, time: &str) -> Setup {
    at(time, state.given_to(Setup::run(CONFIG)))
}

fn ask(path: &str, user: &str) -> Request {
    get(path).header("X-User", user)
}

/// What a user has left of /large, after this request.
fn left(proxy: &Tidegate, user: &str) -> u64 {
    proxy.send(&ask("/large", user)).number("x-ratelimit-remaining")
}

/// The file of a run in which ann spent her quota.
fn used() -> State {
    let state = State::new();
    let proxy = setup(&state, NOON).start();
    assert_eq!(proxy.admitted(6, &ask("/quota", "ann")), 5);
    proxy.stop();
    state
}

fn kill(proxy: Tidegate) {
    proxy.signal(Signal::KILL);
    assert_eq!(proxy.wait().code, None);
}

#[track_caller]
fn assert_refused_untouched(state: &State, cause: &str) {
    let before = state.bytes();
    let errors = setup(state, NOON).on_free_ports().output().exited(1).stderr;
    assert_contains(&errors, "limits.state");
    assert_contains(&unwrapped(&errors), cause);
    assert_lacks(&errors, "panicked");
    assert!(state.bytes() == before, "the file was changed");
}

fn put(state: &State, table: &str, key: &str, value: &[u8]) {
    let database = Database::create(state.path()).unwrap();
    let write = database.begin_write().unwrap();
    let table = TableDefinition::<&str, &[u8]>::new(table);
    write.open_table(table).unwrap().insert(key, value).unwrap();
    write.commit().unwrap();
}

/// Makes this process's writes fail beyond `bytes` into any file.
fn limit_file_size(proxy: &Tidegate, bytes: Option<u64>) {
    let pid = Pid::from_raw(proxy.proc("stat").split(' ').next().unwrap().parse().unwrap());
    let usual = getrlimit(Resource::Fsize);
    prlimit(pid, Resource::Fsize, Rlimit { current: bytes.or(usual.current), ..usual }).unwrap();
}

/// A proxy that has failed to write that ann used 2. Its log fits under the limit; its rows do not.
fn unable_to_write(state: &State) -> Tidegate {
    let proxy = setup(state, NOON).start();
    limit_file_size(&proxy, Some(4096));
    assert_eq!(proxy.admitted(2, &ask("/quota", "ann")), 2);
    proxy.log_line("cannot write the state file");
    proxy
}

#[test]
fn a_quota_outlives_a_clean_stop() {
    let state = State::new();
    for expected in [2, 2, 1, 0] {
        let proxy = setup(&state, NOON).start();
        assert_eq!(proxy.admitted(2, &ask("/quota", "ann")), expected);
        proxy.stop();
    }
}

#[test]
fn a_ban_outlives_a_clean_stop_and_runs_on_meanwhile() {
    let state = State::new();
    let proxy = setup(&state, NOON).start();
    assert_eq!(proxy.admitted(2, &ask("/ban", "ann")), 1);
    proxy.stop();

    let proxy = setup(&state, "2030-01-10 13:00:00").start();
    let wait = proxy.send(&ask("/ban", "ann")).number("retry-after");
    assert!(wait.abs_diff(9 * HOUR) < 60, "{wait}");
    assert_eq!(proxy.status(&ask("/ban", "bob")), 200);
    proxy.stop();

    assert_eq!(setup(&state, "2030-01-10 22:05:00").start().status(&ask("/ban", "ann")), 200);
}

#[test]
fn a_monthly_quota_spent_on_1_january_is_refused_on_the_31st_and_admitted_on_1_february() {
    let state = State::new();
    let proxy = setup(&state, "2030-01-01 00:00:00").start();
    assert_eq!(proxy.admitted(6, &ask("/quota", "ann")), 5);
    proxy.stop();

    let proxy = setup(&state, "2030-01-31 23:00:00").start();
    assert_waits(&proxy.send(&ask("/quota", "ann")), HOUR);
    proxy.stop();

    assert_eq!(setup(&state, "2030-02-01 00:00:00").start().admitted(6, &ask("/quota", "ann")), 5);
}

#[test]
fn what_is_used_before_and_after_a_reload_is_kept() {
    let state = State::new();
    let proxy = setup(&state, NOON).start();
    assert_eq!(proxy.admitted(2, &ask("/quota", "ann")), 2);
    proxy.reload(CONFIG);
    assert_eq!(proxy.admitted(2, &ask("/quota", "ann")), 2);
    proxy.stop();
    assert_eq!(setup(&state, NOON).start().admitted(3, &ask("/quota", "ann")), 1);
}

#[test]
fn a_limit_raised_between_runs_keeps_what_was_used() {
    let state = used();
    let raised = Setup::run(CONFIG.replace("limit 5", "limit 8"));
    assert_eq!(at(NOON, state.given_to(raised)).start().admitted(9, &ask("/quota", "ann")), 3);
}

#[test]
fn a_kill_during_writes_loses_at_most_the_last_second() {
    let state = State::new();
    let mut proxy = setup(&state, NOON).start();
    for milliseconds in [1210, 1320, 1500] {
        let mut responses = Vec::new();
        let end = Instant::now() + Duration::from_millis(milliseconds);
        while Instant::now() < end {
            responses.push((left(&proxy, "ann"), Instant::now()));
            left(&proxy, &format!("user-{}", responses.len()));
            thread::sleep(Duration::from_millis(2));
        }
        kill(proxy);

        proxy = setup(&state, NOON).start();
        let restored = left(&proxy, "ann") + 1;
        assert!(restored >= responses.last().unwrap().0, "more was charged than was used");
        let mut lost = responses.iter().filter(|(left, _)| *left < restored);
        let span = lost.next().map_or(Duration::ZERO, |(_, time)| end.duration_since(*time));
        assert!(span <= Duration::from_secs(1), "the last {span:?} were lost");
    }
}

#[test]
fn a_kill_right_after_the_first_start_leaves_a_file_that_opens() {
    let state = State::new();
    kill(setup(&state, NOON).start());
    assert_eq!(setup(&state, NOON).start().admitted(6, &ask("/quota", "ann")), 5);
}

#[test]
fn a_file_with_one_bit_of_a_row_changed_is_refused_untouched() {
    let state = State::new();
    let proxy = setup(&state, NOON).start();
    assert_eq!(proxy.status(&ask("/large", "ann").header("X-Cost", "654321")), 200);
    proxy.stop();

    let (mut bytes, count) = (state.bytes(), 654_321_u64.to_le_bytes());
    while let Some(place) = bytes.windows(8).position(|window| window == count) {
        bytes[place] ^= 1;
    }
    assert!(bytes != state.bytes(), "the row was not found");
    fs::write(state.path(), bytes).unwrap();
    assert_refused_untouched(&state, "damaged");
}

#[test]
fn a_file_overwritten_behind_its_header_is_refused_untouched() {
    let state = used();
    let mut bytes = state.bytes();
    for filler in [0, 0xa5] {
        bytes[4096..].fill(filler);
        fs::write(state.path(), &bytes).unwrap();
        assert_refused_untouched(&state, "damaged");
    }
}

#[test]
fn a_truncated_file_is_refused_untouched() {
    let state = used();
    let bytes = state.bytes();
    for length in [bytes.len() - 1, bytes.len() / 2, 4096, 100, 1] {
        fs::write(state.path(), &bytes[..length]).unwrap();
        assert_refused_untouched(&state, "damaged");
    }
}

#[test]
fn a_file_of_another_kind_is_refused_untouched() {
    let state = State::new();
    fs::write(state.path(), "key,name,tier\n".repeat(1000)).unwrap();
    assert_refused_untouched(&state, "no state file");
}

#[test]
fn another_programs_database_is_refused_untouched() {
    let state = State::new();
    put(&state, "orders", "first", b"tea");
    assert_refused_untouched(&state, "other program");
}

#[test]
fn a_newer_file_is_refused_untouched() {
    let state = used();
    put(&state, "meta", "version", &2_u64.to_be_bytes());
    assert_refused_untouched(&state, "newer");
}

#[test]
fn a_missing_directory_stops_the_start() {
    let setup = Setup::run(CONFIG).env("STATE_FILE", "absent/limits.state");
    assert_contains(&setup.on_free_ports().output().exited(1).stderr, "absent/limits.state");
}

#[test]
fn a_second_instance_is_refused_and_the_first_goes_on() {
    let state = State::new();
    let first = setup(&state, NOON).start();
    let errors = setup(&state, NOON).on_free_ports().output().exited(1).stderr;
    assert_contains(&unwrapped(&errors), "in use");
    assert_eq!(first.admitted(2, &ask("/quota", "ann")), 2);
    first.stop();
    assert_eq!(setup(&state, NOON).start().admitted(5, &ask("/quota", "ann")), 3);
}

#[test]
fn check_neither_makes_the_file_nor_minds_that_it_is_in_use() {
    let state = State::new();
    state.given_to(Setup::check(CONFIG)).output().exited(0);
    assert!(!fs::exists(state.path()).unwrap());
    let _proxy = setup(&state, NOON).start();
    state.given_to(Setup::check(CONFIG)).output().exited(0);
}

#[test]
fn failing_writes_show_as_degraded_while_limits_still_hold() {
    let state = State::new();
    let proxy = unable_to_write(&state);
    let health = health(&proxy);
    assert_eq!(health["status"], "degraded");
    assert_contains(&health["reasons"].to_string(), "state");
    assert!(proxy.metrics().sum("tidegate_store_errors_total", &[]) > 0.0);
    assert_eq!(proxy.admitted(5, &ask("/quota", "ann")), 3);
}

#[test]
fn what_could_not_be_written_is_written_once_there_is_room() {
    let state = State::new();
    let proxy = unable_to_write(&state);
    limit_file_size(&proxy, None);
    eventually("it is well again", || health(&proxy)["status"] == "ok");
    kill(proxy);
    assert_eq!(setup(&state, NOON).start().admitted(5, &ask("/quota", "ann")), 3);
}

#[test]
fn a_stop_while_writes_fail_keeps_what_was_written_before() {
    let state = used();
    let proxy = setup(&state, NOON).start();
    limit_file_size(&proxy, Some(4096));
    assert_eq!(proxy.status(&ask("/quota", "bob")), 200);
    proxy.signal(Signal::TERM);
    assert_contains(&proxy.wait().stderr, "cannot write the state file");
    assert_eq!(setup(&state, NOON).start().status(&ask("/quota", "ann")), 429);
}

#[test]
fn the_file_has_no_raw_key_and_is_its_owners_alone() {
    let (state, user) = (State::new(), "a-telltale-key");
    let proxy = setup(&state, NOON).start();
    assert_eq!(["/quota", "/ban"].map(|path| proxy.admitted(2, &ask(path, user))), [2, 1]);
    proxy.stop();
    assert!(!state.bytes().windows(8).any(|window| window == b"telltale"));
    assert_eq!(fs::metadata(state.path()).unwrap().permissions().mode() & 0o077, 0);
}

#[test]
fn a_version_1_file_opens_whole() {
    let state = State::new();
    fs::copy(in_repository("tests/fixtures/state-v1.gz"), state.path() + ".gz").unwrap();
    Tool::new("gzip -d limits.state.gz").in_directory(state.0.path()).stdout();

    let proxy = setup(&state, "2030-01-10 13:00:00").start();
    let admitted = ["ann", "bob", "eve"].map(|user| proxy.admitted(6, &ask("/quota", user)));
    assert_eq!(admitted, [0, 3, 5]);
    for number in 1..=200 {
        assert_eq!(left(&proxy, &format!("user-{number}")), 1_000_000 - number - 1);
    }
    assert_eq!(proxy.admitted(3, &get("/address")), 1);
    assert_eq!(proxy.admitted(3, &ask("/joined", "ann")), 1);
    let wait = proxy.send(&ask("/ban", "ann")).number("retry-after");
    assert!(wait.abs_diff(9 * HOUR) < 60, "{wait}");
}
