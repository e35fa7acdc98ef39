//! Opens a byte stream to an upstream.

use std::io;
use std::time::Duration;

use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::net::{TcpStream, UnixStream};

use crate::io::{Forgiving, Gathering, Stream};
use crate::proxy::{Scheme, Upstream};

pub struct Dialled {
    pub io: TokioIo<Forgiving>,
    pub speaks_http2: bool,
}

/// `patience` is for each of the upstream's addresses, and again for a TLS handshake.
pub async fn dial(
    upstream: &Upstream,
    offer_http2: bool,
    patience: Duration,
) -> io::Result<Dialled> {
    let target = &upstream.spec.target;
    let (stream, speaks_http2): (Box<dyn Stream>, _) = match (&target.scheme, &upstream.spec.trust)
    {
        (Scheme::Unix(path), _) => {
            (Box::new(within(patience, UnixStream::connect(path)).await?), false)
        }
        (Scheme::Https, Some(trust)) => {
            let name = ServerName::try_from(target.host().to_owned()).map_err(io::Error::other)?;
            let tcp = dial_tcp(upstream, patience).await?;
            let protocols = if offer_http2 { &["h2", "http/1.1"][..] } else { &["http/1.1"] };
            let tls = within(patience, trust.connector(protocols).connect(name, tcp)).await?;
            let speaks_http2 = tls.get_ref().1.alpn_protocol() == Some(b"h2");
            (Box::new(tls), speaks_http2)
        }
        (Scheme::Https, None) => {
            return Err(io::Error::other("no certificate authority is trusted"));
        }
        (scheme, _) => (Box::new(dial_tcp(upstream, patience).await?), *scheme == Scheme::H2c),
    };
    Ok(Dialled { io: TokioIo::new(Forgiving::new(stream)), speaks_http2 })
}

async fn dial_tcp(upstream: &Upstream, patience: Duration) -> io::Result<Gathering> {
    let mut failure = io::Error::other("its name has no address");
    for address in upstream.addresses().iter() {
        match within(patience, TcpStream::connect(address)).await {
            Ok(stream) => {
                upstream.prefer(*address);
                return stream.set_nodelay(true).map(|()| Gathering(stream));
            }
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

pub async fn within<T>(
    patience: Duration,
    task: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    tokio::time::timeout(patience, task).await?
}
