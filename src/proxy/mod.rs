//! Forwarding: upstream pools, bodies and header translation.

mod body;
mod client;
pub mod fetch;
mod forward;
mod retry;
pub mod tunnel;
mod upstream;

pub use body::{Download, Upload};
pub use client::{MAX_BUFFER, close_idle_links, default_max_connections};
pub use forward::forward;
pub use upstream::{HealthCheck, PoolSpec, Scheme, Target, Upstream, UpstreamSpec, Upstreams};

/// Why an exchange with an upstream ended badly, and whose fault it was.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("no upstream could be reached")]
    Unreachable,
    #[error("the proxy has no room for another connection to the upstream")]
    Overloaded,
    #[error("the upstream closed the connection or gave a malformed answer")]
    UpstreamBroke,
    #[error("the upstream did not answer in time")]
    UpstreamSilent,
    #[error("the request's body was cut short or malformed")]
    ClientBroke,
    #[error("the request's body did not arrive in time")]
    ClientSilent,
    #[error("the request's body is larger than this path allows")]
    BodyTooLarge,
}

impl Fault {
    pub fn is_clients(self) -> bool {
        matches!(self, Self::ClientBroke | Self::ClientSilent | Self::BodyTooLarge)
    }
}
