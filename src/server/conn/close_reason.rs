//! Why a client's connection ended, for the DEBUG log.

use std::io;

use crate::telemetry::logs::with_causes;

#[derive(Debug, thiserror::Error)]
pub enum CloseReason {
    #[error("the client closed it, or its last response was sent")]
    Done,
    #[error("its response was cut short")]
    CutShort,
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
    #[error("{}", with_causes(.0))]
    Http(hyper::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}
