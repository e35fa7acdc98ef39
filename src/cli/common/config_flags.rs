//! The flags that add to a config file, which several commands share.

use std::net::SocketAddr;

use clap::Args;

use crate::config::Flags;
use crate::proxy::Target;

#[derive(Args, Clone)]
pub struct Additions {
    /// Serve the hosts that name no port here
    #[arg(long, value_name = "ADDR:PORT", value_parser = socket_address)]
    pub listen: Option<SocketAddr>,
    /// The upstream of the hosts that have no `proxy`
    #[arg(long, value_name = "URL")]
    pub upstream: Option<Target>,
    /// Move the admin listener here
    #[arg(long, value_name = "ADDR:PORT", value_parser = socket_address)]
    pub admin: Option<SocketAddr>,
}

impl From<Additions> for Flags {
    fn from(Additions { listen, upstream, admin }: Additions) -> Self {
        Self { listen, upstream, admin }
    }
}

pub fn socket_address(text: &str) -> Result<SocketAddr, &'static str> {
    let text = text
        .strip_prefix("localhost:")
        .map_or_else(|| text.into(), |port| format!("127.0.0.1:{port}"));
    text.parse().map_err(|_| "write it like 127.0.0.1:8080, 0.0.0.0:8080 or [::1]:8080")
}
