//! Connections to upstreams. Each worker keeps its own, so using one takes no lock.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::task::Context;
use std::time::Duration;

use foldhash::HashMap;
use hyper::client::conn::{http1, http2};
use hyper_util::rt::TokioIo;
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::driver::Driver;
use super::{Descriptor, Dialed, dial};
use crate::io::EarlyResponseIo;
use crate::proxy::body::ResponseTimeout;
use crate::proxy::retry::SavedHead;
use crate::proxy::{BalancerSpec, Upload, Upstream};

const MAX_IDLE_PER_UPSTREAM: usize = 1024;
const IDLE_CHECK_INTERVAL: Duration = Duration::from_millis(250);
/// About the most that one connection buffers, and the largest head of an upstream's.
pub const MAX_BUFFER: usize = 128 << 10;
/// The least that RFC 9113 recommends a server to allow.
const MAX_STREAMS: usize = 100;
const STREAM_WINDOW: u32 = 256 << 10;

thread_local! {
    static POOL: RefCell<HashMap<u64, EndpointConns>> = RefCell::default();
}

type Http1Conn = Box<Conn<http1::SendRequest<Upload>>>;
type Http2Conn = Rc<Conn<http2::SendRequest<Upload>>>;

/// A worker's connections to one upstream.
#[derive(Default)]
struct EndpointConns {
    idle: Vec<Http1Conn>,
    multiplexed: Vec<Http2Conn>,
}

/// One request's use of a connection. Dropping it closes an HTTP/1 connection.
pub enum Checkout {
    Http1(Http1Conn),
    Http2(Http2Conn),
}

/// What a request needs of a connection.
#[derive(Clone, Copy)]
pub struct Need {
    /// HTTP/2, if the upstream speaks it.
    pub http2: bool,
    /// See [`Descriptor`].
    pub is_extra: bool,
}

pub struct Conn<Sender> {
    pub sender: Sender,
    upstream: Arc<Upstream>,
    idle_timeout: Duration,
    last_used: Cell<Instant>,
    /// For HTTP/2, as is the next.
    connection: Weak<RefCell<http2::Connection<TokioIo<EarlyResponseIo>, Upload, Spawner>>>,
    /// When the first request since the last response was sent.
    pub awaiting_response_since: Cell<Option<Instant>>,
    /// For HTTP/1, as are the next two.
    pub saved_head: SavedHead,
    driver: Option<Rc<Driver>>,
    declined_http2: bool,
    descriptor: Descriptor,
    /// Dropping this ends the tasks that drive the connection, and so closes it.
    _tasks: Rc<RefCell<JoinSet<()>>>,
}

#[derive(Clone)]
struct Spawner(Weak<RefCell<JoinSet<()>>>);

impl Checkout {
    /// A connection that is open and has room, if there is one.
    #[inline]
    pub fn reuse(upstream: &Upstream, need: Need, spec: &BalancerSpec) -> Option<Self> {
        POOL.with_borrow_mut(|conns| {
            let EndpointConns { idle, multiplexed } = conns.get_mut(&upstream.id)?;
            if need.http2
                && let Some(conn) = multiplexed.iter().find(|conn| has_room(conn, spec))
            {
                conn.last_used.set(Instant::now());
                return Some(Self::Http2(conn.clone()));
            }
            let suits = |conn: &Http1Conn| {
                conn.sender.is_ready()
                    && (!need.http2 || conn.declined_http2)
                    && conn.descriptor.lend(need.is_extra)
            };
            let conn = idle.remove(idle.iter().rposition(suits)?);
            conn.driver.iter().for_each(|driver| driver.resume());
            Some(Self::Http1(conn))
        })
    }

    pub async fn connect(
        upstream: &Arc<Upstream>,
        http2: bool,
        spec: &BalancerSpec,
        descriptor: Descriptor,
    ) -> io::Result<Self> {
        let Dialed { io, speaks_http2 } = dial(upstream, http2, spec.connect_timeout).await?;
        let tasks = Rc::default();
        let spawner = Spawner(Rc::downgrade(&tasks));
        if !speaks_http2 {
            let handshake = http1::Builder::new()
                .max_header_size(MAX_BUFFER)
                .max_buf_size(2 * MAX_BUFFER)
                .handshake(io);
            let (sender, connection) = handshake.await.map_err(io::Error::other)?;
            let driver = Driver::new(connection.with_upgrades());
            spawner.spawn(driver.clone().run());
            return Ok(Self::Http1(Box::new(Conn {
                driver: Some(driver),
                declined_http2: http2,
                ..Conn::new(sender, upstream, spec, tasks, descriptor)
            })));
        }
        let handshake = http2::Builder::new(spawner.clone())
            .initial_stream_window_size(STREAM_WINDOW)
            // Room for every stream, so that slow clients cannot stall the others.
            .initial_connection_window_size(STREAM_WINDOW * MAX_STREAMS as u32)
            .max_header_list_size(MAX_BUFFER as u32)
            .max_send_buf_size(MAX_BUFFER)
            .handshake(io);
        let (sender, connection) = handshake.await.map_err(io::Error::other)?;
        let connection = Rc::new(RefCell::new(connection));
        let conn = Conn::new(sender, upstream, spec, tasks, descriptor);
        let conn = Rc::new(Conn { connection: Rc::downgrade(&connection), ..conn });
        spawner.spawn(poll_fn(move |cx| Pin::new(&mut *connection.borrow_mut()).poll(cx)));
        with_conns(upstream.id, |conns| conns.multiplexed.push(conn.clone()));
        Ok(Self::Http2(conn))
    }

