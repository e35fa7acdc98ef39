//! Stores, the proxies that run on them, and the algorithms.

use std::ops::Deref;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{SystemTime, UNIX_EPOCH};

use super::*;

pub const DECISIONS: &str = "tidegate_ratelimit_decisions_total";

/// The start of a response whose body has not ended.
pub const UNFINISHED: &str = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n5\r\nfirst\r\n";

/// Where buckets are kept.
pub struct Store {
    /// The `store` label of its metrics.
    pub label: &'static str,
    /// The settings that choose it. Each call's text must lead to empty buckets of its own.
    settings: Box<dyn Fn() -> String>,
}

impl Store {
    pub fn memory() -> Self {
        Self { label: "memory", settings: Box::new(String::new) }
    }

    pub fn redis() -> Self {
        static SERVER: LazyLock<Redis> = LazyLock::new(Redis::start);
        Self::shared(SERVER.url(), "")
    }

    pub fn cluster() -> Self {
        static CLUSTER: LazyLock<Cluster> = LazyLock::new(Cluster::start);
        Self::shared(CLUSTER.urls(), "cluster")
    }

    /// The timeout is long, so that a busy machine never sends a test to local buckets.
    fn shared(urls: String, options: &'static str) -> Self {
        static PREFIXES: AtomicUsize = AtomicUsize::new(0);
        let settings = move || {
            let prefix = PREFIXES.fetch_add(1, Relaxed);
            let secret = "secret known-to-every-instance";
            format!("redis {urls} {{\nprefix t{prefix}\n{secret}\ntimeout 5s\n{options}\n}}")
        };
        Self { label: "redis", settings: Box::new(settings) }
    }

    pub fn start(&self, hosts: impl AsRef<str>) -> Proxy {
        self.start_with("", hosts)
    }

    pub fn start_with(&self, settings: &str, hosts: impl AsRef<str>) -> Proxy {
        self.launch(settings, hosts, |setup| setup)
    }

    /// Forwards to `url`, under `directives`.
    pub fn in_front_of(&self, url: &str, directives: &str) -> Proxy {
        self.start_with("workers 1", forwarding(url, directives))
    }

    /// Starts with the files, arguments and environment that `prepare` adds.
    pub fn launch(
        &self,
        settings: &str,
        hosts: impl AsRef<str>,
        prepare: impl FnOnce(Setup) -> Setup,
    ) -> Proxy {
        let settings = format!("{{\n{}\n{settings}\n}}\n", (self.settings)());
        let process = prepare(Setup::run(settings.clone() + hosts.as_ref())).start();
        Proxy { process, settings }
    }
}

/// A running proxy that keeps its settings, and so its store, across reloads.
pub struct Proxy {
    pub process: Tidegate,
    settings: String,
}

impl Deref for Proxy {
    type Target = Tidegate;

    fn deref(&self) -> &Tidegate {
        &self.process
    }
}

impl Proxy {
    #[track_caller]
    pub fn reload(&self, hosts: impl AsRef<str>) {
        self.process.reload(self.settings.clone() + hosts.as_ref());
    }

    /// Sends a request, and leaves its response unread.
    pub fn begin(&self, request: &Request) -> Wire {
        let mut client = self.connect();
        client.write(request.bytes());
        client
    }

    /// Repeats a request until it is refused.
    #[track_caller]
    pub fn refusal(&self, request: &Request) -> Message {
        self.first(request, |status| status == 429)
    }

    /// Repeats a request until it is admitted.
    #[track_caller]
    pub fn admission(&self, request: &Request) -> Message {
        self.first(request, |status| status != 429)
    }

    /// Waits until `count` more have been admitted, and requires that the next is not.
    #[track_caller]
    pub fn expect_room(&self, count: usize, request: &Request) {
        for _ in 0..count {
            self.admission(request);
        }
        assert_eq!(self.status(request), 429, "there was room for more than {count}");
    }

    #[track_caller]
    fn first(&self, request: &Request, wanted: impl Fn(u16) -> bool) -> Message {
        let mut found = None;
        eventually("the response changes", || wanted(found.insert(self.send(request)).status()));
        found.unwrap()
    }
}

/// A proxy whose responses never end. Slots then fill as buckets do, so one test fits any
/// algorithm.
pub struct Holder {
    pub proxy: Proxy,
    pub upstream: Upstream,
    clients: Vec<Wire>,
}

