//! Runs an HTTP/1 connection to an upstream, in a task of its own or in the one that reads it.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

type Connection = Pin<Box<dyn Future<Output = hyper::Result<()>>>>;

pub struct Driver {
    /// `None` once it has ended. An error reaches the request that it concerns by another way.
    connection: RefCell<Option<Connection>>,
    own_task: RefCell<Waker>,
    /// Its own task leaves the connection alone.
    is_paused: Cell<bool>,
}

impl Driver {
    pub fn new(connection: impl Future<Output = hyper::Result<()>> + 'static) -> Rc<Self> {
        let connection = RefCell::new(Some(Box::pin(connection) as Connection));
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

    fn poll(&self, cx: &mut Context<'_>) -> Poll<()> {
        let mut connection = self.connection.borrow_mut();
        if connection.as_mut().is_some_and(|running| running.as_mut().poll(cx).is_pending()) {
            return Poll::Pending;
        }
        *connection = None;
        Poll::Ready(())
    }
}