    /// Reads from the upstream in the caller's own task. See [`Driver::poll_here`].
    pub fn drive(&self, cx: &mut Context<'_>) {
        if let Self::Http1(conn) = self
            && let Some(driver) = &conn.driver
        {
            driver.poll_here(cx);
        }
    }

    pub fn upstream(&self) -> &Upstream {
        match self {
            Self::Http1(conn) => &conn.upstream,
            Self::Http2(conn) => &conn.upstream,
        }
    }

    /// Pools the connection after its response has ended. If the upstream responded early, the rest
    /// of the upload goes on for as long as it moves.
    pub fn release(self, timeout: &ResponseTimeout) {
        let mut conn = match self {
            Self::Http1(conn) => conn,
            Self::Http2(conn) => return release_stream(conn, timeout),
        };
        conn.driver.iter().for_each(|driver| driver.resume());
        if conn.sender.is_ready() {
            park(conn);
        } else if !conn.sender.is_closed() {
            let mut timeout = timeout.renewed();
            tokio::task::spawn_local(async move {
                let ready = timeout.wait_for(conn.sender.ready()).await;
                if let Ok(Ok(())) = ready {
                    park(conn);
                }
            });
        }
    }

    /// Gives no more requests to a connection that may be dead.
    pub fn retire(self) {
        if let Self::Http2(conn) = self {
            with_conns(conn.upstream.id, |conns| {
                conns.multiplexed.retain(|other| !Rc::ptr_eq(other, &conn))
            });
        }
    }
}

impl<Sender> Conn<Sender> {
    fn new(
        sender: Sender,
        upstream: &Arc<Upstream>,
        spec: &BalancerSpec,
        tasks: Rc<RefCell<JoinSet<()>>>,
        descriptor: Descriptor,
    ) -> Self {
        let last_used = Cell::new(Instant::now());
        Self {
            sender,
            upstream: upstream.clone(),
            idle_timeout: spec.idle_timeout,
            last_used,
            saved_head: SavedHead::default(),
            driver: None,
            declined_http2: false,
            connection: Weak::new(),
            awaiting_response_since: Cell::new(None),
            descriptor,
            _tasks: tasks,
        }
    }

    fn may_idle_until(&self, time: Instant) -> bool {
        self.last_used.get() + self.idle_timeout > time
    }
}

impl Spawner {
    /// A task's error reaches the request that it concerns by another way.
    fn spawn(&self, task: impl Future + 'static) {
        let Some(tasks) = self.0.upgrade() else { return };
        let mut tasks = tasks.borrow_mut();
        while tasks.try_join_next().is_some() {}
        tasks.spawn_local(async { drop(task.await) });
    }
}

impl<Task: Future + 'static> hyper::rt::Executor<Task> for Spawner {
    fn execute(&self, task: Task) {
        self.spawn(task);
    }
}

/// Clients that give up sooner than the timeout would never show that a connection is dead.
fn has_room(conn: &Http2Conn, spec: &BalancerSpec) -> bool {
    let allowed =
        conn.connection.upgrade().map_or(0, |open| open.borrow().current_max_send_streams());
    !conn.sender.is_closed()
        && Rc::strong_count(conn) <= MAX_STREAMS.min(allowed)
        && conn.awaiting_response_since.get().is_none_or(|since| since.elapsed() < spec.timeout)
}

fn release_stream(conn: Http2Conn, timeout: &ResponseTimeout) {
    conn.last_used.set(Instant::now());
    let Some(upload_end) = timeout.upload_end() else { return };
    let mut timeout = timeout.renewed();
    tokio::task::spawn_local(async move {
        match timeout.wait_for(upload_end).await {
            Ok(()) => conn.last_used.set(Instant::now()),
            Err(_) => {
                timeout.give_up_stuck_upload();
                Checkout::Http2(conn).retire();
            }
        }
    });
}

fn with_conns(upstream: u64, change: impl FnOnce(&mut EndpointConns)) {
    POOL.with_borrow_mut(|conns| change(conns.entry(upstream).or_default()));
}

fn park(conn: Http1Conn) {
    conn.driver.iter().for_each(|driver| driver.pause());
    conn.last_used.set(Instant::now());
    with_conns(conn.upstream.id, |conns| {
        if conns.idle.len() < MAX_IDLE_PER_UPSTREAM {
            conns.idle.push(conn);
        }
    });
}

/// Runs on each worker for as long as it lives.
pub async fn close_idle_connections() {
    loop {
        tokio::time::sleep(IDLE_CHECK_INTERVAL).await;
        let next_check = Instant::now() + IDLE_CHECK_INTERVAL;
        POOL.with_borrow_mut(|conns| {
            conns.retain(|_, EndpointConns { idle, multiplexed }| {
                idle.retain(|conn| !conn.sender.is_closed() && conn.may_idle_until(next_check));
                idle.iter().flat_map(|conn| &conn.driver).for_each(|driver| driver.resume());
                multiplexed.retain(|conn| {
                    let in_use = Rc::strong_count(conn) > 1;
                    !conn.sender.is_closed() && (in_use || conn.may_idle_until(next_check))
                });
                !idle.is_empty() || !multiplexed.is_empty()
            });
        });
    }
}
