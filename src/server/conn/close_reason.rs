//! Why a client's connection ended, for the DEBUG log and the metrics.

use std::error::Error;
use std::io;

use crate::telemetry::ClientError;
use crate::telemetry::logs::with_causes;

#[derive(Debug, thiserror::Error)]
pub enum CloseReason {
    #[error("the client closed it, or its last response was sent")]
    Done,
    #[error("its response was cut short")]
    CutShort,
    #[error("the client closed it in the middle of a request head")]
    PartialHead,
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

impl CloseReason {
    /// `None` for an ordinary end. A client may hang up at any time between heads.
    pub fn client_error(&self) -> Option<ClientError> {
        match self {
            Self::PartialHead => Some(ClientError::MalformedHead),
            Self::HeaderTimeout => Some(ClientError::HeaderTimeout),
            Self::ProxyHeader => Some(ClientError::ProxyHeader),
            Self::Handshake(_) => Some(ClientError::TlsHandshake),
            Self::Http(error) if error.is_parse_too_large() => Some(ClientError::HeadTooLarge),
            Self::Http(error) if error.is_parse() => Some(ClientError::MalformedHead),
            Self::Http(error) => {
                let error = error.source()?.downcast_ref::<h2::Error>()?;
                error.is_library().then_some(ClientError::Http2Protocol)
            }
            _ => None,
        }
    }
}
