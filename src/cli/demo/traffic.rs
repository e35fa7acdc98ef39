//! A cast of clients for the demo's own proxy, some polite and some not.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, timeout};

/// It stops by itself, in case the demo is forgotten.
const LASTS: Duration = Duration::from_secs(3600);

struct Actor {
    /// The demo trusts X-Forwarded-For from loopback, so this is only ever text.
    address: &'static str,
    path: &'static str,
    api_key: &'static str,
    each_second: u32,
    /// Busy for the first number of seconds in every second number.
    busy: (u64, u64),
}

const CAST: [Actor; 7] = [
    Actor { address: "192.0.2.10", path: "/", api_key: "", each_second: 9, busy: (1, 1) },
    Actor { address: "192.0.2.11", path: "/products", api_key: "", each_second: 12, busy: (9, 13) },
    Actor {
        address: "192.0.2.12",
        path: "/api/items",
        api_key: "storefront",
        each_second: 4,
        busy: (1, 1),
    },
    Actor {
        address: "192.0.2.13",
        path: "/api/items",
        api_key: "nightly-sync",
        each_second: 18,
        busy: (12, 19),
    },
    Actor {
        address: "198.51.100.7",
        path: "/products",
        api_key: "",
        each_second: 70,
        busy: (8, 22),
    },
    Actor { address: "203.0.113.99", path: "/login", api_key: "", each_second: 3, busy: (1, 1) },
    Actor { address: "203.0.113.5", path: "/login", api_key: "", each_second: 1, busy: (5, 9) },
];

pub fn start(proxy: SocketAddr) {
    for actor in &CAST {
        tokio::spawn(timeout(LASTS, act(actor, proxy)));
    }
}

async fn act(
    Actor { address, path, api_key, each_second, busy: (busy, cycle) }: &Actor,
    proxy: SocketAddr,
) {
    let request = format!(
        "GET {path} HTTP/1.1\r\nHost: demo\r\nX-Forwarded-For: {address}\r\nX-Api-Key: {api_key}\r\nConnection: close\r\n\r\n"
    );
    let started = Instant::now();
    loop {
        if started.elapsed().as_secs() % cycle < *busy
            && let Ok(mut stream) = TcpStream::connect(proxy).await
            && stream.write_all(request.as_bytes()).await.is_ok()
        {
            let _ = stream.read_to_end(&mut Vec::new()).await;
        }
        sleep(Duration::from_secs(1) / *each_second).await;
    }
}
