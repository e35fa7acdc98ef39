//! Full registries and reloads, on a clock that the test moves.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::reload::PAGE_FILL;
use super::{Registry, Retention};
use crate::limit::{Limit, Rate};
use crate::store::KeyHash;
use crate::time::{Micros, Moment, SECOND, SteadyTime};

fn at(seconds: u64) -> Moment {
    Moment::at(SteadyTime::new((1_800_000_000 + seconds) * SECOND.0))
}

fn key(number: usize) -> KeyHash {
    let word = |factor: u32| (number as u32).wrapping_mul(factor);
    KeyHash([number as u32, word(0x6a09_e667), word(0x9e37_79b9)])
}

pub(super) fn one_in(seconds: u64) -> Limit {
    Limit::TokenBucket { rate: Rate::new(1, seconds * SECOND).unwrap(), capacity: 10 }
}

pub(super) fn retention(limit: Limit, max_buckets: usize, evict: bool) -> Retention {
    let (ttl, spare_under) = (600 * SECOND, Some([limit.clone()].into()));
    Retention { max_buckets, evict, ttl, ttl_is_strict: false, slowest: limit, spare_under }
}

/// Takes one unit, if the key has a place.
fn take(registry: &Registry, number: usize, now: Moment) -> bool {
    let mut guard = registry.lock(key(number), now);
    let has_place = guard.reserve_place(now);
    guard.update(|bucket| registry.retention.slowest.admit(bucket, 1, now, Micros::ZERO).1.reset);
    has_place
}

fn used(registry: &Registry, number: usize) -> u64 {
    let limit = &registry.retention.slowest;
    registry.read(key(number), at(0), |bucket, _| limit.usage(bucket, at(0)).used)
}

pub(super) fn filled(retention: Retention) -> Registry {
    let registry = Registry::new(retention, None);
    assert!((0..registry.max_buckets()).all(|number| take(&registry, number, at(0))));
    registry
}

#[test]
fn a_full_registry_drops_buckets_once_they_are_idle_and_have_refilled() {
    let window = 30 * SECOND;
    for (limit, refill) in [
        (one_in(1), 5),
        (one_in(30), 30),
        (one_in(900), 900),
        (Limit::FixedWindow { limit: 5, window }, 30),
        (Limit::SlidingWindow { limit: 5, window }, 30),
    ] {
        let registry = filled(retention(limit, 2000, false));
        assert!((0..refill).all(|second| !take(&registry, 5000, at(second))), "{refill}");
        registry.sweep(at(refill + 2), &mut || {});
        assert!((5000..7000).all(|number| take(&registry, number, at(refill + 2))), "{refill}");
    }
}

#[test]
fn a_new_key_needs_no_sweep_to_replace_a_spare_bucket() {
    let registry = filled(retention(one_in(1), 100_000, false));
    assert!((100_000..195_000).all(|number| take(&registry, number, at(6))));
    assert!(registry.bucket_count() <= 100_000);
}

#[test]
fn the_sweep_finds_a_spare_bucket_in_any_page() {
    let registry = filled(retention(one_in(1), 2000, false));
    assert!((1..2000).all(|number| take(&registry, number, at(4))));
    registry.sweep(at(6), &mut || {});
    assert_eq!([5000, 5001].map(|number| take(&registry, number, at(6))), [true, false]);
}

#[test]
fn a_slot_a_slower_plan_or_a_written_ttl_keeps_a_bucket() {
    let quick = retention(one_in(1), 1, false);
    for retention in [
        retention(Limit::Concurrency { limit: 1 }, 1, false),
        Retention { spare_under: Some([one_in(1), one_in(500)].into()), ..quick.clone() },
        Retention { spare_under: None, ..quick },
    ] {
        let registry = filled(retention);
        registry.sweep(at(400), &mut || {});
        assert!(!take(&registry, 1, at(400)), "{:?}", registry.retention);
    }
}

