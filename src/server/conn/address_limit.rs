//! `max_connections_per_address`.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::LazyLock;

use dashmap::DashMap;

use crate::config::Settings;
use crate::telemetry::STATS;

/// An entry lives only while its address has a connection.
static OPEN: LazyLock<DashMap<IpAddr, usize>> = LazyLock::new(DashMap::new);

/// One connection's place in its address's count, if it is counted.
pub struct AddressGuard(Option<IpAddr>);

impl AddressGuard {
    /// `None` if the address has all the connections that it may.
    pub fn take(peer: IpAddr, settings: &Settings) -> Option<Self> {
        let Some(most) = settings.max_connections_per_address.filter(|_| !settings.trusts(peer))
        else {
            return Some(Self(None));
        };
        let address = match peer {
            IpAddr::V6(peer) => Ipv6Addr::from_bits(peer.to_bits() >> 64 << 64).into(),
            peer => peer,
        };
        let mut count = OPEN.entry(address).or_default();
        if *count >= most {
            STATS.refused_connections.increment();
            return None;
        }
        *count += 1;
        Some(Self(Some(address)))
    }
}

impl Drop for AddressGuard {
    fn drop(&mut self) {
        let Some(address) = self.0 else { return };
        OPEN.remove_if_mut(&address, |_, count| {
            *count -= 1;
            *count == 0
        });
    }
}
