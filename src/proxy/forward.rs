//! Sends a request upstream, and again where that is safe.

use std::sync::Arc;
use std::time::Duration;

use http::header::{HOST, TRANSFER_ENCODING, UPGRADE};
use http::uri::{self, Authority};
use http::{HeaderValue, Request, Response, StatusCode, Uri, Version};
use hyper::body::{Body, Incoming};
use smallvec::SmallVec;
use tokio::time::Instant;

use super::body::ResponseTimeout;
use super::client::{Checkout, Descriptor, Need, is_own_shortage};
use super::retry::SavedHead;
use super::upstream::{Active, Balancer};
use super::{Download, ProxyError, Scheme, Target, Upload, Upstream};
use crate::http::headers;
use crate::telemetry::Throttle;

const WAIT_FOR_ROOM: Duration = Duration::from_millis(10);

/// `request` has a target in origin form, and no hop-by-hop header unless it opens a WebSocket.
/// It `is_extra` if its client's connection has other requests in flight.
pub async fn forward(
    balancer: &Balancer,
    mut request: Box<Request<Upload>>,
    is_extra: bool,
) -> Result<Response<Download>, ProxyError> {
    let mut timeout = ResponseTimeout::new(request.body(), balancer.spec.timeout);
    let opens_tunnel = headers::has(request.headers(), &UPGRADE);
    let mut unreachable = SmallVec::<[u64; 2]>::new();
    // The upstream that the request was once written to, in vain.
    let mut failed_on = None;
    loop {
        let another = failed_on.and_then(|id| balancer.choose(&[&unreachable[..], &[id]].concat()));
        let upstream =
            another.or_else(|| balancer.choose(&unreachable)).ok_or(ProxyError::Unreachable)?;
        let active = balancer.count_active(upstream);
        let http2 = match upstream.spec.target.scheme {
            Scheme::H2c => true,
            Scheme::Https => headers::is_grpc(request.headers()) && !opens_tunnel,
            Scheme::Http | Scheme::Unix(_) => false,
        };
        let need = Need { http2, is_extra };
        let open = if failed_on.is_some() {
            None
        } else {
            Checkout::reuse(upstream, need, &balancer.spec)
        };
        let (mut checkout, reused) = match open {
            Some(checkout) => (checkout, true),
            None => match Box::pin(connect(balancer, upstream, need)).await? {
                Some(connected) => connected,
                None => {
                    unreachable.push(upstream.id);
                    continue;
                }
            },
        };
        upstream.reached();
        let can_repeat = failed_on.is_none() && request.body().is_end_stream();
        // The upstream may have closed a pooled connection just as the request was written.
        let has_copy = can_repeat && reused && request.method().is_idempotent();

        let mut own_saved_head = SavedHead::default();
        let sent = match &mut checkout {
            Checkout::Http1(conn) => {
                if has_copy {
                    conn.saved_head.keep(&request);
                }
                let response =
                    conn.sender.try_send_request(for_http1(*request, &upstream.spec.target));
                timeout.wait_for(response).await
            }
            Checkout::Http2(conn) => {
                own_saved_head.keep(&request);
                let response = Box::pin(
                    conn.sender
                        .clone()
                        .try_send_request(for_http2(*request, &upstream.spec.target)),
                );
                conn.awaiting_response_since.update(|since| since.or_else(|| Some(Instant::now())));
                let sent = timeout.wait_for(response).await;
                conn.awaiting_response_since.set(None);
                sent
            }
        };
        let mut error = match sent {
            Ok(Ok(response)) => return relay(response, opens_tunnel, (checkout, active), timeout),
            Ok(Err(error)) => error,
            Err(error) => {
                upstream.failed(&error);
                checkout.retire();
                return Err(error);
            }
        };
        if let Some(error) = timeout.client_error() {
            return Err(error);
        }
        let saved_head =
            if let Checkout::Http1(conn) = &checkout { &conn.saved_head } else { &own_saved_head };
        let is_safe =
            has_copy && !error.error().is_parse() || can_repeat && was_not_processed(error.error());
        let copy = is_safe.then(|| saved_head.request()).flatten();
        *request = match (error.take_message(), copy) {
            (Some(unwritten), _) => {
                if !reused {
                    upstream.failed(error.error());
                    unreachable.push(upstream.id);
                }
                checkout.retire();
                in_origin_form(unwritten)
            }
            (None, Some(copy)) => {
                failed_on = Some(upstream.id);
                copy
            }
            (None, None) => {
                upstream.failed(error.error());
                return Err(ProxyError::BadResponse);
            }
        };
        timeout.progress();
    }
}

