//! Scenarios that are too rare for the usual seed.

use super::drive::World;
use super::redis::MovedRedis;
use super::scenario::*;

#[test]
fn a_grpc_stream_that_ends_in_a_counted_status_costs_its_reserve() {
    let rule = Rule {
        algorithm: Algorithm::HourlyQuota,
        limit: 1,
        key: Key::Address,
        only_post: false,
        cost: Cost::ResponseJson { reserve: 1 },
        count_status: Some(401),
        delay: None,
        ban: None,
        dry_run: false,
        registry: None,
        keeps_on_reload: false,
    };
    let response = Response { kind: Kind::GrpcStream(16), head_ms: 0, body_ms: 0, cost: None };
    let request = Request { client: 0, is_post: true, cost: 1, hangs_up_after_ms: None, response };
    let scenario = Scenario { rules: vec![rule], steps: vec![Step::Send(2, request)] };
    for world in [None, Some(MovedRedis::start())].map(World::new) {
        let trace = world.run(&world.script(&scenario, |_| true)).unwrap();
        assert_eq!(trace.records.iter().map(|it| it.admitted).collect::<Vec<_>>(), [true, false]);
    }
}
