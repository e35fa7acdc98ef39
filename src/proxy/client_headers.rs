//! The headers that tell the upstream about the client, such as `X-Forwarded-For`.
//!
//! What a client says of itself is removed, unless the peer is a trusted proxy.

use std::net::IpAddr;

use http::header::{FORWARDED, HOST};
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::http::headers::{X_FORWARDED_FOR, add_websocket_upgrade, find, remove_where, same_name};

static X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
static X_FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
static X_REAL_IP: HeaderName = HeaderName::from_static("x-real-ip");

static CLIENT_HEADERS: [&HeaderName; 4] =
    [&X_FORWARDED_FOR, &X_FORWARDED_PROTO, &X_FORWARDED_HOST, &X_REAL_IP];

/// What the upstream is told of the connection that a request came by.
pub struct Hop<'a> {
    pub peer: &'a HeaderValue,
    pub is_tls: bool,
    /// The peer is a trusted proxy, so what it says of the client stands.
    pub is_trusted: bool,
    /// The client that such a proxy named.
    pub proxied_for: Option<IpAddr>,
    /// The header in which trusted proxies name the client.
    pub address_header: Option<&'a HeaderName>,
    pub opens_websocket: bool,
}

/// Replaces or extends the headers that describe the client.
pub fn set_forwarded_headers(headers: &mut HeaderMap, hop: &Hop) {
    remove_where(headers, |name| {
        if !name.as_str().starts_with('x') && name != FORWARDED && hop.address_header.is_none() {
            return false;
        }
        let mut claims = CLIENT_HEADERS.into_iter().chain(hop.address_header);
        match claims.find(|claim| same_name(claim, name)) {
            // A proxy passes a spelling with `_` on unread, so that one is the client's own.
            Some(claim) => !hop.is_trusted || claim != name,
            None => !hop.is_trusted && name == FORWARDED,
        }
    });
    let host = find(headers, &HOST).cloned();
    let chain = hop.is_trusted.then(|| extended_chain(headers, hop)).flatten();
    headers.insert(&X_FORWARDED_FOR, chain.unwrap_or_else(|| hop.peer.clone()));
    let scheme = match hop.is_tls {
        true => const { HeaderValue::from_static("https") },
        false => const { HeaderValue::from_static("http") },
    };
    for (name, value) in [(&X_FORWARDED_PROTO, Some(scheme)), (&X_FORWARDED_HOST, host)] {
        if let Some(value) = value.filter(|_| !hop.is_trusted || !headers.contains_key(name)) {
            headers.insert(name, value);
        }
    }
    if hop.opens_websocket {
        add_websocket_upgrade(headers);
    }
}

/// Some upstreams merge trailers into headers, so these may not come as trailers either.
pub fn describes_client(name: &HeaderName) -> bool {
    name == FORWARDED || CLIENT_HEADERS.iter().any(|claim| same_name(claim, name))
}

fn extended_chain(headers: &HeaderMap, hop: &Hop) -> Option<HeaderValue> {
    let mut chain: Vec<&[u8]> =
        headers.get_all(&X_FORWARDED_FOR).iter().map(HeaderValue::as_bytes).collect();
    let client = hop.proxied_for.filter(|_| chain.is_empty()).map(|client| client.to_string());
    chain.extend(client.as_ref().map(String::as_bytes));
    chain.push(hop.peer.as_bytes());
    HeaderValue::from_bytes(&chain.join(&b", "[..])).ok()
}
