//! The promises that every algorithm keeps, and what sets the windows and quotas apart.

use std::time::Instant;

use jiff::civil::Date;
use jiff::tz::TimeZone;
use jiff::{Timestamp, ToSpan};

use super::*;

fn every_algorithm_admits_its_limit_for_each_key(store: &Store) {
    for algorithm in Algorithm::ALL {
        let mut holder = Holder::start(store, &algorithm.rule(3, "key uri"));
        assert_eq!([get("/a"), get("/b")].map(|r| holder.admitted(5, &r)), [3, 3], "{algorithm:?}");
    }
}

fn every_algorithm_counts_remaining_down_to_zero(store: &Store) {
    for algorithm in Algorithm::ALL {
        let mut holder = Holder::start(store, &algorithm.rule(3, ""));
        let responses = [(); 4].map(|()| holder.send(&get("/")));
        assert_eq!(responses.each_ref().map(remaining), [2, 1, 0, 0], "{algorithm:?}");
        assert_eq!(responses.map(|response| response.number("x-ratelimit-limit")), [3; 4]);
    }
}

fn every_algorithm_admits_exactly_5_of_200_over_four_workers(store: &Store) {
    for algorithm in Algorithm::ALL {
        let holder = Holder::launch(store, "workers 4", &algorithm.rule(5, ""), |setup| setup);
        let mut clients: Vec<_> = (0..200).map(|_| holder.proxy.connect()).collect();
        for client in &mut clients {
            client.write(get("/").bytes());
        }
        let mut statuses: Vec<_> = clients.iter_mut().map(|c| c.read_head().status()).collect();
        statuses.sort_unstable();
        assert_eq!(statuses, [vec![200; 5], vec![429; 195]].concat(), "{algorithm:?}");
        assert_eq!(holder.upstream.requests().len(), 5, "{algorithm:?}");
    }
}

fn a_refusal_by_any_algorithm_costs_nothing_under_all_the_others(store: &Store) {
    let shared = Algorithm::ALL.map(|algorithm| algorithm.rule(3, "key global")).concat();
    for refusing in Algorithm::ALL {
        let own = refusing.rule(1, "key uri");
        for rules in [format!("{own}{shared}"), format!("{shared}{own}")] {
            let mut holder = Holder::start(store, &rules);
            assert_eq!(holder.admitted(5, &get("/a")), 1, "{refusing:?}");
            holder.expect_room(1, &get("/b"));
            holder.expect_room(1, &get("/c"));
            assert_eq!(holder.admitted(1, &get("/d")), 0, "{refusing:?}");
        }
    }
}

fn a_client_that_waits_for_retry_after_is_admitted(store: &Store) {
    let proxy = store.start(site(
        "location /bucket { rate_limit { rate 1/1500ms } }
         location /sliding { rate_limit { algorithm sliding_window; limit 2; window 1500ms } }
         location /merged { rate_limit { algorithm sliding_window; limit 200; window 2; cost 50 } }
         location /fixed { rate_limit { algorithm fixed_window; limit 2; window 1500ms } }",
    ));
    thread::scope(|scope| {
        for path in ["/bucket", "/sliding", "/merged", "/fixed"] {
            let proxy = &proxy;
            scope.spawn(move || {
                let wait = proxy.refusal(&get(path)).number("retry-after");
                thread::sleep(Duration::from_secs(wait));
                assert_eq!(proxy.get(path).status(), 200, "{path}");
            });
        }
    });
}

fn a_spent_window_tells_when_it_ends(store: &Store) {
    for algorithm in [Algorithm::SlidingWindow, Algorithm::FixedWindow] {
        let proxy = store.start(site(&algorithm.rule(2, "")));
        let before = unix_time();
        let refusal = proxy.refusal(&get("/"));
        assert_waits_about(&refusal, 3600);
        let reset = refusal.number("x-ratelimit-reset");
        assert!((before + 3600..=unix_time() + 3601).contains(&reset), "{algorithm:?}: {reset}");
        assert_eq!(refusal.json()["window_seconds"], 3600);
    }
}

