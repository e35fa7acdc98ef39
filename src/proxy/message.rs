//! Adapts a request's head to the upstream's protocol, and a response's head to the client.

use std::time::Duration;

use http::header::{CONNECTION, CONTENT_LENGTH, HOST, TRANSFER_ENCODING, UPGRADE};
use http::uri::{self, Authority};
use http::{HeaderName, HeaderValue, Request, Response, StatusCode, Uri, Version};
use hyper::body::{Body, Incoming};

use super::client::ConnState;
use super::upstream::announced_idle_time;
use super::{ProxyError, Scheme, Target, Upload};
use crate::http::headers;

static KEEP_ALIVE: HeaderName = HeaderName::from_static("keep-alive");

/// `request` has a target in origin form.
#[inline]
pub fn for_http1(mut request: Request<Upload>, target: &Target) -> Request<Upload> {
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

/// Moves `Host` into the target.
pub fn for_http2(mut request: Request<Upload>, target: &Target) -> Request<Upload> {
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
pub fn in_origin_form(mut request: Request<Upload>) -> Request<Upload> {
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

/// Notes in `state` for how long the connection may be kept after this response: `longest`, less if
/// the server says so, and not at all if it may go on to send bytes that belong to no request.
#[inline]
pub fn set_idle_timeout(response: &Response<Incoming>, state: &ConnState, longest: Duration) {
    let fields = response.headers();
    let declares_body = || {
        fields.contains_key(TRANSFER_ENCODING)
            || fields.get(CONTENT_LENGTH).is_some_and(|length| length != "0")
    };
    let allowed = if matches!(response.status(), StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED)
        && declares_body()
    {
        Some(Duration::ZERO)
    } else if headers::has(fields, &KEEP_ALIVE) {
        fields.get(&KEEP_ALIVE).and_then(announced_idle_time)
    } else {
        None
    };
    state.idle_timeout.set(allowed.map_or(longest, |allowed| allowed.min(longest)));
    state.has_announced_timeout.set(allowed.is_some());
}

/// Removes what belongs to the upstream's connection. Fails if the client could not be given it.
#[inline]
pub fn for_client(response: &mut Response<Incoming>, opens_tunnel: bool) -> Result<(), ProxyError> {
    // An upstream that speaks HTTP/1.0 must not cost the client its keep-alive.
    *response.version_mut() = Version::HTTP_11;
    let status = response.status();
    let fields = response.headers_mut();
    let switches = opens_tunnel
        && status == StatusCode::SWITCHING_PROTOCOLS
        && headers::upgrades_to_websocket(fields);
    // A 426 is useless without the protocols that it asks for.
    let required: Option<Vec<_>> = (status == StatusCode::UPGRADE_REQUIRED)
        .then(|| fields.get_all(UPGRADE).iter().cloned().collect());
    if status.is_informational() && !switches || headers::strip_hop_by_hop(fields).is_err() {
        return Err(ProxyError::BadResponse);
    }
    headers::tidy_length(fields);
    if switches {
        headers::add_websocket_upgrade(fields);
    } else if status == StatusCode::NO_CONTENT {
        // HTTP/2 clients would wait for that many bytes.
        fields.remove(CONTENT_LENGTH);
    }
    if let Some(required) = required.filter(|required| !required.is_empty()) {
        required.into_iter().for_each(|protocols| _ = fields.append(UPGRADE, protocols));
        fields.insert(CONNECTION, HeaderValue::from_static("Upgrade"));
    }
    Ok(())
}
