//! The time of one decision under one rule: from a described request to a charged bucket.

use std::hint::black_box;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use criterion::{Criterion, SamplingMode, criterion_group, criterion_main};
use rustix::thread::{CpuSet, sched_setaffinity};
use tidegate::config::{Config, Flags, Source};
use tidegate::limiter::{Decided, Limiter};
use tidegate::request::RequestInfo;
use tidegate::store::HashKey;
use tidegate::time::{Micros, Moment, clock};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const MILLION: u32 = 1_000_000;
const CONFIG: &str =
    "*:80 { respond 200; rate_limit { rate 1000; burst 1000000000; max_buckets 1000000 } }";

struct Gate {
    config: Config,
    limiter: Limiter,
}

impl Gate {
    fn new() -> Self {
        let config = Source::text("bench", CONFIG, Flags::default()).load().expect("it is valid");
        Self { limiter: Limiter::new(config.tree.clone(), HashKey([7; 16]), &[]), config }
    }

    /// Decides `count` requests, each from the address that `key` makes of its number.
    fn time(&self, count: u64, key: impl Fn(u64) -> u32) -> Duration {
        let (head, ()) = http::Request::new(()).into_parts();
        let local = SocketAddr::from((Ipv4Addr::LOCALHOST, 80));
        let mut info = RequestInfo::new(&head, local.ip(), Some(0), &self.config.callers)
            .expect("it is valid");
        let route = self.config.tree.host(local, "").expect("it takes any name").route(&info.path);
        let (started, start) = (Instant::now(), clock::now().steady);
        for number in 0..count {
            info.client = Ipv4Addr::from_bits(black_box(key(number))).into();
            let decided =
                self.limiter.decide(&route, &info, Moment::at(start + Micros(number / 16)));
            assert!(matches!(&decided, Ok(Decided::Ready(decision)) if decision.admitted));
        }
        started.elapsed()
    }
}

fn decisions(criterion: &mut Criterion) {
    // Long samples, so that starting threads and spreading them over cores counts for little.
    let mut criterion = criterion.benchmark_group("decision");
    criterion.sampling_mode(SamplingMode::Flat).sample_size(10);
    let gate = Gate::new();
    criterion.bench_function("a hot key", |bencher| {
        bencher.iter_custom(|count| gate.time(count, |_| 0))
    });
    gate.time(MILLION.into(), |number| number as u32);
    criterion.bench_function("two threads, a key each", |bencher| {
        bencher.iter_custom(|count| in_two_threads([&gate; 2], count))
    });
    let other = Gate::new();
    criterion.bench_function("two threads, sharing nothing", |bencher| {
        bencher.iter_custom(|count| in_two_threads([&gate, &other], count))
    });
    let mut done = 0;
    criterion.bench_function("among a million", |bencher| {
        bencher.iter_custom(|count| {
            done += count;
            gate.time(count, |number| ((done + number) * 7919 % u64::from(MILLION)) as u32)
        });
    });
}

/// The least that any table of a million buckets can add: one load from memory of that size.
fn cache_miss(criterion: &mut Criterion) {
    const LINES: usize = 1 << 20;
    // Each line names the next, in one cycle through them all that no prefetcher can follow.
    let lines: Vec<[usize; 7]> =
        (0..LINES).map(|at| [(at * 1_664_525 + 1_013_904_223) % LINES; 7]).collect();
    let mut at = 0;
    criterion.bench_function("one load from 56 MB", |bencher| {
        bencher.iter(|| at = black_box(lines[at][0]))
    });
}

/// Each thread makes half of the decisions, so twice the speed is half the time.
fn in_two_threads(gates: [&Gate; 2], count: u64) -> Duration {
    let started = Instant::now();
    std::thread::scope(|scope| {
        for (core, gate) in gates.into_iter().enumerate() {
            scope.spawn(move || {
                // Left to itself, the kernel can keep both on one core for a whole sample.
                let mut cores = CpuSet::new();
                cores.set(core);
                sched_setaffinity(None, &cores).expect("there are two cores");
                gate.time(count / 2, |_| core as u32 + 1)
            });
        }
    });
    started.elapsed()
}

criterion_group! {
    name = benches;
    config = Criterion::default().warm_up_time(Duration::from_secs(1)).measurement_time(Duration::from_secs(3));
    targets = decisions, cache_miss
}
criterion_main!(benches);
