//! Each algorithm against a model that remembers every charge and recounts them each time.

use jiff::{Timestamp, tz::TimeZone};
use proptest::prelude::*;

use super::*;
use crate::testing::seeded;
use crate::time::{Micros, Moment, SteadyTime};

const SECOND: u64 = crate::time::SECOND.0;
const HOUR: u64 = 3600 * SECOND;

fn moment(time: u64) -> Moment {
    Moment::at(SteadyTime::new(time))
}

/// What is in use at a time, given all charges so far as (time, cost).
type Recount<'a> = &'a dyn Fn(&[(u64, u64)], u64) -> u64;

fn follows(limit: &Limit, recount: Recount, start: u64, steps: &[(u64, u64)]) {
    let (mut bucket, mut charges, mut time) = (Bucket::Unused, Vec::new(), start);
    let capacity = limit.capacity();
    for &(step, cost) in steps {
        time += step;
        let now = moment(time);
        let fits_after = |wait| recount(&charges, time + wait) + cost <= capacity;
        match limit.verdict(&bucket, cost, now) {
            Verdict::Admit => {
                assert!(fits_after(0));
                limit.take(&mut bucket, cost, now, Micros::ZERO);
                charges.push((time, cost));
            }
            Verdict::Wait(Micros(wait)) => {
                assert!(!fits_after(0) && !fits_after(wait - 1) && fits_after(wait))
            }
            Verdict::Never => assert!(cost > capacity),
        }
        let Usage { used, reset: Micros(reset) } = limit.usage(&bucket, now);
        assert_eq!(used, recount(&charges, time));
        assert_eq!(recount(&charges, time + reset), 0);
        assert!(reset == 0 || recount(&charges, time + reset - 1) > 0);
    }
}

fn total(charges: &[(u64, u64)], counts: impl Fn(u64) -> bool) -> u64 {
    charges.iter().filter(|(at, _)| counts(*at)).map(|(_, cost)| cost).sum()
}

fn steps(unit: u64, most: u64) -> impl Strategy<Value = Vec<(u64, u64)>> {
    let step = prop_oneof![
        Just(0),
        Just(1),
        (0..most).prop_map(move |units| units * unit),
        0..unit * most
    ];
    prop::collection::vec((step, 1..4u64), 1..80)
}

fn at(time: &str) -> u64 {
    time.parse::<Timestamp>().unwrap().as_microsecond() as u64
}

