//! Ports for configs that must name one.

use std::fmt;
use std::net::{SocketAddr, TcpListener, TcpStream};

/// A port that is free on [`Port::IP`], and that stays this test's own until dropped.
///
/// It is held on 127.0.0.1, so the kernel gives the number to no other test.
pub struct Port(TcpListener);

impl Port {
    /// No client in the tests sends from this address.
    pub const IP: &str = "127.99.0.1";

    pub fn reserve() -> Self {
        Self(TcpListener::bind("127.0.0.1:0").unwrap())
    }

    /// Two ports whose numbers are `gap` apart.
    pub fn reserve_pair(gap: u16) -> (Self, Self) {
        let pair = |low: Self| {
            let high = TcpListener::bind(("127.0.0.1", low.number().checked_add(gap)?)).ok()?;
            Some((low, Self(high)))
        };
        (0..1000).find_map(|_| pair(Self::reserve())).expect("a pair of ports is free")
    }

    pub fn number(&self) -> u16 {
        self.0.local_addr().unwrap().port()
    }

    pub fn address(&self) -> SocketAddr {
        SocketAddr::new(Self::IP.parse().unwrap(), self.number())
    }

    pub fn is_open(&self) -> bool {
        TcpStream::connect(self.address()).is_ok()
    }
}

impl fmt::Display for Port {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.address().fmt(formatter)
    }
}
