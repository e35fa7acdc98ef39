//! From a request's head to what is to become of it: facts, matching rules, admit or refuse.

use std::time::Instant;

use bytes::Bytes;
use http::Response;
use http::request::Parts;

use super::error::Failure;
use super::exchange::Exchange;
use super::local_response;
use crate::http::headers;
use crate::http::headers::Hop;
use crate::instance::Generation;
use crate::limiter::Standing;
use crate::proxy::Fault;
use crate::request::{self, Facts};
use crate::routing::{Action, Edits};
use crate::server::access_log::Entry;
use crate::telemetry::STATS;
use crate::time::clock;
use crate::tls::Handshake;

pub enum Course {
    Forward(Forwarding),
    Answer(Response<Bytes>),
}

pub struct Forwarding {
    pub pool: usize,
    pub edits: Option<Box<Edits>>,
    pub max_body_size: u64,
    pub standing: Standing,
}

/// Waits for nothing but Redis. A head that is to be forwarded is left ready for the upstream.
#[inline]
pub async fn admit(
    generation: &Generation,
    exchange: &mut Exchange,
    head: &mut Parts,
    content_length: Option<u64>,
) -> Result<Course, Failure> {
    let Exchange { connection, pass, log, started, decided } = exchange;
    let (config, peer) = (&generation.config, connection.peer());
    let from_proxy = config.settings.trusted_header(peer);
    let client = from_proxy.map_or(peer, |header| header.client(peer, &head.headers));
    if let Some(settings) = &config.settings.access_log {
        *log = Some(Entry::new(settings.format, head, client, connection.local.port(), *started));
    }

    let opens_websocket = request::normalise(head)? && content_length == Some(0);
    let mut facts = Facts::new(head, client, content_length, &config.callers)?;
    let route = config.tree.route(connection.local, &facts).ok_or(Failure::NoHost)?;
    let client_names = Handshake::client_names(connection.handshake.get(), route.host.tls.as_ref());
    facts.client_names = client_names.map_err(|_| Failure::Misdirected)?;
    let max_body_size =
        if content_length == Some(0) { 0 } else { route.max_body_size(&facts.path) };
    if content_length.is_some_and(|length| length > max_body_size) {
        return Err(Fault::BodyTooLarge.into());
    }
    let action = route.action();
    let mut edits = match action {
        Some(Action::Proxy { rewrites, .. }) => rewrites.edits(&facts)?,
        _ => None,
    };

    let mut decision = generation.limiter.decision(clock::moment(*started));
    decision.claim(&route, &facts)?;
    match decision.needs_redis() {
        true => Box::pin(decision.decide_with_redis()).await,
        false => decision.decide_here(),
    }
    decision.record(&facts);
    *decided = Instant::now();
    STATS.checked(decision.admitted, *decided - *started);
    if let Some(log) = log {
        log.note(&decision);
    }
    if !decision.admitted {
        return decision.refusal(&facts).map(Course::Answer).ok_or(Failure::StoreDown);
    }
    *pass = decision.pass.take();

    let mut own = match action {
        Some(Action::Respond { status, body }) => local_response::fixed(*status, body),
        None => Failure::NoAction.into_response(),
        Some(Action::Proxy { pool, .. }) => {
            let hop = Hop {
                peer: connection.peer_text(),
                is_tls: connection.handshake.get().is_some(),
                proxied_for: from_proxy.map(|_| client).filter(|client| *client != peer),
                is_trusted: from_proxy.is_some(),
                address_header: config.settings.address_header.as_ref().map(|header| &header.name),
                opens_websocket,
            };
            headers::tell_upstream(&mut head.headers, &hop);
            if let Some(edits) = &mut edits {
                edits.apply_to_request(head);
            }
            return Ok(Course::Forward(Forwarding {
                pool: *pool,
                edits,
                max_body_size,
                standing: decision.standing(),
            }));
        }
    };
    decision.standing().write_to(own.headers_mut());
    Ok(Course::Answer(own))
}