/// A new connection, or one that came free while there was no room, with whether it is the latter.
/// `None` if the upstream cannot be reached.
async fn connect(
    balancer: &Balancer,
    upstream: &Arc<Upstream>,
    need: Need,
) -> Result<Option<(Checkout, bool)>, ProxyError> {
    static LOG_THROTTLE: Throttle = Throttle::new();
    let started = Instant::now();
    let shortage = loop {
        if let Some(descriptor) = Descriptor::take(need.is_extra) {
            match Checkout::connect(upstream, need.http2, &balancer.spec, descriptor).await {
                Ok(checkout) => return Ok(Some((checkout, false))),
                Err(error) if is_own_shortage(&error) => break error.to_string(),
                Err(error) => {
                    upstream.could_not_connect(&error);
                    return Ok(None);
                }
            }
        }
        if started.elapsed() > balancer.spec.connect_timeout {
            break "HTTP/2 streams hold their whole share of descriptors".into();
        }
        tokio::time::sleep(WAIT_FOR_ROOM).await;
        if let Some(checkout) = Checkout::reuse(upstream, need, &balancer.spec) {
            return Ok(Some((checkout, true)));
        }
    };
    if LOG_THROTTLE.allows() {
        tracing::warn!("no room to connect to an upstream: {shortage}; raise the descriptor limit");
    }
    Err(ProxyError::Overloaded)
}

/// Whether an HTTP/2 upstream has said so, as RFC 9113 §8.7 lets it.
fn was_not_processed(error: &hyper::Error) -> bool {
    let cause =
        std::error::Error::source(error).and_then(|cause| cause.downcast_ref::<h2::Error>());
    cause.filter(|cause| cause.is_remote()).is_some_and(|cause| match cause.is_go_away() {
        true => cause.reason() == Some(h2::Reason::NO_ERROR),
        false => cause.reason() == Some(h2::Reason::REFUSED_STREAM),
    })
}

#[inline]
fn for_http1(mut request: Request<Upload>, target: &Target) -> Request<Upload> {
    *request.version_mut() = Version::HTTP_11;
    if request.body().size_hint().exact().is_none() {
        // Without this, hyper drops such a body from a GET.
        request.headers_mut().insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
    if !headers::has(request.headers(), &HOST) {
        set_host(&mut request, &target.authority);
    }
    request
}

fn for_http2(mut request: Request<Upload>, target: &Target) -> Request<Upload> {
    *request.version_mut() = Version::HTTP_2;
    let host = request.headers_mut().remove(HOST);
    let authority = host.and_then(|host| Authority::try_from(host.as_bytes()).ok());
    let mut parts = request.uri().clone().into_parts();
    parts.authority = authority.or_else(|| Some(target.authority.clone()));
    parts.scheme =
        Some(if target.scheme == Scheme::Https { uri::Scheme::HTTPS } else { uri::Scheme::HTTP });
    if let Ok(uri) = Uri::from_parts(parts) {
        *request.uri_mut() = uri;
    }
    request
}

/// Undoes [`for_http2`], since the next upstream may speak HTTP/1.1.
fn in_origin_form(mut request: Request<Upload>) -> Request<Upload> {
    if let uri::Parts { authority: Some(authority), path_and_query: Some(path), .. } =
        request.uri().clone().into_parts()
    {
        set_host(&mut request, &authority);
        *request.uri_mut() = path.into();
    }
    request
}

fn set_host(request: &mut Request<Upload>, authority: &Authority) {
    if let Ok(host) = HeaderValue::from_str(authority.as_str()) {
        request.headers_mut().insert(HOST, host);
    }
}

#[inline]
fn relay(
    mut response: Response<Incoming>,
    opens_tunnel: bool,
    held: (Checkout, Option<Active>),
    mut timeout: ResponseTimeout,
) -> Result<Response<Download>, ProxyError> {
    let switches = opens_tunnel
        && response.status() == StatusCode::SWITCHING_PROTOCOLS
        && headers::upgrades_to_websocket(response.headers());
    if response.status().is_informational() && !switches
        || headers::strip_hop_by_hop(response.headers_mut()).is_err()
    {
        held.0.upstream().failed(&ProxyError::BadResponse);
        return Err(ProxyError::BadResponse);
    }
    headers::tidy_length(response.headers_mut());
    if switches {
        headers::add_websocket_upgrade(response.headers_mut());
    }
    // An upstream that speaks HTTP/1.0 must not cost the client its keep-alive.
    *response.version_mut() = Version::HTTP_11;
    timeout.progress();
    let mut response = response.map(|body| Download::new(body, held, timeout));
    if !switches {
        response.body_mut().finish_if_ended();
    }
    Ok(response)
}
