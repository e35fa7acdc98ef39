//! Takes a new connection from its first byte to HTTP: PROXY header, TLS, then HTTP/1 or HTTP/2.

use std::rc::Rc;

use tokio::net::TcpStream;

use super::conn::{AddressGuard, CloseReason, Connection, Socket};
use super::listener::accept::Accepted;
use super::{Worker, http1, http2, tls};

const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n";

enum Protocol {
    Tls,
    Http1,
    Http2,
}

/// Serves a connection until it ends, and logs why it did.
pub async fn serve_connection(worker: Rc<Worker>, stream: TcpStream, accepted: Accepted) {
    let connection = Connection::new(worker, accepted.peer.ip(), accepted.local);
    let mut socket = Socket::new(stream, connection.clone());
    let opened = connection.before_deadline(open(&mut socket, &connection)).await;
    let reason = match opened.flatten() {
        Ok((_counted, Protocol::Http1)) => http1::serve(socket, &connection).await,
        Ok((_counted, Protocol::Http2)) => Box::pin(http2::serve(socket, &connection)).await,
        Ok((_counted, Protocol::Tls)) => {
            Box::pin(tls::serve(socket, &connection)).await.unwrap_or_else(|reason| reason)
        }
        Err(reason) => reason,
    };
    match reason.client_error() {
        Some(error) => error.report(connection.peer(), format_args!("connection closed: {reason}")),
        None => tracing::debug!("connection closed: {reason}"),
    }
}

/// Learns who the peer is and what it speaks.
async fn open(
    socket: &mut Socket,
    connection: &Connection,
) -> Result<(AddressGuard, Protocol), CloseReason> {
    let counted = connection.identify(socket).await?;
    if connection.worker.generation().config.tls_ports.contains_key(&connection.local.port()) {
        // A health check that closes without a byte has failed no handshake.
        if socket.peeked.is_empty() {
            socket.peek_more().await?;
        }
        return Ok((counted, Protocol::Tls));
    }
    while socket.peeked.len() < HTTP2_PREFACE.len() && HTTP2_PREFACE.starts_with(&socket.peeked) {
        socket.peek_more().await?;
    }
    let is_http2 = socket.peeked.starts_with(HTTP2_PREFACE);
    Ok((counted, if is_http2 { Protocol::Http2 } else { Protocol::Http1 }))
}
