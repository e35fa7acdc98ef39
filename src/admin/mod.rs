//! The admin listener: /metrics, /health, the JSON API and the status page.

mod access;
mod health;
mod keys;
mod metrics;
mod overview;
mod response;
mod routes;

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpListener;
use tokio::task::JoinHandle;

use crate::instance::Instance;
pub use response::SERVER_NAME;

const MAX_CONNECTIONS: usize = 64;
const HEAD_TIMEOUT: Duration = Duration::from_secs(10);
/// After this a connection finishes its request, has as long again to do so, and is closed.
const CONNECTION_LIFETIME: Duration = Duration::from_secs(60);

pub async fn serve(listener: TcpListener, instance: Arc<Instance>) {
    let is_on_loopback = listener.local_addr().is_ok_and(|address| address.ip().is_loopback());
    let mut open = VecDeque::<JoinHandle<()>>::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        // The oldest makes way, so that idle connections cannot keep a health check out.
        open.retain(|connection| !connection.is_finished());
        if open.len() >= MAX_CONNECTIONS
            && let Some(oldest) = open.pop_front()
        {
            oldest.abort();
            let _ = oldest.await;
        }
        let instance = instance.clone();
        open.push_back(tokio::spawn(async move {
            let service = service_fn(|request| async {
                Ok::<_, Infallible>(routes::route(instance.clone(), is_on_loopback, request).await)
            });
            let mut builder = http1::Builder::new();
            builder
                .timer(TokioTimer::new())
                .header_read_timeout(HEAD_TIMEOUT)
                .max_buf_size(64 << 10);
            let mut connection =
                std::pin::pin!(builder.serve_connection(TokioIo::new(stream), service));
            if tokio::time::timeout(CONNECTION_LIFETIME, &mut connection).await.is_err() {
                connection.as_mut().graceful_shutdown();
                let _ = tokio::time::timeout(CONNECTION_LIFETIME, connection).await;
            }
        }));
    }
}
