//! Takes a new connection from its first byte to HTTP: PROXY header, TLS, then HTTP/1 or HTTP/2.

use std::rc::Rc;

use tokio::net::TcpStream;

use super::conn::{Connection, Socket};
use super::listener::accept::Accepted;
use super::{Worker, http1, http2, tls};

const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n";

pub async fn serve_connection(
    worker: Rc<Worker>,
    stream: TcpStream,
    arrival: Accepted,
) -> Option<()> {
    let connection = Connection::new(worker, arrival.peer.ip(), arrival.local);
    let mut socket = Socket::new(stream, connection.clone());
    let _slot = connection.before_deadline(connection.identify(&mut socket)).await??;

    if connection.worker.generation().config.tls_ports.contains_key(&connection.local.port()) {
        Box::pin(tls::serve(socket, &connection)).await;
    } else if connection.before_deadline(opens_with_http2(&mut socket)).await?? {
        Box::pin(http2::serve(socket, &connection)).await;
    } else {
        http1::serve(socket, &connection).await;
    }
    Some(())
}

async fn opens_with_http2(socket: &mut Socket) -> Option<bool> {
    while socket.peeked.len() < HTTP2_PREFACE.len() && HTTP2_PREFACE.starts_with(&socket.peeked) {
        socket.peek_more().await?;
    }
    Some(socket.peeked.starts_with(HTTP2_PREFACE))
}
