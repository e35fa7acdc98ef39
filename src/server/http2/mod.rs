//! Serves HTTP/2 on one connection.

mod streams;

use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use hyper::server::conn::http2::Builder;
use hyper_util::rt::TokioIo;

use super::conn::{ClientStream, Connection};
use super::handler::MAX_HEAD;
use crate::io::{Corked, IdleTimer, Timer};
use crate::proxy::MAX_BUFFER;
use streams::Streams;

const MAX_STREAMS: u32 = 200;
const STREAM_WINDOW: u32 = 512 << 10;
const CONNECTION_WINDOW: u32 = 4 << 20;
/// A client that does not answer GOAWAY is left after this long with nothing to send it.
const GOAWAY_TIMEOUT: Duration = Duration::from_secs(2);

pub async fn serve(stream: impl ClientStream, connection: &Rc<Connection>) {
    connection.timeouts.multiplexed.set(true);
    let (stream, cork) = Corked::pair(stream);
    let streams = Streams::new(connection);
    // A client goes on opening its window while it takes the last answers from the kernel.
    if serve_connection(stream, &cork, connection, &streams).await
        && let Some(mut stream) = cork.into_stream()
    {
        let patience = GOAWAY_TIMEOUT + streams.reading_time();
        stream.socket().linger_for(patience, patience).await;
    }
}

/// Whether the connection ended in good order.
async fn serve_connection<Stream: ClientStream>(
    stream: Corked<Stream>,
    cork: &Corked<Stream>,
    connection: &Connection,
    streams: &Streams,
) -> bool {
    let timeouts = &connection.timeouts;
    let mut http = pin!(
        Builder::new(streams.clone())
            .max_concurrent_streams(MAX_STREAMS)
            .max_header_list_size(MAX_HEAD as u32)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_send_buf_size(MAX_BUFFER)
            .serve_connection(TokioIo::new(stream), streams.clone())
    );
    let (mut timer, mut closing, mut patience) = (Timer::default(), false, GOAWAY_TIMEOUT);
    let (mut quiet, mut idle) = (IdleTimer::default(), IdleTimer::default());
    poll_fn(|cx| {
        // hyper's last words go out too, if they can at once.
        match (http.as_mut().poll(cx), cork.poll_release(cx)) {
            (_, Poll::Ready(Err(_))) => return Poll::Ready(false),
            (Poll::Ready(ending), _) => return Poll::Ready(ending.is_ok()),
            _ => {}
        }
        let overdue = connection.poll_overdue(&mut timer, cx).is_ready();
        if overdue && timeouts.is_write_blocked() {
            return Poll::Ready(false);
        }
        if !closing {
            closing = overdue || timeouts.should_close();
            if closing {
                http.as_mut().graceful_shutdown();
                cx.waker().wake_by_ref();
            }
            return Poll::Pending;
        }
        if timeouts.is_busy() {
            quiet.progress();
            idle.progress();
            return Poll::Pending;
        }
        // The ends of answers may still be waiting for the client's window.
        let has_work = timeouts.is_write_blocked() || streams.have_unsent();
        if timeouts.moved.take() || has_work {
            quiet.progress();
            patience = GOAWAY_TIMEOUT + streams.reading_time();
        }
        let is_over = idle.poll_exceeds(connection.worker.timeouts().body, cx).is_ready()
            || !has_work && quiet.poll_exceeds(patience, cx).is_ready();
        if is_over { Poll::Ready(false) } else { Poll::Pending }
    })
    .await
}
