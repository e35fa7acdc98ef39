//! The proxy's own GET requests, which run on the main thread and use no pool.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use http::header::{HOST, USER_AGENT};
use http::uri::{Authority, PathAndQuery};
use http::{Request, Response};
use http_body_util::{BodyExt, Empty, Limited};
use hyper::body::Incoming;
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};

use super::Upstream;
use super::client::{Dialed, dial, within};
use super::upstream::Endpoint;

/// The body of a 200, of up to `max_bytes`.
pub async fn document(
    server: &Upstream,
    path: &PathAndQuery,
    max_bytes: usize,
    timeout: Duration,
) -> io::Result<Bytes> {
    let mut result = Err(io::Error::other("its name has no address"));
    for endpoint in tokio::time::timeout(timeout, server.resolved_endpoints()).await?.iter() {
        result = get(endpoint, None, path, timeout).await;
        if result.is_ok() {
            break;
        }
    }
    let response = result?;
    if response.status() != http::StatusCode::OK {
        return Err(io::Error::other(format!("the server returned {}", response.status())));
    }
    let body = Limited::new(response.into_body(), max_bytes).collect();
    Ok(tokio::time::timeout(timeout, body).await?.map_err(io::Error::other)?.to_bytes())
}

/// The connection is closed when the response is dropped.
pub async fn get(
    endpoint: &Endpoint,
    host: Option<&Authority>,
    path: &PathAndQuery,
    timeout: Duration,
) -> io::Result<Response<Incoming>> {
    within(timeout, async {
        let Dialed { io, speaks_http2 } = dial(endpoint, false, timeout).await?;
        let io = TokioIo::new(io);
        let authority = host.unwrap_or(&endpoint.spec.target.authority);
        let request =
            Request::builder().header(USER_AGENT, concat!("tidegate/", env!("CARGO_PKG_VERSION")));
        let request = match speaks_http2 {
            true => request.uri(format!("http://{authority}{path}")),
            false => request.uri(path.clone()).header(HOST, authority.as_str()),
        };
        let request = request.body(Empty::<Bytes>::new()).map_err(io::Error::other)?;
        let exchange = async {
            if speaks_http2 {
                let (mut sender, connection) = http2::handshake(TokioExecutor::new(), io).await?;
                tokio::spawn(connection);
                sender.send_request(request).await
            } else {
                let (mut sender, connection) = http1::handshake(io).await?;
                tokio::spawn(connection);
                sender.send_request(request).await
            }
        };
        exchange.await.map_err(io::Error::other)
    })
    .await
}
