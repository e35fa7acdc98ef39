//! The TLS handshake, with the settings of the host that the client names.

use std::rc::Rc;

use rustls::server::Acceptor;
use tokio::io::AsyncWriteExt;
use tokio_rustls::LazyConfigAcceptor;
use tokio_rustls::server::TlsStream;

use super::conn::{Connection, Socket};
use super::{http1, http2};
use crate::tls::Handshake;

const PLAIN_HTTP_ANSWER: &[u8] = b"HTTP/1.1 400 Bad Request\r\n\
    content-type: text/plain\r\nconnection: close\r\ncontent-length: 35\r\n\r\n\
    This port speaks TLS: use https://\n";

pub async fn serve(socket: Socket, connection: &Rc<Connection>) -> Option<()> {
    let stream = Box::pin(connection.before_deadline(shake_hands(socket, connection))).await??;
    connection.timeouts.note_handshake();
    if stream.get_ref().1.alpn_protocol() == Some(b"h2") {
        Box::pin(http2::serve(stream, connection)).await;
    } else {
        http1::serve(stream, connection).await;
    }
    Some(())
}

async fn shake_hands(
    mut socket: Socket,
    connection: &Connection,
) -> Option<Box<TlsStream<Socket>>> {
    if socket.peeked.is_empty() {
        socket.peek_more().await?;
    }
    if socket.peeked.first().is_some_and(u8::is_ascii_uppercase) {
        socket.write_all(PLAIN_HTTP_ANSWER).await.ok()?;
        socket.linger().await;
        return None;
    }
    let failed = |error: &std::io::Error| tracing::debug!("TLS handshake failed: {error}");
    let hello =
        LazyConfigAcceptor::new(Acceptor::default(), socket).await.inspect_err(failed).ok()?;

    let generation = connection.worker.generation();
    let config = &generation.config;
    let named = config
        .tree
        .selectors
        .find(connection.local, hello.client_hello().server_name().unwrap_or_default());
    let index = named.or_else(|| config.tls_ports.get(&connection.local.port()).copied())?;
    let host = config.tree.hosts[index].tls.as_ref()?;

    let stream = hello.into_stream(host.config.clone()).await.inspect_err(failed).ok()?;
    let certificate = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
    connection.handshake.get_or_init(|| Handshake::new(host, certificate.map(AsRef::as_ref)));
    Some(Box::new(stream))
}
