//! Verifies tokens, and remembers those that passed.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use base64::Engine;
use base64::alphabet::URL_SAFE;
use base64::engine::general_purpose::{GeneralPurpose, NO_PAD};
use dashmap::DashMap;
use jsonwebtoken::Validation;
use serde_json::Value;

use super::{JwksUrl, KeyDigest, KeySet, Keys};
use crate::request::Variable;
use crate::time::clock;

const MAX_TOKEN_BYTES: usize = 16 << 10;
/// The cache is emptied when the text of its tokens comes to this.
const MAX_CACHED_BYTES: usize = 8 << 20;
/// An issuer's clock may be this far ahead of ours.
const NOT_BEFORE_LEEWAY: f64 = 5.0;

/// The `jwt` setting: where a request carries its token, and what makes one valid.
pub struct Jwt {
    pub sources: Vec<Variable>,
    pub issuers: Vec<String>,
    pub audiences: Vec<String>,
    pub tier_claim: String,
    pub keys: Arc<Keys>,
    /// If set, `keys` are replaced by each fetch from it.
    pub url: Option<JwksUrl>,
}

/// A token whose signature, issuer and audience have been verified.
pub struct Token {
    pub subject: Option<String>,
    pub tier: String,
    claims: Value,
    /// In Unix seconds.
    valid: std::ops::Range<f64>,
}

/// Belongs to one set of keys, so a key that is withdrawn takes its tokens with it.
#[derive(Default)]
pub(super) struct TokenCache {
    tokens: DashMap<KeyDigest, Arc<Token>>,
    bytes: AtomicUsize,
}

impl Jwt {
    /// The token in `text`, if it is valid now.
    pub(super) fn verify(&self, text: &[u8]) -> Option<Arc<Token>> {
        self.verify_whole(text).or_else(|| self.verify_whole(token_within(text)?))
    }

    fn verify_whole(&self, text: &[u8]) -> Option<Arc<Token>> {
        if text.len() > MAX_TOKEN_BYTES || !text.contains(&b'.') {
            return None;
        }
        let (current, digest) = (self.keys.current.load(), KeyDigest::of(text));
        let (keys, cache) = &**current;
        let cached = cache.tokens.get(&digest).map(|token| token.clone());
        let token = cached.or_else(|| {
            let token = Arc::new(self.check(&with_plain_signature(text)?, keys)?);
            cache.add(digest, token.clone(), text.len());
            Some(token)
        })?;
        token.valid.contains(&(clock::now().wall.0 as f64 / 1e6)).then_some(token)
    }

    /// Everything but the time, which a cached token is checked for too.
    fn check(&self, text: &[u8], keys: &KeySet) -> Option<Token> {
        let header =
            jsonwebtoken::decode_header(text).ok().filter(|header| header.crit.is_none())?;
        let mut validation = Validation::new(header.alg);
        validation.validate_exp = false;
        validation.validate_aud = !self.audiences.is_empty();
        validation.required_spec_claims.clear();
        if !self.audiences.is_empty() {
            validation.set_audience(&self.audiences);
            validation.required_spec_claims.insert("aud".into());
        }
        if !self.issuers.is_empty() {
            validation.set_issuer(&self.issuers);
            validation.required_spec_claims.insert("iss".into());
        }
        let mut candidates = keys.matching(&header).peekable();
        if candidates.peek().is_none() {
            self.keys.unknown_key.notify_one();
        }
        let claims = candidates
            .find_map(|key| jsonwebtoken::decode::<Value>(text, key, &validation).ok())?
            .claims;
        let not_before = claims.get("nbf").map_or(Some(0.0), Value::as_f64)?;
        let valid = not_before - NOT_BEFORE_LEEWAY..claims.get("exp")?.as_f64()?;
        let mut token = Token { subject: None, tier: String::new(), claims, valid };
        let first = |claim| token.claim(claim).next();
        (token.subject, token.tier) =
            (first("sub"), first(&self.tier_claim).unwrap_or_default().to_lowercase());
        Some(token)
    }
}

/// What looks like a token and is only part of `text`, as in `token="..."`.
fn token_within(text: &[u8]) -> Option<&[u8]> {
    let start = &text[memchr::memmem::find(text, b"eyJ")?..];
    let ends_it = |byte: &u8| !byte.is_ascii_alphanumeric() && !b"-_.+/".contains(byte);
    start.split(ends_it).next().filter(|token| token.len() < text.len())
}

/// Re-encodes the signature as canonical base64url. An upstream's verifier may accept padding,
/// stray characters or nonzero trailing bits, and such a token must identify its caller here too.
fn with_plain_signature(token: &[u8]) -> Option<Vec<u8>> {
    const LENIENT: GeneralPurpose =
        GeneralPurpose::new(&URL_SAFE, NO_PAD.with_decode_allow_trailing_bits(true));
    let (signed, signature) = token.split_at(memchr::memchr_iter(b'.', token).nth(1)? + 1);
    let digit = |byte: &u8| match byte {
        b'+' | b'-' => Some(b'-'),
        b'/' | b'_' => Some(b'_'),
        _ => byte.is_ascii_alphanumeric().then_some(*byte),
    };
    let signature = LENIENT.decode(signature.iter().filter_map(digit).collect::<Vec<_>>()).ok()?;
    Some([signed, LENIENT.encode(signature).as_bytes()].concat())
}

impl Token {
    /// A claim as text, or each item of a list. Dots lead into objects, unless the name has them.
    pub fn claim(&self, name: &str) -> impl Iterator<Item = String> + use<'_> {
        let nested = || name.split('.').try_fold(&self.claims, |value, part| value.get(part));
        let items = self.claims.get(name).or_else(nested).map(|value| match value {
            Value::Array(items) => &items[..],
            one => std::slice::from_ref(one),
        });
        items.unwrap_or_default().iter().filter_map(|item| match item {
            Value::String(text) => Some(text.clone()).filter(|text| !text.is_empty()),
            Value::Number(_) | Value::Bool(_) => Some(item.to_string()),
            _ => None,
        })
    }
}

impl TokenCache {
    fn add(&self, digest: KeyDigest, token: Arc<Token>, size: usize) {
        if self.bytes.fetch_add(size, Relaxed) > MAX_CACHED_BYTES {
            self.bytes.store(size, Relaxed);
            self.tokens.clear();
        }
        self.tokens.insert(digest, token);
    }
}
