//! Opens a byte stream to an upstream.

use std::io;
use std::time::Duration;

use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::net::{TcpStream, UnixStream};

use crate::io::{CoalescedTcp, EarlyResponseIo, Stream};
use crate::proxy::{Scheme, Upstream};

pub struct Dialed {
    pub io: TokioIo<EarlyResponseIo>,
    pub speaks_http2: bool,
}

/// `timeout` is for each of the upstream's addresses, and again for a TLS handshake.
pub async fn dial(upstream: &Upstream, offer_http2: bool, timeout: Duration) -> io::Result<Dialed> {
    let target = &upstream.spec.target;
    let (stream, speaks_http2): (Box<dyn Stream>, _) = match (&target.scheme, &upstream.spec.trust)
    {
        (Scheme::Unix(path), _) => {
            (Box::new(within(timeout, UnixStream::connect(path)).await?), false)
        }
        (Scheme::Https, Some(trust)) => {
            let name = ServerName::try_from(target.host().to_owned()).map_err(io::Error::other)?;
            let tcp = dial_tcp(upstream, timeout).await?;
            let protocols = if offer_http2 { &["h2", "http/1.1"][..] } else { &["http/1.1"] };
            let tls = within(timeout, trust.connector(protocols).connect(name, tcp)).await?;
            let speaks_http2 = tls.get_ref().1.alpn_protocol() == Some(b"h2");
            (Box::new(tls), speaks_http2)
        }
        (Scheme::Https, None) => {
            return Err(io::Error::other("no certificate authority is trusted"));
        }
        (scheme, _) => (Box::new(dial_tcp(upstream, timeout).await?), *scheme == Scheme::H2c),
    };
    Ok(Dialed { io: TokioIo::new(EarlyResponseIo::new(stream)), speaks_http2 })
}

async fn dial_tcp(upstream: &Upstream, timeout: Duration) -> io::Result<CoalescedTcp> {
    let mut failure = io::Error::other("its name has no address");
    for address in upstream.addresses().iter() {
        match within(timeout, TcpStream::connect(address)).await {
            Ok(stream) => {
                upstream.prefer(*address);
                return stream.set_nodelay(true).map(|()| CoalescedTcp(stream));
            }
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

pub async fn within<T>(
    timeout: Duration,
    task: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    tokio::time::timeout(timeout, task).await?
}
