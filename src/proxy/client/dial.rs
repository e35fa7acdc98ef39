//! Opens a byte stream to an endpoint.

use std::io;
use std::os::fd::AsFd;
use std::time::Duration;

use rustls::pki_types::ServerName;
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::client::TlsStream;

use crate::io::{CoalescedTcp, EarlyResponseIo, Stream};
use crate::proxy::upstream::{Address, Endpoint};
use crate::proxy::{Scheme, UpstreamSpec};

pub struct Dialed {
    pub io: EarlyResponseIo,
    pub speaks_http2: bool,
}

/// `timeout` is for the connection, and again for a TLS handshake.
pub async fn dial(endpoint: &Endpoint, offer_http2: bool, timeout: Duration) -> io::Result<Dialed> {
    let dialed = |stream: Box<dyn Stream>, speaks_http2| {
        Ok(Dialed { io: EarlyResponseIo::new(stream), speaks_http2 })
    };
    let address = match &endpoint.address {
        Address::Unix(path) => {
            return dialed(Box::new(within(timeout, UnixStream::connect(path)).await?), false);
        }
        Address::Tcp(address) => address,
    };
    let tcp = within(timeout, TcpStream::connect(address)).await?;
    endpoint.note_listening();
    tcp.set_nodelay(true)?;
    let UpstreamSpec { target, trust, server_name, .. } = &*endpoint.spec;
    if target.scheme != Scheme::Https {
        return dialed(Box::new(CoalescedTcp(tcp)), target.scheme == Scheme::H2c);
    }
    let trust = trust.as_ref().ok_or_else(|| io::Error::other("no authority is trusted"))?;
    let name = match server_name {
        Some(name) => name.clone(),
        None => ServerName::try_from(target.host().to_owned()).map_err(io::Error::other)?,
    };
    let protocols = if offer_http2 { &["h2", "http/1.1"][..] } else { &["http/1.1"] };
    let handshake = trust.connector(protocols).connect(name, CoalescedTcp(tcp));
    let tls = within(timeout, handshake).await.map_err(suggest_server_name)?;
    let speaks_http2 = tls.get_ref().1.alpn_protocol() == Some(b"h2");
    dialed(Box::new(tls), speaks_http2)
}

fn suggest_server_name(error: io::Error) -> io::Error {
    use rustls::CertificateError::NotValidForNameContext;
    match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(NotValidForNameContext { .. })) => io::Error::other(
            format!("{error}; a `proxy` can expect another name with `server_name NAME`"),
        ),
        _ => error,
    }
}

/// Fails with `TimedOut` if `task` takes longer than `timeout`.
pub async fn within<T>(
    timeout: Duration,
    task: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    tokio::time::timeout(timeout, task).await?
}

impl Stream for CoalescedTcp {
    fn move_to_this_thread(&mut self) -> io::Result<()> {
        self.0 = TcpStream::from_std(self.0.as_fd().try_clone_to_owned()?.into())?;
        Ok(())
    }
}

impl Stream for TlsStream<CoalescedTcp> {
    fn move_to_this_thread(&mut self) -> io::Result<()> {
        self.get_mut().0.move_to_this_thread()
    }
}

impl Stream for UnixStream {
    fn move_to_this_thread(&mut self) -> io::Result<()> {
        *self = Self::from_std(self.as_fd().try_clone_to_owned()?.into())?;
        Ok(())
    }
}
