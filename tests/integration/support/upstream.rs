//! Upstreams: one that responds by itself and keeps a record, and one that the test plays.

use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;

use super::{Message, Wire, poll};

/// A plain response, with the body `upstream`.
pub const OK: &str = "HTTP/1.1 200 OK\r\nContent-Length: 8\r\n\r\nupstream";

/// A keep-alive server with a thread for each connection.
pub struct Upstream {
    address: SocketAddr,
    state: Arc<State>,
}

type Script = dyn Fn(&Message) -> Vec<u8> + Send + Sync;

struct State {
    script: Box<Script>,
    requests: Mutex<Vec<Message>>,
    connections: AtomicUsize,
    stopped: AtomicBool,
}

impl Upstream {
    /// A script returns this to close the connection with no response.
    pub const CLOSE: &str = "close";

    /// Returns [`OK`] to everything.
    pub fn start() -> Self {
        Self::responding(OK)
    }

    /// Responds to everything with these bytes.
    pub fn responding(response: &'static str) -> Self {
        Self::scripted(move |_| response.into())
    }

    /// Responds to each request with the bytes that `script` returns.
    pub fn scripted(script: impl Fn(&Message) -> Vec<u8> + Send + Sync + 'static) -> Self {
        Self::on("127.0.0.1:0".parse().unwrap(), script)
    }

    pub fn on(
        address: SocketAddr,
        script: impl Fn(&Message) -> Vec<u8> + Send + Sync + 'static,
    ) -> Self {
        let listener = TcpListener::bind(address).unwrap();
        let state = Arc::new(State {
            script: Box::new(script),
            requests: Mutex::default(),
            connections: AtomicUsize::default(),
            stopped: AtomicBool::default(),
        });
        let upstream = Self { address: listener.local_addr().unwrap(), state: state.clone() };
        thread::spawn(move || {
            for stream in listener.incoming().take_while(|_| !state.stopped.load(SeqCst)) {
                let state = state.clone();
                thread::spawn(move || state.serve(Wire::new(stream.unwrap())));
            }
        });
        upstream
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// The requests so far. Each is recorded before its response is sent.
    pub fn requests(&self) -> Vec<Message> {
        self.state.requests.lock().unwrap().clone()
    }

    #[track_caller]
    pub fn last(&self) -> Message {
        self.requests().pop().expect("no request reached the upstream")
    }

    /// How many connections it has ever accepted.
    pub fn connections(&self) -> usize {
        self.state.connections.load(SeqCst)
    }
}

impl Drop for Upstream {
    fn drop(&mut self) {
        self.state.stopped.store(true, SeqCst);
        // Wakes the accepting thread, so that it sees the flag.
        drop(TcpStream::connect(self.address));
    }
}

impl State {
    fn serve(&self, mut wire: Wire) {
        self.connections.fetch_add(1, SeqCst);
        while let Ok(request) = wire.try_read() {
            self.requests.lock().unwrap().push(request.clone());
            let response = (self.script)(&request);
            if response == Upstream::CLOSE.as_bytes() || wire.try_write(&response).is_err() {
                return;
            }
        }
    }
}

/// An upstream that does nothing by itself, for tests about the order of events.
pub struct ManualUpstream(TcpListener);

impl ManualUpstream {
    pub fn start() -> Self {
        Self::on("127.0.0.1:0".parse().unwrap())
    }

    pub fn on(address: SocketAddr) -> Self {
        let listener = TcpListener::bind(address).unwrap();
        listener.set_nonblocking(true).unwrap();
        Self(listener)
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.0.local_addr().unwrap())
    }

    /// Whether a connection waits to be accepted. It is closed.
    pub fn has_caller(&self) -> bool {
        self.0.accept().is_ok()
    }

    #[track_caller]
    pub fn accept(&self) -> Wire {
        Wire::new(poll(|| self.0.accept().ok()).expect("nothing connected to the upstream").0)
    }
}
