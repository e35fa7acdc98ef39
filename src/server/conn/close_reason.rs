//! Why a client's connection ended, for the DEBUG log.

use std::io;

#[derive(Debug, thiserror::Error)]
pub enum CloseReason {
    #[error("either side ended it in good order")]
    Done,
    #[error("no complete request head came within the `header` timeout")]
    HeaderTimeout,
    #[error("no request came within the `idle` timeout")]
    IdleTimeout,
    #[error("the client read nothing within the `body` timeout")]
    WriteTimeout,
    #[error("its address has reached max_connections_per_address")]
    TooManyConnections,
    #[error("a trusted proxy sent no valid PROXY header")]
    ProxyHeader,
    #[error("TLS handshake failed: {0}")]
    Handshake(io::Error),
    #[error(transparent)]
    Http(hyper::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}
