//! An upstream's URL, checked.

use std::fmt;
use std::path::PathBuf;

use http::Uri;
use http::uri::Authority;

/// What fits in a socket address on every Unix.
const MAX_SOCKET_PATH: usize = 103;

/// An upstream's scheme, host and port.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Target {
    pub scheme: Scheme,
    /// The `Host` of health checks, and of requests that come with none.
    pub(crate) authority: Authority,
    port: u16,
}

/// How to connect to an upstream.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Scheme {
    Http,
    Https,
    H2c,
    Unix(PathBuf),
}

impl Target {
    pub fn unix(path: PathBuf) -> Result<Self, &'static str> {
        if !(1..=MAX_SOCKET_PATH).contains(&path.as_os_str().len()) {
            return Err("a socket's path has 1 to 103 bytes");
        }
        Ok(Self {
            scheme: Scheme::Unix(path),
            authority: Authority::from_static("localhost"),
            port: 0,
        })
    }

    pub fn host(&self) -> &str {
        self.authority.host().trim_matches(['[', ']'])
    }

    pub fn port(&self) -> u16 {
        self.port
    }
}

impl std::str::FromStr for Target {
    type Err = &'static str;

    fn from_str(url: &str) -> Result<Self, Self::Err> {
        const SCHEMES: &str = "an upstream's URL starts with http://, https://, h2c:// or unix:";
        let (scheme, pause) = url.split_once(':').ok_or(SCHEMES)?;
        let (scheme, default_port) = match scheme.to_ascii_lowercase().as_str() {
            "unix" => return Self::unix(pause.strip_prefix("//").unwrap_or(pause).into()),
            "http" => (Scheme::Http, 80),
            "https" => (Scheme::Https, 443),
            "h2c" => (Scheme::H2c, 80),
            _ => return Err(SCHEMES),
        };
        let uri: Uri = url.parse().map_err(|_| "this is not a URL")?;
        let authority = uri.authority().filter(|_| uri.scheme().is_some()).ok_or(SCHEMES)?.clone();
        if uri.path() != "/" || uri.query().is_some() || authority.as_str().contains('@') {
            return Err("an upstream's URL takes no path, query or password");
        }
        if authority.host().is_empty() {
            return Err("an upstream's URL needs a host");
        }
        let port = match authority.as_str() == authority.host() {
            true => default_port,
            false => authority.port_u16().filter(|port| *port > 0).ok_or("a port is 1 to 65535")?,
        };
        Ok(Self { scheme, authority, port })
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = match &self.scheme {
            Scheme::Unix(path) => return write!(f, "unix:{}", path.display()),
            Scheme::Http => "http",
            Scheme::Https => "https",
            Scheme::H2c => "h2c",
        };
        write!(f, "{scheme}://{}", self.authority)
    }
}
