//! Whole configs, run as they are written.

use std::time::Instant;

use crate::support::*;

const SHIPPED: &str = include_str!("../../../config/tidegate.conf");

/// A file written for Ferron 3. It names no port and no upstream, so the flags supply them.
const FERRON: &str = "shop.example {
    rate_limit {
        rate 20
        burst 10
        key remote_address
        window 60
        deny_status 429
        bucket_ttl 600
        max_buckets 100000
    }
    location /v2 {
        rate_limit {
            rate 4
            burst 2
        }
    }
}
";

fn shop() -> (Tidegate, Upstream) {
    let upstream = Upstream::start();
    (Setup::run(FERRON).args(&["--upstream", &upstream.url()]).start(), upstream)
}

/// Asserts that a flood gets `capacity` through, and beyond that only what refills meanwhile.
#[track_caller]
fn assert_admits(path: &str, capacity: usize, per_second: f64) {
    let (proxy, _upstream) = shop();
    let start = Instant::now();
    let admitted = proxy.admitted(capacity + 20, &get(path).host("shop.example"));
    let refilled = (start.elapsed().as_secs_f64() * per_second) as usize;
    assert!(
        (capacity..=capacity + refilled).contains(&admitted),
        "{admitted}, {refilled} refilled"
    );
}

#[test]
fn ferrons_file_admits_6_at_once_under_v2() {
    assert_admits("/v2/x", 6, 4.0);
}

#[test]
fn ferrons_file_admits_30_at_once_elsewhere() {
    assert_admits("/other", 30, 20.0);
}

#[test]
fn in_ferrons_file_a_refusal_under_v2_takes_nothing_from_the_host() {
    let (proxy, _upstream) = shop();
    let admitted = proxy.admitted(40, &get("/v2/x").host("shop.example"));
    let left = 30_usize.saturating_sub(admitted);
    assert_eq!(proxy.admitted(left, &get("/").host("shop.example")), left);
}

#[test]
fn check_says_what_ferrons_file_means() {
    let tree = Setup::check(FERRON).output().exited(0).stdout;
    assert_contains(&tree, "30 at once, then 20 a second");
    assert_contains(&tree, "6 at once, then 4 a second");
}

#[test]
fn the_shipped_config_passes_check_without_warnings() {
    assert_eq!(Setup::check(SHIPPED).output().exited(0).stderr, "");
}
