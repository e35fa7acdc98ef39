//! Finds the host block for a name, an address and a port.

use std::net::{IpAddr, SocketAddr};

use foldhash::HashMap;
use smallvec::SmallVec;

/// The names that a host block serves.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum HostName {
    Exact(String),
    /// Any name that ends with this, which starts with a dot.
    Suffix(String),
    Any,
}

/// The index of each host block, by port, name and address.
#[derive(Default)]
pub struct Hosts(HashMap<u16, Port>);

#[derive(Default)]
struct Port {
    exact: HashMap<String, ByAddress>,
    suffixes: HashMap<String, ByAddress>,
    any: ByAddress,
}

/// Indices of hosts, by the address that they listen on.
#[derive(Default)]
struct ByAddress(SmallVec<[(IpAddr, usize); 2]>);

impl Hosts {
    /// Fails with the index of another host that has this name and address already.
    pub fn insert(
        &mut self,
        name: &HostName,
        address: SocketAddr,
        host: usize,
    ) -> Result<(), usize> {
        let port = self.0.entry(address.port()).or_default();
        let ByAddress(hosts) = match name {
            HostName::Exact(name) => port.exact.entry(name.clone()).or_default(),
            HostName::Suffix(suffix) => port.suffixes.entry(suffix.clone()).or_default(),
            HostName::Any => &mut port.any,
        };
        match hosts.iter().find(|(ip, _)| *ip == address.ip()) {
            Some((_, other)) if *other != host => return Err(*other),
            Some(_) => {}
            None => hosts.push((address.ip(), host)),
        }
        Ok(())
    }

    /// The exact name wins, then the longest wildcard, then `*`.
    pub fn find(&self, local: SocketAddr, name: &str) -> Option<usize> {
        let port = self.0.get(&local.port())?;
        let find_in = |names: &HashMap<String, ByAddress>, name| names.get(name)?.find(local.ip());
        let by_suffix = || {
            let dots = name.bytes().enumerate().filter(|(_, byte)| *byte == b'.');
            dots.map(|(at, _)| &name[at..]).find_map(|suffix| find_in(&port.suffixes, suffix))
        };
        find_in(&port.exact, name)
            .or_else(|| (!port.suffixes.is_empty()).then(by_suffix)?)
            .or_else(|| port.any.find(local.ip()))
    }
}

impl ByAddress {
    fn find(&self, local: IpAddr) -> Option<usize> {
        let covers = |ip: &IpAddr| ip.is_unspecified() && ip.is_ipv4() == local.is_ipv4();
        let this_address = self.0.iter().find(|(ip, _)| *ip == local);
        this_address.or_else(|| self.0.iter().find(|(ip, _)| covers(ip))).map(|(_, host)| *host)
    }
}
