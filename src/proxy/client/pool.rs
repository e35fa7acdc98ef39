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
use super::{Descriptor, Dialled, dial};
use crate::io::Forgiving;
use crate::proxy::body::Patience;
use crate::proxy::retry::Spare;
use crate::proxy::{PoolSpec, Upload, Upstream};

const MAX_IDLE_PER_UPSTREAM: usize = 1024;
const IDLE_CHECK_INTERVAL: Duration = Duration::from_millis(250);
/// About the most that one connection buffers, and the largest head of an upstream's.
pub const MAX_BUFFER: usize = 128 << 10;
/// The least that RFC 9113 recommends a server to allow.
const MAX_STREAMS: usize = 100;
const STREAM_WINDOW: u32 = 256 << 10;

thread_local! {
    static LINKS: RefCell<HashMap<u64, Links>> = RefCell::default();
}

type Http1Link = Box<Link<http1::SendRequest<Upload>>>;
type Http2Link = Rc<Link<http2::SendRequest<Upload>>>;

/// A worker's connections to one upstream.
#[derive(Default)]
struct Links {
    idle: Vec<Http1Link>,
    multiplexed: Vec<Http2Link>,
}

/// One request's use of a connection. Dropping it closes an HTTP/1 connection.
pub enum Lease {
    Http1(Http1Link),
    Http2(Http2Link),
}

/// What a request needs of a connection.
#[derive(Clone, Copy)]
pub struct Need {
    /// HTTP/2, if the upstream speaks it.
    pub http2: bool,
    /// See [`Descriptor`].
    pub is_extra: bool,
}

pub struct Link<Sender> {
    pub sender: Sender,
    upstream: Arc<Upstream>,
    idle_timeout: Duration,
    last_used: Cell<Instant>,
    /// For HTTP/2, as is the next.
    connection: Weak<RefCell<http2::Connection<TokioIo<Forgiving>, Upload, Spawner>>>,
    /// When the first request since the last answer was sent.
    pub unanswered_since: Cell<Option<Instant>>,
    /// For HTTP/1, as are the next two.
    pub spare: Spare,
    driver: Option<Rc<Driver>>,
    declined_http2: bool,
    descriptor: Descriptor,
    /// Dropping this ends the tasks that drive the connection, and so closes it.
    _tasks: Rc<RefCell<JoinSet<()>>>,
}

#[derive(Clone)]
struct Spawner(Weak<RefCell<JoinSet<()>>>);

impl Lease {
    /// A connection that is open and has room, if there is one.
    #[inline]
    pub fn reuse(upstream: &Upstream, need: Need, spec: &PoolSpec) -> Option<Self> {
        LINKS.with_borrow_mut(|links| {
            let Links { idle, multiplexed } = links.get_mut(&upstream.id)?;
            if need.http2
                && let Some(link) = multiplexed.iter().find(|link| has_room(link, spec))
            {
                link.last_used.set(Instant::now());
                return Some(Self::Http2(link.clone()));
            }
            let suits = |link: &Http1Link| {
                link.sender.is_ready()
                    && (!need.http2 || link.declined_http2)
                    && link.descriptor.lend(need.is_extra)
            };
            let link = idle.remove(idle.iter().rposition(suits)?);
            link.driver.iter().for_each(|driver| driver.rouse());
            Some(Self::Http1(link))
        })
    }

