//! The first step of a request: from its head to what rules can read, and the blocks it falls in.
//!
//! It needs no connection, so the server, `explain` and `replay` all share it.

use http::request::Parts;
use std::net::IpAddr;

use super::{Host, Route};
use crate::request::caller::Callers;
use crate::request::{self, BadRequest, RequestInfo};
use crate::tls::Handshake;

/// Who sent a request, as far as its head does not say.
#[derive(Clone, Copy)]
pub struct Peer<'p> {
    /// The connection's address, or the one that a trusted proxy names.
    pub client: IpAddr,
    pub tls: PeerTls<'p>,
}

/// What is known of the peer's TLS handshake.
#[derive(Clone, Copy)]
pub enum PeerTls<'p> {
    /// The connection's handshake, or `None` for plain HTTP.
    Observed(Option<&'p Handshake>),
    /// For tools with no connection: the names that a client certificate is assumed to have.
    Assumed(&'p [String]),
}

/// A request, ready to be decided.
pub struct Described<'r> {
    pub info: RequestInfo<'r>,
    pub route: Route<'r>,
    pub opens_websocket: bool,
}

/// Normalises `head` and finds its locations. `find_host` gives the host block for a name.
#[inline(always)]
pub fn describe_request<'r>(
    head: &'r mut Parts,
    content_length: Option<u64>,
    peer: Peer<'r>,
    callers: &'r Callers,
    find_host: impl FnOnce(&str) -> Option<&'r Host>,
) -> Result<Described<'r>, BadRequest> {
    let opens_websocket = request::normalise(head)? && content_length == Some(0);
    let mut info = RequestInfo::new(head, peer.client, content_length, callers)?;
    let host = find_host(&info.host).ok_or(BadRequest::NoHost)?;
    let verifies_clients = || host.tls.as_ref().is_some_and(|tls| tls.client_ca.is_some());
    info.client_names = match peer.tls {
        PeerTls::Observed(handshake) => {
            Handshake::client_names(handshake, host.tls.as_ref()).ok_or(BadRequest::Misdirected)?
        }
        PeerTls::Assumed(names) if verifies_clients() => names,
        PeerTls::Assumed(_) => &[],
    };
    Ok(Described { route: host.route(&info.path), info, opens_websocket })
}
