//! Holds small writes back until a connection has nothing more to say.
//!
//! HTTP/2 flushes after every response. Responses that are ready together then share one TLS record
//! and one system call.

use std::cell::RefCell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// What fits in one TLS record.
const MAX_HELD: usize = 16 << 10;

/// One handle goes to hyper, and the other to whoever calls [`Corked::poll_release`].
pub struct Corked<Stream>(Rc<RefCell<Inner<Stream>>>);

struct Inner<Stream> {
    stream: Stream,
    held: Vec<u8>,
    sent: usize,
}

impl<Stream: AsyncWrite + Unpin> Corked<Stream> {
    pub fn pair(stream: Stream) -> (Self, Self) {
        let inner = Rc::new(RefCell::new(Inner { stream, held: Vec::new(), sent: 0 }));
        (Self(inner.clone()), Self(inner))
    }

    /// `None` while hyper has the other handle.
    pub fn into_stream(self) -> Option<Stream> {
        Rc::into_inner(self.0).map(|inner| inner.into_inner().stream)
    }

    /// Call whenever the connection is about to wait.
    pub fn poll_release(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let inner = &mut *self.0.borrow_mut();
        ready!(inner.poll_send_held(cx))?;
        Pin::new(&mut inner.stream).poll_flush(cx)
    }
}

impl<Stream: AsyncWrite + Unpin> Inner<Stream> {
    fn poll_send_held(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while self.sent < self.held.len() {
            match ready!(Pin::new(&mut self.stream).poll_write(cx, &self.held[self.sent..]))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => self.sent += count,
            }
        }
        (self.held, self.sent) = (Vec::new(), 0);
        Poll::Ready(Ok(()))
    }
}

impl<Stream: AsyncRead + Unpin> AsyncRead for Corked<Stream> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0.borrow_mut().stream).poll_read(cx, buffer)
    }
}

impl<Stream: AsyncWrite + Unpin> AsyncWrite for Corked<Stream> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let inner = &mut *self.0.borrow_mut();
        let size: usize = slices.iter().map(|slice| slice.len()).sum();
        if inner.held.len() + size > MAX_HELD {
            ready!(inner.poll_send_held(cx))?;
        }
        if size > MAX_HELD / 2 && inner.held.is_empty() {
            return Pin::new(&mut inner.stream).poll_write_vectored(cx, slices);
        }
        inner.held.reserve(size.max(MAX_HELD / 4));
        slices.iter().for_each(|slice| inner.held.extend_from_slice(slice));
        Poll::Ready(Ok(size))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_release(cx))?;
        Pin::new(&mut self.0.borrow_mut().stream).poll_shutdown(cx)
    }
}
