//! A TCP stream that sends small vectored writes as one plain one.
//!
//! `writev` goes through the kernel's file layer, which costs more than copying a head and a
//! small body together for `send`.

use std::cell::RefCell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

const MAX_COALESCED: usize = 8 << 10;

thread_local! {
    static COALESCED: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// Copies vectored writes of up to 8 KiB into one buffer.
pub struct CoalescedTcp(pub TcpStream);

impl AsyncRead for CoalescedTcp {
    #[inline]
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, buffer)
    }
}

impl AsyncWrite for CoalescedTcp {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        match slices {
            [only] => self.poll_write(cx, only),
            _ if slices.iter().map(|slice| slice.len()).sum::<usize>() > MAX_COALESCED => {
                Pin::new(&mut self.0).poll_write_vectored(cx, slices)
            }
            _ => COALESCED.with_borrow_mut(|coalesced| {
                coalesced.clear();
                slices.iter().for_each(|slice| coalesced.extend_from_slice(slice));
                self.poll_write(cx, coalesced)
            }),
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
