//! Reports the streams that h2 resets by itself, such as those with a malformed head.
//!
//! Neither h2 nor hyper tells us of them, so this looks for RST_STREAM among the frames that go out.

use std::io::{self, IoSlice};
use std::net::IpAddr;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use h2::Reason;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::telemetry::ClientError;

const FRAME_HEADER: usize = 9;
const RST_STREAM: u8 = 3;
/// A frame header and an error code.
const RST_STREAM_LENGTH: usize = FRAME_HEADER + 4;

/// A client's stream, which follows the frame headers that are written to it.
pub struct ResetReporter<Stream> {
    stream: Stream,
    peer: IpAddr,
    /// The start of the current frame, and how much of that has been written.
    start: [u8; RST_STREAM_LENGTH],
    filled: usize,
    /// What is left of a payload that is of no interest.
    to_skip: usize,
}

impl<Stream> ResetReporter<Stream> {
    pub fn new(stream: Stream, peer: IpAddr) -> Self {
        Self { stream, peer, start: [0; RST_STREAM_LENGTH], filled: 0, to_skip: 0 }
    }

    fn scan(&mut self, mut bytes: &[u8]) {
        while let Some(rest) = bytes.get(self.to_skip..) {
            self.to_skip = 0;
            let wanted = if self.filled < FRAME_HEADER { FRAME_HEADER } else { RST_STREAM_LENGTH };
            let count = rest.len().min(wanted - self.filled);
            self.start[self.filled..][..count].copy_from_slice(&rest[..count]);
            self.filled += count;
            if self.filled < wanted {
                return;
            }
            bytes = &rest[count..];
            match self.start {
                [_, _, _, RST_STREAM, ..] if self.filled == FRAME_HEADER => continue,
                [_, _, _, RST_STREAM, .., a, b, c, d] => {
                    self.report(u32::from_be_bytes([a, b, c, d]).into());
                }
                [a, b, c, ..] => self.to_skip = u32::from_be_bytes([0, a, b, c]) as usize,
            }
            self.filled = 0;
        }
        self.to_skip -= bytes.len();
    }

    /// The other codes are our own doing, or come of ordinary races.
    #[cold]
    fn report(&self, code: Reason) {
        if let Reason::PROTOCOL_ERROR | Reason::FLOW_CONTROL_ERROR | Reason::FRAME_SIZE_ERROR = code
        {
            let message = format_args!("stream reset: a malformed request or frame ({code:?})");
            ClientError::Http2Protocol.report(self.peer, message);
        }
    }
}

impl<Stream: AsyncRead + Unpin> AsyncRead for ResetReporter<Stream> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl<Stream: AsyncWrite + Unpin> AsyncWrite for ResetReporter<Stream> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = ready!(Pin::new(&mut self.stream).poll_write_vectored(cx, slices))?;
        let mut left = written;
        for slice in slices {
            let count = slice.len().min(left);
            self.scan(&slice[..count]);
            left -= count;
        }
        Poll::Ready(Ok(written))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
