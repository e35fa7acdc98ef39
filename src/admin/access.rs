//! Access control for the API and the status page.
//!
//! With a token configured, a request must present it. Without one, only loopback is served.
//! Either way, another site's page in the operator's browser is refused.

use std::net::IpAddr;

use base64::Engine;
use http::header::{AUTHORIZATION, HOST, ORIGIN};
use http::uri::Authority;
use http::{HeaderMap, HeaderValue, StatusCode};
use subtle::ConstantTimeEq;

use super::response::ApiError;
use crate::config::Admin;

/// Checks that a request may use the API or the page. `settings` is `None` under `admin false`.
pub fn check(
    headers: &HeaderMap,
    settings: Option<&Admin>,
    is_on_loopback: bool,
) -> Result<(), ApiError> {
    let forbidden = |reason| Err(ApiError::new(StatusCode::FORBIDDEN, reason));
    // After a reload to `admin false` the listener stays open until a restart, with no token.
    let Some(settings) = settings else { return forbidden("the configuration says `admin false`") };
    let host = headers.get(HOST).and_then(|host| host.to_str().ok()).unwrap_or_default();
    let is_own = |origin: &HeaderValue| {
        let authority = origin.to_str().ok().and_then(|origin| origin.split_once("://"));
        authority.is_some_and(|(_, authority)| authority.eq_ignore_ascii_case(host))
    };
    if !headers.get_all(ORIGIN).iter().all(is_own) {
        return forbidden("requests from other origins are refused");
    }
    match settings.token.as_deref() {
        None if !is_on_loopback => {
            forbidden("off loopback this route needs `token` in the admin settings")
        }
        // Otherwise any site could point its own name at 127.0.0.1 (DNS rebinding).
        None if !is_loopback_name(host) => {
            forbidden("with no token, the Host must be localhost or a loopback address")
        }
        Some(token)
            if !presented_token(headers).is_some_and(|it| is_same(&it, token.as_bytes())) =>
        {
            let reason = "give the admin token: with --token, as a bearer token, or as a password";
            Err(ApiError::new(StatusCode::UNAUTHORIZED, reason))
        }
        _ => Ok(()),
    }
}

fn is_loopback_name(host: &str) -> bool {
    host.parse::<Authority>().is_ok_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']);
        !host.contains('@')
            && (name.eq_ignore_ascii_case("localhost")
                || name.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback()))
    })
}

/// A browser can only be asked for a password, so Basic is taken too, with any user name.
fn presented_token(headers: &HeaderMap) -> Option<Vec<u8>> {
    let (scheme, credential) =
        std::str::from_utf8(headers.get(AUTHORIZATION)?.as_bytes()).ok()?.split_once(' ')?;
    if scheme.eq_ignore_ascii_case("bearer") {
        return Some(credential.trim().into());
    }
    let pair = base64::engine::general_purpose::STANDARD
        .decode(credential.trim())
        .ok()
        .filter(|_| scheme.eq_ignore_ascii_case("basic"))?;
    pair.splitn(2, |byte| *byte == b':').nth(1).map(Into::into)
}

/// Digests are compared, so that not even the length shows in the time taken.
fn is_same(a: &[u8], b: &[u8]) -> bool {
    let [a, b] = [a, b].map(|text| aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, text));
    a.as_ref().ct_eq(b.as_ref()).into()
}
