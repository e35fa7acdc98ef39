//! The proxy on the wire: protocols, upstreams, the client's address, timeouts and caps.

mod access_log;
mod addresses;
mod balancing;
mod caps;
mod client_certificates;
mod descriptors;
mod endings;
mod framing;
mod grpc;
mod http2;
mod http2_upstreams;
mod proxy_protocol;
mod rewrites;
mod timeouts;
mod tls;
mod tunnels;
mod upstream_kinds;

use std::time::Duration;

use crate::support::proxying::*;
use crate::support::*;