fn a_sliding_window_never_admits_more_than_its_limit_in_any_span(store: &Store) {
    let proxy = store.start(rule("algorithm sliding_window; limit 3; window 400ms"));
    proxy.get("/");
    // A fixed window would admit two late in this window and three early in the next.
    thread::sleep(Duration::from_millis(300));
    let times = [(); 6].map(|()| {
        let asked = Instant::now();
        proxy.admission(&get("/"));
        (asked, Instant::now())
    });
    for four in times.windows(4) {
        assert!(four[3].1 - four[0].0 >= Duration::from_millis(400));
    }
}

fn a_large_sliding_window_admits_exactly_its_limit(store: &Store) {
    let proxy = store.start(site(&Algorithm::SlidingWindow.rule(300, "")));
    let mut client = proxy.connect();
    assert_eq!((0..320).filter(|_| client.send(&get("/")).status() == 200).count(), 300);
}

fn a_fixed_window_opens_at_the_first_request_and_comes_back_whole(store: &Store) {
    let proxy = store.start(rule("algorithm fixed_window; limit 3; window 500ms"));
    let start = Instant::now();
    proxy.refusal(&get("/"));
    assert_eq!(remaining(&proxy.admission(&get("/"))), 2);
    assert!(start.elapsed() >= Duration::from_millis(500));
}

/// The Unix time at which the current period ends.
fn end_of(period: &str, zone: &str) -> u64 {
    let (zone, now) = (TimeZone::get(zone).unwrap(), Timestamp::now());
    let local = zone.to_datetime(now);
    let today = local.date();
    let midnight = |date: Date, days: i8| {
        zone.to_timestamp(date.checked_add(days.days()).unwrap().into()).unwrap().as_second()
    };
    let end = match period {
        "hour" => {
            now.as_second() + 3600 - 60 * i64::from(local.minute()) - i64::from(local.second())
        }
        "day" => midnight(today, 1),
        "week" => midnight(today, 7 - today.weekday().to_monday_zero_offset()),
        _ => midnight(today.first_of_month(), today.days_in_month()),
    };
    end.try_into().unwrap()
}

fn a_quota_ends_with_the_calendar_of_its_time_zone(store: &Store) {
    for zone in ["UTC", "Asia/Kathmandu", "America/New_York"] {
        let periods = ["hour", "day", "week", "month"];
        let timezone = if zone == "UTC" { String::new() } else { format!("timezone {zone}") };
        let locations = periods.map(|period| {
            let quota = format!("algorithm quota; limit 1; period {period}; {timezone}");
            format!("location /{period} {{ rate_limit {{ {quota} }} }}\n")
        });
        let proxy = store.start(site(&locations.concat()));
        for period in periods {
            let (before, end) = (unix_time(), end_of(period, zone));
            let refusal = proxy.refusal(&get(&format!("/{period}")));
            let reset = refusal.number("x-ratelimit-reset");
            assert!([end, end_of(period, zone)].contains(&reset), "{period} in {zone}: {reset}");
            let wait = refusal.number("retry-after");
            // A cached refusal's wait is short by up to a round trip, which can cross a second.
            let latest = unix_time() + wait + u64::from(store.label == "redis");
            assert!((before + wait - 1..=latest).contains(&reset), "{period}: {wait}");
        }
    }
}

on_every_store![
    every_algorithm_admits_its_limit_for_each_key,
    every_algorithm_counts_remaining_down_to_zero,
    every_algorithm_admits_exactly_5_of_200_over_four_workers,
    a_refusal_by_any_algorithm_costs_nothing_under_all_the_others,
    a_client_that_waits_for_retry_after_is_admitted,
    a_spent_window_tells_when_it_ends,
    a_sliding_window_never_admits_more_than_its_limit_in_any_span,
    a_large_sliding_window_admits_exactly_its_limit,
    a_fixed_window_opens_at_the_first_request_and_comes_back_whole,
    a_quota_ends_with_the_calendar_of_its_time_zone,
];
