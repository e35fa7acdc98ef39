//! The names and addresses in front of a host's block.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use crate::config::values::Value;
use crate::config::{Listener, Settings};
use crate::routing::HostName;

/// Room for the longest name, with a wildcard and a port.
pub const MAX_BYTES: usize = 300;

/// One name or address of a host, such as `*.a.example:8080`.
pub struct Selector {
    pub name: HostName,
    address: Option<IpAddr>,
    pub port: Option<u16>,
}

impl Selector {
    /// Parses a selector, or reports why it is not one.
    pub fn read(value: Value) -> Option<Self> {
        let fix = "write it like a.example, *.a.example:8080, *:8080, 127.0.0.1:8080 or [::1]:8080";
        if value.text().contains("://") {
            return value.error("a host is written without a scheme", fix);
        }
        let text = Some(value.text()).filter(|text| text.len() <= MAX_BYTES);
        text.and_then(|text| Self::parse(&text.to_ascii_lowercase()))
            .or_else(|| value.is_not("a host", fix))
    }

    fn parse(text: &str) -> Option<Self> {
        let (name, port) = match text.rsplit_once(':').filter(|_| !text.ends_with(']')) {
            Some((name, port)) => (name, Some(port.parse().ok().filter(|port| *port > 0)?)),
            None => (text, None),
        };
        let address = match name.strip_prefix('[').and_then(|name| name.strip_suffix(']')) {
            Some(inner) => Some(inner.parse::<Ipv6Addr>().ok()?.to_canonical()),
            None => name.parse().ok().map(IpAddr::V4),
        };
        let name = name.strip_suffix('.').unwrap_or(name);
        let name = match name.strip_prefix("*.") {
            _ if address.is_some() || name == "*" => HostName::Any,
            Some(parent) => HostName::Suffix(format!(".{}", domain(parent)?)),
            None => HostName::Exact(domain(name)?.into()),
        };
        Some(Self { name, address, port })
    }

    /// Where the host is served. `flag` is the command line's `--listen`.
    pub fn listeners(
        &self,
        settings: &Settings,
        default_port: u16,
        flag: Option<SocketAddr>,
    ) -> Vec<Listener> {
        let flag = flag.filter(|_| self.port.is_none());
        let port = self.port.or(flag.map(|flag| flag.port())).unwrap_or(default_port);
        let at = |ip, optional| Listener { address: SocketAddr::new(ip, port), optional };
        match self.address.or(flag.map(|flag| flag.ip())) {
            Some(address) => vec![at(address, false)],
            None if settings.listen.is_empty() => {
                vec![
                    at(Ipv4Addr::UNSPECIFIED.into(), false),
                    at(Ipv6Addr::UNSPECIFIED.into(), true),
                ]
            }
            None => settings.listen.iter().map(|address| at(*address, false)).collect(),
        }
    }
}

/// A name of digits alone is a mistyped address, or a port with no host.
fn domain(name: &str) -> Option<&str> {
    let is_label = |label: &str| {
        !label.is_empty()
            && label.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-' || b == b'_')
    };
    let is_numeric = name.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
    (name.len() <= 253 && !is_numeric && name.split('.').all(is_label)).then_some(name)
}

/// Each address once, without those that a socket on all addresses already covers.
pub fn sockets_to_open(mut wanted: Vec<Listener>) -> Vec<Listener> {
    wanted.sort_by_key(|listener| {
        let address = listener.address;
        (address.port(), address.ip(), listener.optional)
    });
    wanted.dedup_by(|later, earlier| overlap(earlier.address, later.address));
    wanted
}

/// Whether sockets on both cannot be open at once.
pub fn overlap(a: SocketAddr, b: SocketAddr) -> bool {
    let either_is_all = a.ip().is_unspecified() || b.ip().is_unspecified();
    a.port() == b.port() && a.is_ipv4() == b.is_ipv4() && (a.ip() == b.ip() || either_is_all)
}
