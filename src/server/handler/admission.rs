//! From a request's head to what is to become of it: facts, matching rules, admit or refuse.

use std::time::Instant;

use bytes::Bytes;
use http::Response;
use http::request::Parts;

use super::error::RequestError;
use super::exchange::Exchange;
use super::local_response;
use crate::http::headers;
use crate::http::headers::Hop;
use crate::instance::Generation;
use crate::limiter::RateLimitHeaders;
use crate::proxy::ProxyError;
use crate::request::{self, RequestInfo};
use crate::routing::{Action, Edits};
use crate::server::access_log::Entry;
use crate::telemetry::STATS;
use crate::time::clock;
use crate::tls::Handshake;

pub enum Admission {
    Forward(Forwarding),
    Respond(Response<Bytes>),
}

pub struct Forwarding {
    pub balancer: usize,
    pub edits: Option<Box<Edits>>,
    pub max_body_size: u64,
    pub rate_limit_headers: RateLimitHeaders,
}

/// Waits for nothing but Redis. A head that is to be forwarded is left ready for the upstream.
#[inline]
pub async fn admit(
    generation: &Generation,
    exchange: &mut Exchange,
    head: &mut Parts,
    content_length: Option<u64>,
) -> Result<Admission, RequestError> {
    let Exchange { connection, permit, log, started, decided } = exchange;
    let (config, peer) = (&generation.config, connection.peer());
    let from_proxy = config.settings.trusted_header(peer);
    let client = from_proxy.map_or(peer, |header| header.client(peer, &head.headers));
    if let Some(settings) = &config.settings.access_log {
        *log = Some(Entry::new(settings.format, head, client, connection.local.port(), *started));
    }

    let opens_websocket = request::normalise(head)? && content_length == Some(0);
    let mut info = RequestInfo::new(head, client, content_length, &config.callers)?;
    let route = config.tree.route(connection.local, &info).ok_or(RequestError::NoHost)?;
    let client_names = Handshake::client_names(connection.handshake.get(), route.host.tls.as_ref());
    info.client_names = client_names.map_err(|_| RequestError::Misdirected)?;
    let max_body_size = if content_length == Some(0) { 0 } else { route.max_body_size(&info.path) };
    if content_length.is_some_and(|length| length > max_body_size) {
        return Err(ProxyError::BodyTooLarge.into());
    }
    let action = route.action();
    let mut edits = match action {
        Some(Action::Proxy { rewrites, .. }) => rewrites.edits(&info)?,
        _ => None,
    };

    let mut decision = generation.limiter.decision(clock::moment(*started));
    decision.claim(&route, &info)?;
    match decision.needs_redis() {
        true => Box::pin(decision.decide_with_redis()).await,
        false => decision.decide_here(),
    }
    decision.record(&info);
    *decided = Instant::now();
    STATS.checked(decision.admitted, *decided - *started);
    if let Some(log) = log {
        log.note(&decision);
    }
    if !decision.admitted {
        return decision.refusal(&info).map(Admission::Respond).ok_or(RequestError::StoreDown);
    }
    *permit = decision.permit.take();

    let mut own = match action {
        Some(Action::Respond { status, body }) => local_response::fixed(*status, body),
        None => RequestError::NoAction.into_response(),
        Some(Action::Proxy { balancer, .. }) => {
            let hop = Hop {
                peer: connection.peer_text(),
                is_tls: connection.handshake.get().is_some(),
                proxied_for: from_proxy.map(|_| client).filter(|client| *client != peer),
                is_trusted: from_proxy.is_some(),
                address_header: config.settings.address_header.as_ref().map(|header| &header.name),
                opens_websocket,
            };
            headers::set_forwarded_headers(&mut head.headers, &hop);
            if let Some(edits) = &mut edits {
                edits.apply_to_request(head);
            }
            return Ok(Admission::Forward(Forwarding {
                balancer: *balancer,
                edits,
                max_body_size,
                rate_limit_headers: decision.rate_limit_headers(),
            }));
        }
    };
    decision.rate_limit_headers().write_to(own.headers_mut());
    Ok(Admission::Respond(own))
}
