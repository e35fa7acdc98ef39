//! Runs an HTTP/1 connection to an upstream, in a task of its own or in the one that reads it.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};

use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;

use crate::io::EarlyResponseIo;
use crate::proxy::Upload;

enum Connection {
    Plain(Box<http1::Connection<TokioIo<EarlyResponseIo>, Upload>>),
    /// hyper can hand this one's stream to a tunnel, but cannot give it back to us.
    Upgradable(Pin<Box<dyn Future<Output = hyper::Result<()>>>>),
}

pub struct Driver {
    /// `None` once it has ended. An error reaches the request that it concerns by another way.
    connection: RefCell<Option<Connection>>,
    own_task: RefCell<Waker>,
    /// Its own task leaves the connection alone.
    is_paused: Cell<bool>,
}

impl Driver {
    pub fn new(connection: http1::Connection<TokioIo<EarlyResponseIo>, Upload>) -> Rc<Self> {
        let connection = RefCell::new(Some(Connection::Plain(Box::new(connection))));
        Rc::new(Self {
            connection,
            own_task: RefCell::new(Waker::noop().clone()),
            is_paused: Cell::new(false),
        })
    }

    pub async fn run(self: Rc<Self>) {
        poll_fn(|cx| {
            self.own_task.borrow_mut().clone_from(cx.waker());
            if self.is_paused.get() { Poll::Pending } else { self.poll(cx) }
        })
        .await;
    }

    /// Between one task's read and another's write, every other connection takes its turn and
    /// pushes the bytes out of the cache. So a large response is read by the task that writes it.
    pub fn poll_here(&self, cx: &mut Context<'_>) {
        self.pause();
        let _ = self.poll(cx);
    }

    /// Taking a response's body wakes its connection for nothing, so one that has just been pooled is
    /// left alone. If it is closed meanwhile, hyper sees that before it writes the next request.
    pub fn pause(&self) {
        self.is_paused.set(true);
    }

    /// Ends a pause, and looks at whatever has happened during it.
    pub fn resume(&self) {
        if self.is_paused.take() {
            self.own_task.borrow().wake_by_ref();
        }
    }

    /// Call before a request that may get a 101.
    pub fn allow_upgrade(&self) {
        let mut connection = self.connection.borrow_mut();
        *connection = match connection.take() {
            Some(Connection::Plain(plain)) => {
                Some(Connection::Upgradable(Box::pin(plain.with_upgrades())))
            }
            other => other,
        };
    }

    /// Takes the stream of an idle connection back from hyper, if nothing is left unread.
    pub fn take_stream(&self) -> Option<EarlyResponseIo> {
        let Connection::Plain(connection) = self.connection.take()? else { return None };
        let parts = connection.into_parts();
        parts.read_buf.is_empty().then(|| parts.io.into_inner())
    }

    fn poll(&self, cx: &mut Context<'_>) -> Poll<()> {
        let mut connection = self.connection.borrow_mut();
        let _result = match &mut *connection {
            Some(Connection::Plain(running)) => ready!(Pin::new(&mut **running).poll(cx)),
            Some(Connection::Upgradable(running)) => ready!(running.as_mut().poll(cx)),
            None => Ok(()),
        };
        *connection = None;
        Poll::Ready(())
    }
}
