//! What a `redis` setting says.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use redis::{ConnectionAddr, IntoConnectionInfo};
use rustls::pki_types::ServerName;
use tokio_rustls::TlsConnector;

const MIN_BACKGROUND_TIMEOUT: Duration = Duration::from_secs(1);

/// How to reach one store, and what to do when it fails.
#[derive(Clone, PartialEq)]
pub struct RedisSpec {
    pub name: String,
    /// The server, a cluster's seed nodes, or the sentinels.
    pub urls: Vec<Url>,
    pub mode: Mode,
    /// For the servers that have the data, in place of the first URL's.
    pub login: Login,
    pub tls: Option<Tls>,
    pub prefix: String,
    pub secret: Option<String>,
    pub timeout: Duration,
    pub on_failure: OnFailure,
}

/// How the servers are found.
#[derive(Clone, PartialEq, Eq)]
pub enum Mode {
    Single,
    Cluster,
    Sentinel { master: String },
}

/// What happens to a request when Redis fails. `Local` decides it in memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnFailure {
    Local,
    Allow,
    Reject,
}

/// A parsed Redis URL.
#[derive(Clone, PartialEq, Eq)]
pub struct Url {
    pub address: Address,
    pub is_tls: bool,
    pub login: Login,
}

/// Where a server listens.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Address {
    Tcp(String, u16),
    Unix(PathBuf),
}

/// Credentials, and the database to select.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Login {
    pub username: Option<String>,
    pub password: Option<String>,
    pub database: i64,
}

/// How to connect over TLS.
#[derive(Clone)]
pub struct Tls {
    pub connector: TlsConnector,
    /// A digest of the trusted authorities, by which a reload sees whether they changed.
    pub digest: [u8; 32],
    /// The same for the certificate that `connector` presents, if it has one.
    pub client_digest: Option<[u8; 32]>,
    /// The name that every server's certificate must have, in place of the server's own.
    pub server_name: Option<ServerName<'static>>,
}

impl PartialEq for Tls {
    fn eq(&self, other: &Self) -> bool {
        self.digest == other.digest
            && self.client_digest == other.client_digest
            && self.server_name == other.server_name
    }
}

impl RedisSpec {
    /// The timeout for work that no request waits on: connecting, heartbeats and settling.
    pub fn background_timeout(&self) -> Duration {
        self.timeout.clamp(MIN_BACKGROUND_TIMEOUT, 2 * MIN_BACKGROUND_TIMEOUT)
    }
}

impl Url {
    /// `None` if the text is not a Redis URL.
    pub fn parse(text: &str) -> Option<Self> {
        // TLS is ours to set up, so that the binary has one way of doing it.
        let plain = text.strip_prefix("rediss://").map(|address| format!("redis://{address}"));
        let info = plain.as_deref().unwrap_or(text).into_connection_info();
        let info = info.ok().filter(|_| !text.contains('#'))?;
        let address = match info.addr() {
            ConnectionAddr::Tcp(host, port) => Address::Tcp(host.clone(), *port),
            ConnectionAddr::Unix(path) => Address::Unix(path.clone()),
            _ => return None,
        };
        let settings = info.redis_settings();
        let login = Login {
            username: settings.username().map(Into::into),
            password: settings.password().map(Into::into),
            database: settings.db(),
        };
        Some(Self { address, is_tls: plain.is_some(), login })
    }
}

impl Address {
    pub(super) fn host(&self) -> Option<&str> {
        match self {
            Self::Tcp(host, _) => Some(host),
            Self::Unix(_) => None,
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(host, port) if host.contains(':') => write!(f, "[{host}]:{port}"),
            Self::Tcp(host, port) => write!(f, "{host}:{port}"),
            Self::Unix(path) => path.display().fmt(f),
        }
    }
}