/// The period's name as a wall calendar shows it.
fn label(calendar: &Calendar, time: u64) -> String {
    let instant = Timestamp::from_microsecond(time as i64).unwrap();
    let local = calendar.zone.to_datetime(instant);
    match calendar.period {
        Period::Hour => format!("{} {}", local.strftime("%F %H"), calendar.zone.to_offset(instant)),
        Period::Day => local.strftime("%F").to_string(),
        Period::Week => local.strftime("%G-%V").to_string(),
        Period::Month => local.strftime("%Y-%m").to_string(),
    }
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn a_sliding_window_matches_its_model(limit in 1..10u64, steps in steps(SECOND, 6)) {
        let window = 10 * SECOND;
        let recount = |charges: &[_], now| total(charges, |at| at + window > now);
        follows(&Limit::SlidingWindow { limit, window: Micros(window) }, &recount, HOUR, &steps);
    }

    #[test]
    fn a_fixed_window_matches_its_model(limit in 1..10u64, steps in steps(SECOND, 6)) {
        let window = 10 * SECOND;
        let recount = |charges: &[(u64, u64)], now| {
            let opened = charges.iter().fold(0, |opened, (at, _)| if *at >= opened + window { *at } else { opened });
            total(charges, |at| at >= opened && now < opened + window)
        };
        follows(&Limit::FixedWindow { limit, window: Micros(window) }, &recount, HOUR, &steps);
    }

    #[test]
    fn a_quota_matches_the_wall_calendar(
        limit in 1..10u64,
        period in prop::sample::select(vec![Period::Hour, Period::Day, Period::Week, Period::Month]),
        zone in prop::sample::select(vec!["UTC", "America/New_York", "Europe/Berlin", "Asia/Kolkata", "America/Santiago"]),
        // A leap day, month and year ends, and the changes of the clocks in these zones.
        start in prop::sample::select(vec![
            "2028-02-28T12:00Z", "2027-01-31T12:00Z", "2026-12-31T12:00Z", "2027-03-14T00:00Z", "2027-03-27T20:00Z",
            "2027-04-03T20:00Z", "2027-09-04T20:00Z", "2027-10-30T20:00Z", "2027-11-07T00:00Z",
        ]),
        steps in steps(HOUR / 2, 6),
    ) {
        let calendar = Calendar { period, zone: TimeZone::get(zone).unwrap() };
        let recount = |charges: &[(u64, u64)], now| {
            let this = label(&calendar, now);
            charges.iter().rev().take_while(|(at, _)| label(&calendar, *at) == this).map(|(_, cost)| cost).sum()
        };
        follows(&Limit::Quota { limit, calendar: calendar.clone() }, &recount, at(start), &steps);
    }

    #[test]
    fn concurrency_matches_a_count_of_holders(limit in 1..6u64, events in prop::collection::vec(0..4u64, 1..80)) {
        let (rule, now) = (Limit::Concurrency { limit }, moment(HOUR));
        let (mut bucket, mut in_use) = (Bucket::Unused, Vec::new());
        for cost in events {
            if cost == 0 {
                rule.refund(&mut bucket, in_use.pop().unwrap_or(0), Stamp::default(), now);
            } else {
                let fits = in_use.iter().sum::<u64>() + cost <= limit;
                prop_assert_eq!(rule.verdict(&bucket, cost, now) == Verdict::Admit, fits);
                if fits {
                    rule.take(&mut bucket, cost, now, Micros::ZERO);
                    in_use.push(cost);
                }
            }
            prop_assert_eq!(rule.usage(&bucket, now).used, in_use.iter().sum::<u64>());
        }
    }

    #[test]
    fn a_large_sliding_window_errs_only_toward_refusing_and_by_a_64th(steps in steps(SECOND / 4, 8)) {
        let (limit, window) = (200, 32 * SECOND);
        let rule = Limit::SlidingWindow { limit, window: Micros(window) };
        let (mut bucket, mut charges, mut time) = (Bucket::Unused, Vec::new(), HOUR);
        for (step, cost) in steps.iter().map(|(step, cost)| (step, cost * 5)) {
            time += step;
            let fits_in = |span| total(&charges, |at| at + span > time) + cost <= limit;
            if rule.verdict(&bucket, cost, moment(time)) == Verdict::Admit {
                prop_assert!(fits_in(window));
                rule.take(&mut bucket, cost, moment(time), Micros::ZERO);
                charges.push((time, cost));
            } else {
                prop_assert!(!fits_in(window + window / 64));
            }
        }
    }

    #[test]
    fn delayed_requests_go_in_order_and_within_the_limit(steps in steps(SECOND, 2), sliding: bool) {
        let (limit, window) = (4, 5 * SECOND);
        let rule = if sliding { Limit::SlidingWindow { limit, window: Micros(window) } } else { Limit::FixedWindow { limit, window: Micros(window) } };
        let (mut bucket, mut departures, mut time) = (Bucket::Unused, Vec::<(u64, u64)>::new(), HOUR);
        for (step, cost) in steps {
            time += step;
            let delay = rule.verdict(&bucket, cost, moment(time)).wait().0;
            let stamp = rule.take(&mut bucket, cost, moment(time), Micros(delay)).0;
            prop_assert!(departures.last().is_none_or(|(last, _)| *last <= time + delay));
            departures.push((time + delay, cost));
            let in_window = |at| if sliding { at + window > time + delay } else { at >= stamp };
            prop_assert!(total(&departures, in_window) <= limit);
        }
    }
}

#[test]
fn a_monthly_quota_spent_on_the_first_lasts_to_the_month_end() {
    let rule = Limit::Quota {
        limit: 1,
        calendar: Calendar { period: Period::Month, zone: TimeZone::UTC },
    };
    let mut bucket = Bucket::Unused;
    rule.take(&mut bucket, 1, moment(at("2027-01-01T00:00Z")), Micros::ZERO);
    assert_eq!(
        rule.verdict(&bucket, 1, moment(at("2027-01-31T23:00Z"))),
        Verdict::Wait(Micros(HOUR))
    );
    assert_eq!(rule.verdict(&bucket, 1, moment(at("2027-02-01T00:00Z"))), Verdict::Admit);
}

#[test]
fn a_ban_doubles_up_to_its_max_and_is_then_forgotten() {
    let options = BanOptions { first: Micros(10), max: Some(Micros(35)) };
    let mut ban = Ban::default();
    for (now, length) in [(100, 10), (105, 10), (110, 20), (130, 35), (165, 35), (235, 10)] {
        ban = options.after(ban, SteadyTime::new(now));
        assert_eq!(ban.length.0, length, "at {now}");
    }
}