#[test]
fn a_bucket_stays_until_its_last_reservation_is_settled() {
    let registry = filled(retention(one_in(1), 1, false));
    let (first, second) = (registry.hold(key(0)), registry.hold(key(0)));
    drop(first);
    assert!(!take(&registry, 1, at(100)));
    drop(second);
    assert!(take(&registry, 1, at(106)));
}

#[test]
fn removing_a_long_ttl_makes_the_kept_buckets_spare() {
    let unwritten = retention(one_in(1), 1, false);
    let written = Retention { ttl: 9000 * SECOND, spare_under: None, ..unwritten.clone() };
    let registry = filled(written).continued(unwritten, at(10));
    assert!(take(&registry, 1, at(16)));
}

#[test]
fn a_flood_searches_a_page_with_nothing_spare_once_in_five_seconds() {
    let registry = filled(retention(one_in(300), 300, false));
    let is_searched = |second: &u64| {
        let pages = registry.table.pages.get().unwrap();
        let is_due = registry.may_have_spare(&pages.lock(key(0)), *second * SECOND);
        assert!(!take(&registry, 5000, at(*second)));
        is_due
    };
    assert_eq!((10..20).flat_map(|second| [second; 100]).filter(is_searched).count(), 2);
}

#[test]
fn refusals_are_reported_until_there_is_room() {
    let registry = filled(retention(one_in(60), 1, false));
    assert!(!registry.refuses_new_keys(at(1)));
    assert!(!take(&registry, 1, at(1)));
    assert!(registry.refuses_new_keys(at(59)));
    registry.sweep(at(60), &mut || {});
    assert!(!registry.refuses_new_keys(at(60)));
}

#[test]
fn requests_are_decided_between_the_small_steps_of_a_reload() {
    for (max_buckets, evict) in [(200_000, false), (200_000, true), (10, false), (10, true)] {
        let old = filled(retention(one_in(3600), 20_000, evict));
        assert!((0..5).all(|number| take(&old, number * 4000, at(0))));
        let new = old.continued(retention(one_in(3600), max_buckets, evict), at(0));
        assert_eq!(new.bucket_count(), 20_000, "the reload itself evicts nothing");
        let (mut steps, mut count) = (0, 20_000_usize);
        new.sweep(at(0), &mut || {
            steps += 1;
            assert!(count.abs_diff(new.bucket_count()) < 2 * PAGE_FILL);
            assert!((0..5).all(|number| used(&new, number * 4000) == 2));
            assert_eq!(take(&new, 50_000 + steps, at(0)), evict || max_buckets > 10);
            count = new.bucket_count();
        });
        assert!(steps >= 20_000 / PAGE_FILL && new.is_fitted());
        assert_eq!(new.keys().len(), new.bucket_count());
        if evict && max_buckets == 10 {
            assert_eq!(new.bucket_count(), 10);
        } else {
            assert!((0..20_000).all(|number| used(&new, number) > 0));
        }
    }
}

#[test]
fn a_later_reload_stops_the_evictions_of_an_earlier_one() {
    let sized = |max_buckets| retention(one_in(3600), max_buckets, true);
    let small = filled(sized(5000)).continued(sized(10), at(0));
    let large = small.continued(sized(5000), at(0));
    [&small, &large].iter().for_each(|registry| registry.sweep(at(0), &mut || {}));
    assert_eq!(large.bucket_count(), 5000);
}

#[test]
fn no_charge_is_lost_while_another_thread_moves_the_pages() {
    let sized = |max_buckets| retention(one_in(3600), max_buckets, false);
    let (registry, is_done) = (filled(sized(1000)), AtomicBool::new(false));
    let mut rounds = 1;
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut view = registry.clone();
            for max_buckets in [50_000, 1000].repeat(20) {
                view = view.continued(sized(max_buckets), at(0));
                view.sweep(at(0), &mut || {});
            }
            is_done.store(true, Relaxed);
        });
        while !is_done.load(Relaxed) {
            assert!((0..1000).all(|number| take(&registry, number, at(0))));
            assert_eq!(registry.keys().len(), 1000);
            rounds += 1;
        }
    });
    assert!((0..1000).all(|number| used(&registry, number) == rounds));
}
