//! The PROXY protocol's header, versions 1 and 2.

use std::net::IpAddr;

use bytes::Buf;
use ppp::{v1, v2};

use super::{CloseReason, Socket};
use crate::telemetry::Throttle;

const V1_PREFIX: &[u8] = b"PROXY ";
const V1_MAX_LENGTH: usize = 107;

/// The client's address, if the header names one.
pub async fn read(socket: &mut Socket) -> Result<Option<IpAddr>, CloseReason> {
    static LOG_THROTTLE: Throttle = Throttle::new();
    while !is_decided(&socket.peeked) {
        match socket.peek_more().await {
            Ok(()) => {}
            // A health check may close without a byte.
            Err(error) if socket.peeked.is_empty() => return Err(error.into()),
            Err(_) => return Err(CloseReason::ProxyHeader),
        }
    }
    let Some((length, source)) = parse(&socket.peeked) else {
        if LOG_THROTTLE.allows() {
            tracing::warn!(
                "a trusted proxy sent no valid PROXY header, so its connection was closed"
            );
        }
        return Err(CloseReason::ProxyHeader);
    };
    socket.peeked.advance(length);
    Ok(source)
}

/// Whether `bytes` hold a whole header, or can never become one.
fn is_decided(bytes: &[u8]) -> bool {
    if bytes.starts_with(V1_PREFIX) {
        return bytes.contains(&b'\n') || bytes.len() >= V1_MAX_LENGTH;
    }
    match bytes.strip_prefix(v2::PROTOCOL_PREFIX) {
        Some([_, _, high, low, rest @ ..]) => {
            rest.len() >= u16::from_be_bytes([*high, *low]).into()
        }
        Some(_) => false,
        None => !V1_PREFIX.starts_with(bytes) && !v2::PROTOCOL_PREFIX.starts_with(bytes),
    }
}

fn parse(bytes: &[u8]) -> Option<(usize, Option<IpAddr>)> {
    if bytes.starts_with(V1_PREFIX) {
        let length = bytes.iter().take(V1_MAX_LENGTH).position(|byte| *byte == b'\n')? + 1;
        let line = Some(&bytes[..length]).filter(|line| line.ends_with(b"\r\n"))?;
        // The specification says to ignore the rest of such a line, and `ppp` does not.
        if line.starts_with(b"PROXY UNKNOWN ") {
            return Some((length, None));
        }
        if !line.is_ascii() {
            return None;
        }
        let source = match v1::Header::try_from(line).ok()?.addresses {
            v1::Addresses::Tcp4(addresses) => Some(addresses.source_address.into()),
            v1::Addresses::Tcp6(addresses) => Some(addresses.source_address.into()),
            v1::Addresses::Unknown => None,
        };
        return Some((length, source));
    }
    let header = v2::Header::try_from(bytes).ok()?;
    let source = match (header.command, header.addresses) {
        (v2::Command::Proxy, v2::Addresses::IPv4(addresses)) => {
            Some(addresses.source_address.into())
        }
        (v2::Command::Proxy, v2::Addresses::IPv6(addresses)) => {
            Some(addresses.source_address.into())
        }
        _ => None,
    };
    Some((header.len(), source))
}
