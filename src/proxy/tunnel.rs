//! Relays a WebSocket's bytes both ways.

use std::cell::Cell;
use std::io;
use std::time::Duration;

use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, split};
use tokio::time::{Instant, sleep_until};

const BUFFER: usize = 16 << 10;
/// After one side has closed, how long the other may send nothing.
const CLOSING_TIMEOUT: Duration = Duration::from_secs(2);

/// Runs until both sides have closed, one has failed, or neither has moved for `idle_timeout`.
/// `early` is what the client sent behind its request. Returns the bytes sent to the client.
pub async fn relay(
    client: impl AsyncRead + AsyncWrite,
    early: &[u8],
    upstream: OnUpgrade,
    idle_timeout: Duration,
) -> u64 {
    let Ok(Ok(upstream)) = tokio::time::timeout(idle_timeout, upstream).await else { return 0 };
    let (from_client, to_client) = split(client);
    let (from_upstream, to_upstream) = split(TokioIo::new(upstream));
    let last_moved = Cell::new(Instant::now());
    let (sent, received) = (Cell::new(0), Cell::new(0));
    let mut up =
        std::pin::pin!(copy(early.chain(from_client), to_upstream, &last_moved, &received));
    let mut down = std::pin::pin!(copy(from_upstream, to_client, &last_moved, &sent));
    let idle_for = async |limit: Duration| {
        while last_moved.get().elapsed() < limit {
            sleep_until(last_moved.get() + limit).await;
        }
    };
    let closing = idle_for(idle_timeout.min(CLOSING_TIMEOUT));
    tokio::select! {
        _ = &mut up => tokio::select! { _ = down => {}, () = closing => {} },
        _ = &mut down => tokio::select! { _ = up => {}, () = closing => {} },
        () = idle_for(idle_timeout) => {}
    }
    sent.get()
}

async fn copy(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    last_moved: &Cell<Instant>,
    total: &Cell<u64>,
) -> io::Result<()> {
    let mut buffer = Vec::with_capacity(BUFFER);
    while from.read_buf(&mut buffer).await.is_ok_and(|count| count > 0) {
        to.write_all(&buffer).await?;
        to.flush().await?;
        total.update(|total| total + buffer.len() as u64);
        last_moved.set(Instant::now());
        buffer.clear();
    }
    last_moved.set(Instant::now());
    to.shutdown().await
}
