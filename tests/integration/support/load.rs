//! Several clients at once.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::{Request, WAIT_TIMEOUT, Wire};

/// Opens a connection for each request, then writes them all, and only then reads the statuses.
pub fn at_once(to: SocketAddr, requests: impl IntoIterator<Item = Request>) -> Vec<u16> {
    let mut clients: Vec<_> =
        requests.into_iter().map(|request| (Wire::connect(to), request.bytes())).collect();
    for (wire, request) in &mut clients {
        wire.write(request);
    }
    clients.iter_mut().map(|(wire, _)| wire.read().status()).collect()
}

/// Four keep-alive clients that repeat a request until told to stop, or for a bounded time.
pub struct Load {
    clients: Vec<JoinHandle<()>>,
    statuses: Arc<Mutex<BTreeMap<u16, usize>>>,
    stopped: Arc<AtomicBool>,
}

impl Load {
    pub fn start(to: SocketAddr, request: &Request) -> Self {
        let mut load =
            Self { clients: Vec::new(), statuses: Arc::default(), stopped: Arc::default() };
        let deadline = Instant::now() + WAIT_TIMEOUT;
        for _ in 0..4 {
            let (statuses, stopped) = (load.statuses.clone(), load.stopped.clone());
            let (mut wire, request) = (Wire::connect(to), request.clone());
            load.clients.push(thread::spawn(move || {
                while !stopped.load(SeqCst) && Instant::now() < deadline {
                    let status = wire.send(&request).status();
                    *statuses.lock().unwrap().entry(status).or_default() += 1;
                    // Leaves the processor to the tests that run beside this one.
                    thread::sleep(Duration::from_millis(1));
                }
            }));
        }
        load
    }

    /// How many responses so far had this status.
    pub fn count(&self, status: u16) -> usize {
        self.statuses.lock().unwrap().get(&status).copied().unwrap_or(0)
    }

    /// The number of responses by status. Fails the test if a client lost its connection.
    pub fn finish(self) -> BTreeMap<u16, usize> {
        self.stopped.store(true, SeqCst);
        for client in self.clients {
            client.join().expect("a request failed");
        }
        self.statuses.lock().unwrap().clone()
    }
}