    pub async fn connect(
        upstream: &Arc<Upstream>,
        http2: bool,
        spec: &PoolSpec,
        descriptor: Descriptor,
    ) -> io::Result<Self> {
        let Dialled { io, speaks_http2 } = dial(upstream, http2, spec.connect_timeout).await?;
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
            return Ok(Self::Http1(Box::new(Link {
                driver: Some(driver),
                declined_http2: http2,
                ..Link::new(sender, upstream, spec, tasks, descriptor)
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
        let link = Link::new(sender, upstream, spec, tasks, descriptor);
        let link = Rc::new(Link { connection: Rc::downgrade(&connection), ..link });
        spawner.spawn(poll_fn(move |cx| Pin::new(&mut *connection.borrow_mut()).poll(cx)));
        with_links(upstream.id, |links| links.multiplexed.push(link.clone()));
        Ok(Self::Http2(link))
    }

    /// Reads from the upstream in the caller's own task. See [`Driver::poll_here`].
    pub fn drive(&self, cx: &mut Context<'_>) {
        if let Self::Http1(link) = self
            && let Some(driver) = &link.driver
        {
            driver.poll_here(cx);
        }
    }

    pub fn upstream(&self) -> &Upstream {
        match self {
            Self::Http1(link) => &link.upstream,
            Self::Http2(link) => &link.upstream,
        }
    }

    /// Pools the connection after its answer has ended. If the upstream answered early, the rest
    /// of the upload goes on for as long as it moves.
    pub fn release(self, patience: &Patience) {
        let mut link = match self {
            Self::Http1(link) => link,
            Self::Http2(link) => return release_stream(link, patience),
        };
        link.driver.iter().for_each(|driver| driver.rouse());
        if link.sender.is_ready() {
            park(link);
        } else if !link.sender.is_closed() {
            let mut patience = patience.renewed();
            tokio::task::spawn_local(async move {
                let ready = patience.wait_for(link.sender.ready()).await;
                if let Ok(Ok(())) = ready {
                    park(link);
                }
            });
        }
    }

    /// Gives no more requests to a connection that may be dead.
    pub fn retire(self) {
        if let Self::Http2(link) = self {
            with_links(link.upstream.id, |links| {
                links.multiplexed.retain(|other| !Rc::ptr_eq(other, &link))
            });
        }
    }
}

impl<Sender> Link<Sender> {
    fn new(
        sender: Sender,
        upstream: &Arc<Upstream>,
        spec: &PoolSpec,
        tasks: Rc<RefCell<JoinSet<()>>>,
        descriptor: Descriptor,
    ) -> Self {
        let last_used = Cell::new(Instant::now());
        Self {
            sender,
            upstream: upstream.clone(),
            idle_timeout: spec.idle_timeout,
            last_used,
            spare: Spare::default(),
            driver: None,
            declined_http2: false,
            connection: Weak::new(),
            unanswered_since: Cell::new(None),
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
fn has_room(link: &Http2Link, spec: &PoolSpec) -> bool {
    let allowed =
        link.connection.upgrade().map_or(0, |open| open.borrow().current_max_send_streams());
    !link.sender.is_closed()
        && Rc::strong_count(link) <= MAX_STREAMS.min(allowed)
        && link.unanswered_since.get().is_none_or(|since| since.elapsed() < spec.timeout)
}

fn release_stream(link: Http2Link, patience: &Patience) {
    link.last_used.set(Instant::now());
    let Some(upload_end) = patience.upload_end() else { return };
    let mut patience = patience.renewed();
    tokio::task::spawn_local(async move {
        match patience.wait_for(upload_end).await {
            Ok(()) => link.last_used.set(Instant::now()),
            Err(_) => {
                patience.give_up_stuck_upload();
                Lease::Http2(link).retire();
            }
        }
    });
}

fn with_links(upstream: u64, change: impl FnOnce(&mut Links)) {
    LINKS.with_borrow_mut(|links| change(links.entry(upstream).or_default()));
}

fn park(link: Http1Link) {
    link.driver.iter().for_each(|driver| driver.rest());
    link.last_used.set(Instant::now());
    with_links(link.upstream.id, |links| {
        if links.idle.len() < MAX_IDLE_PER_UPSTREAM {
            links.idle.push(link);
        }
    });
}

/// Runs on each worker for as long as it lives.
pub async fn close_idle_links() {
    loop {
        tokio::time::sleep(IDLE_CHECK_INTERVAL).await;
        let next_check = Instant::now() + IDLE_CHECK_INTERVAL;
        LINKS.with_borrow_mut(|links| {
            links.retain(|_, Links { idle, multiplexed }| {
                idle.retain(|link| !link.sender.is_closed() && link.may_idle_until(next_check));
                idle.iter().flat_map(|link| &link.driver).for_each(|driver| driver.rouse());
                multiplexed.retain(|link| {
                    let in_use = Rc::strong_count(link) > 1;
                    !link.sender.is_closed() && (in_use || link.may_idle_until(next_check))
                });
                !idle.is_empty() || !multiplexed.is_empty()
            });
        });
    }
}
