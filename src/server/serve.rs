//! Takes a new connection from its first byte to HTTP: PROXY header, TLS, then HTTP/1 or HTTP/2.

use std::io;
use std::rc::Rc;

use tokio::net::TcpStream;

use super::conn::{CloseReason, Connection, Socket};
use super::listener::accept::Accepted;
use super::{Worker, http1, http2, tls};

const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n";

/// Serves a connection until it ends, and logs why it did.
pub async fn serve_connection(worker: Rc<Worker>, stream: TcpStream, accepted: Accepted) {
    let connection = Connection::new(worker, accepted.peer.ip(), accepted.local);
    let (Ok(reason) | Err(reason)) = serve(stream, &connection).await;
    tracing::debug!("connection closed: {reason}");
}

/// An error means that it never got as far as HTTP.
async fn serve(stream: TcpStream, connection: &Rc<Connection>) -> Result<CloseReason, CloseReason> {
    let mut socket = Socket::new(stream, connection.clone());
    let _counted = connection.before_deadline(connection.identify(&mut socket)).await??;
    if connection.worker.generation().config.tls_ports.contains_key(&connection.local.port()) {
        Box::pin(tls::serve(socket, connection)).await
    } else if connection.before_deadline(opens_with_http2(&mut socket)).await?? {
        Ok(Box::pin(http2::serve(socket, connection)).await)
    } else {
        Ok(http1::serve(socket, connection).await)
    }
}

async fn opens_with_http2(socket: &mut Socket) -> io::Result<bool> {
    while socket.peeked.len() < HTTP2_PREFACE.len() && HTTP2_PREFACE.starts_with(&socket.peeked) {
        socket.peek_more().await?;
    }
    Ok(socket.peeked.starts_with(HTTP2_PREFACE))
}
