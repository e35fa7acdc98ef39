//! Serves HTTP/1.0 and 1.1 on one connection, and closes it in the way that suits how it ended.

use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use hyper::server::conn::http1::Builder;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;

use super::conn::{ClientStream, Connection, TimeoutEvent};
use super::handler::{Handler, MAX_HEAD, ResponseBody};
use crate::io::{PrefixedIo, Timer};
use crate::proxy::{MAX_BUFFER, tunnel};

/// A WebSocket that the upstream has accepted.
pub struct Tunnel {
    pub upstream: OnUpgrade,
    pub silence: Duration,
    /// The request lasts for as long as this is held.
    pub response: ResponseBody,
}

enum Ending {
    Done,
    Malformed,
    Broken,
    Overdue,
    Idle,
}

/// hyper holds 16 KiB of buffers, so a connection that has gone idle waits without it.
pub async fn serve(mut stream: impl ClientStream, connection: &Rc<Connection>) {
    let mut early = Bytes::new();
    let (ending, unread) = loop {
        let (ending, unread);
        (stream, ending, unread) =
            serve_connection(stream, std::mem::take(&mut early), connection).await;
        if !matches!(ending, Ending::Idle) {
            break (ending, unread);
        }
        // Half a pipelined head, and then silence. Blank lines between requests mean nothing.
        if !unread.trim_ascii().is_empty() {
            early = unread;
            continue;
        }
        drop(unread);
        let woken = poll_fn(|cx| match connection.timeouts.should_close() {
            true => Poll::Ready(false),
            false => stream.socket().poll_readable(cx).map(|()| true),
        });
        if connection.before_deadline(woken).await != Some(true) {
            break (Ending::Overdue, Bytes::new());
        }
    };
    let lingers = match (ending, connection.tunnel.take()) {
        (Ending::Done, Some(tunnel)) => return Box::pin(relay(stream, unread, *tunnel)).await,
        (Ending::Done, None) => !unread.is_empty() || connection.must_linger.get(),
        (Ending::Malformed, _) => true,
        (Ending::Overdue, _) if !connection.timeouts.is_write_blocked() => false,
        _ => return stream.socket().reset_on_close(),
    };
    stream.finish().await;
    if lingers {
        Box::pin(stream.socket().linger()).await;
    }
}

/// Gives the stream back, with what was read from it and not used.
fn serve_connection<Stream: ClientStream>(
    stream: Stream,
    early: Bytes,
    connection: &Rc<Connection>,
) -> impl Future<Output = (Stream, Ending, Bytes)> {
    let mut builder = Builder::new();
    builder.header_read_timeout(None).max_header_size(MAX_HEAD).max_buf_size(MAX_BUFFER);
    let mut held = Some(Box::new(builder.serve_connection(
        TokioIo::new(PrefixedIo { early, stream }),
        Handler(connection.clone()),
    )));
    let (mut timer, mut closing) = (Timer::default(), false);
    poll_fn(move |cx| {
        let Some(http) = &mut held else { return Poll::Pending };
        let ending = loop {
            if !closing && connection.timeouts.should_close() {
                closing = true;
                Pin::new(&mut **http).graceful_shutdown();
            }
            match Pin::new(&mut **http).poll(cx) {
                // After a request to upgrade, hyper says that it is done before it has flushed.
                Poll::Ready(Ok(())) if !connection.timeouts.is_write_blocked() => {
                    break Ending::Done;
                }
                Poll::Ready(Err(error)) if error.is_parse() => break Ending::Malformed,
                Poll::Ready(Err(_)) => break Ending::Broken,
                _ if !closing && connection.timeouts.should_close() => {}
                _ => match ready!(connection.poll_timeout(&mut timer, cx)) {
                    TimeoutEvent::Overdue => break Ending::Overdue,
                    TimeoutEvent::Idle if closing || connection.may_be_in_body.get() => {}
                    TimeoutEvent::Idle => break Ending::Idle,
                },
            }
        };
        let parts = held.take().map(|http| http.into_parts());
        parts.map_or(Poll::Pending, |parts| {
            Poll::Ready((parts.io.into_inner().stream, ending, parts.read_buf))
        })
    })
}

async fn relay(
    stream: impl ClientStream,
    early: Bytes,
    Tunnel { upstream, silence, mut response }: Tunnel,
) {
    response.count_sent(tunnel::relay(stream, &early, upstream, silence).await);
}