impl Holder {
    pub fn start(store: &Store, directives: &str) -> Self {
        Self::launch(store, "", directives, |setup| setup)
    }

    pub fn launch(
        store: &Store,
        settings: &str,
        directives: &str,
        prepare: impl FnOnce(Setup) -> Setup,
    ) -> Self {
        let upstream = Upstream::responding(UNFINISHED);
        let proxy = store.launch(settings, forwarding(&upstream.url(), directives), prepare);
        Self { proxy, upstream, clients: Vec::new() }
    }

    pub fn reload(&self, directives: &str) {
        self.proxy.reload(forwarding(&self.upstream.url(), directives));
    }

    /// The head of the response. An admitted request stays in flight.
    pub fn send(&mut self, request: &Request) -> Message {
        let mut client = self.proxy.begin(request);
        let head = client.read_head();
        assert!(matches!(head.status(), 200 | 429), "{head:?}");
        self.clients.extend((head.status() == 200).then_some(client));
        head
    }

    pub fn admitted(&mut self, times: usize, request: &Request) -> usize {
        (0..times).filter(|_| self.send(request).status() == 200).count()
    }

    /// As [`Proxy::expect_room`].
    #[track_caller]
    pub fn expect_room(&mut self, count: usize, request: &Request) {
        for _ in 0..count {
            eventually("one more is admitted", || self.admitted(1, request) == 1);
        }
        assert_eq!(self.admitted(1, request), 0, "there was room for more than {count}");
    }

    pub fn hang_up(&mut self) {
        self.clients.clear();
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Algorithm {
    TokenBucket,
    SlidingWindow,
    FixedWindow,
    Quota,
    Concurrency,
}

impl Algorithm {
    /// Those that count requests over time.
    pub const TIMED: [Self; 4] =
        [Self::TokenBucket, Self::SlidingWindow, Self::FixedWindow, Self::Quota];

    pub const ALL: [Self; 5] =
        [Self::TokenBucket, Self::SlidingWindow, Self::FixedWindow, Self::Quota, Self::Concurrency];

    pub fn name(self) -> &'static str {
        match self {
            Self::TokenBucket => "token_bucket",
            Self::SlidingWindow => "sliding_window",
            Self::FixedWindow => "fixed_window",
            Self::Quota => "quota",
            Self::Concurrency => "concurrency",
        }
    }

    /// The directive that sets the limit, as a tier or an override would write it.
    pub fn number(self, limit: usize) -> String {
        match self {
            Self::TokenBucket => format!("rate {limit}/30d"),
            _ => format!("limit {limit}"),
        }
    }

    /// A rule that admits `limit`, and gives nothing back within a test's time.
    pub fn rule(self, limit: usize, options: &str) -> String {
        let span = match self {
            Self::SlidingWindow | Self::FixedWindow => "window 1h",
            Self::Quota => "period month",
            Self::TokenBucket | Self::Concurrency => "",
        };
        let (name, number) = (self.name(), self.number(limit));
        format!("rate_limit {{\nalgorithm {name}\n{number}\n{span}\n{options}\n}}\n")
    }
}

/// A host that forwards to `url`, under `directives`.
pub fn forwarding(url: &str, directives: &str) -> String {
    format!("* {{\nproxy {url}\n{directives}\n}}\n")
}

/// A whole response with no body.
pub fn empty_response(status: &str) -> String {
    format!("HTTP/1.1 {status} Whatever\r\nContent-Length: 0\r\n\r\n")
}

/// An upstream that responds to `/401` with 401, and so on.
pub fn status_from_path() -> Upstream {
    Upstream::scripted(|request| empty_response(&request.target()[1..]).into())
}

/// The client's and the upstream's ends of a request that has no response yet.
pub fn in_flight(proxy: &Proxy, upstream: &ManualUpstream, request: &Request) -> (Wire, Wire) {
    let client = proxy.begin(request);
    let mut server = upstream.accept();
    server.read();
    (client, server)
}

pub fn remaining(response: &Message) -> u64 {
    response.number("x-ratelimit-remaining")
}

/// Requires a `Retry-After` of `seconds`, less what a slow test may have used up.
#[track_caller]
pub fn assert_waits_about(refusal: &Message, seconds: u64) {
    let wait = refusal.number("retry-after");
    assert!(wait <= seconds && wait + 30 > seconds, "Retry-After is {wait}, not {seconds}");
}

pub fn unix_time() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs()
}
