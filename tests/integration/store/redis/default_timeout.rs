//! The default timeout, which a pause of Redis or of this machine exceeds. These hold whichever
//! calls time out.

use super::*;

const LIMIT: usize = 60;

/// Sends requests to both instances while Redis pauses now and then. Returns their statuses.
fn statuses_across_pauses(redis: &Redis, proxies: &[Tidegate; 2]) -> Vec<u16> {
    thread::scope(|scope| {
        let send = |proxy: &Tidegate| {
            thread::sleep(Duration::from_millis(20));
            proxy.status(&user("ann"))
        };
        let clients = [0, 1, 0, 1].map(|index| {
            scope.spawn(move || (0..50).map(|_| send(&proxies[index])).collect::<Vec<_>>())
        });
        while !clients.iter().all(|client| client.is_finished()) {
            thread::sleep(Duration::from_millis(100));
            redis.freeze();
            thread::sleep(Duration::from_millis(120));
            redis.thaw();
        }
        clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
    })
}

#[test]
fn pauses_do_not_lift_a_limit() {
    for algorithm in Algorithm::TIMED {
        let redis = Redis::start();
        let proxies =
            pair(&redis.url(), "on_failure reject", &site(&algorithm.rule(LIMIT, BY_USER)));
        let statuses = statuses_across_pauses(&redis, &proxies);
        let count = |wanted| statuses.iter().filter(|status| **status == wanted).count();
        let (mut admitted, mut failed) = (count(200), count(503));
        assert!(failed > 0, "no call timed out");
        eventually("the limit is reached", || {
            let status = proxies[0].status(&user("ann"));
            admitted += usize::from(status == 200);
            failed += usize::from(status == 503);
            status == 429
        });
        // A call that timed out may have been charged.
        assert!(admitted <= LIMIT && admitted + failed >= LIMIT, "{algorithm:?}: {admitted}");
    }
}

#[test]
fn pauses_fail_no_request_and_leave_no_slot_taken() {
    let redis = Redis::start();
    let proxies = pair(&redis.url(), "", &site(&Algorithm::Concurrency.rule(500, BY_USER)));
    let statuses = statuses_across_pauses(&redis, &proxies);
    assert!(statuses.iter().all(|status| *status == 200), "{statuses:?}");
    let thawed = Instant::now();
    eventually("no slot is held", || redis.ask::<Vec<String>>("KEYS *:users:c").is_empty());
    assert!(thawed.elapsed() < Duration::from_secs(8), "the slots waited for their leases to end");
}
