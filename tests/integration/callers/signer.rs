//! Makes tokens, with none of the code that verifies them.

use std::time::SystemTime;

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{self, EcdsaKeyPair, Ed25519KeyPair, KeyPair, RsaKeyPair};
use aws_lc_rs::{hmac, rsa};
use serde_json::{Value, json};

use crate::support::*;

const DIGITS: &[u8] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";

#[derive(Clone, Copy)]
pub enum Signer<'a> {
    Secret(&'a str),
    Rsa,
    P256,
    /// Each number is another key, and its `kid`.
    Ed25519(u8),
}

pub fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs()
}

/// Alice's claims, good for an hour, with these changes. A null removes a claim.
pub fn claims(changes: Value) -> Value {
    let mut claims = json!({ "sub": "alice", "tier": "pro", "exp": now() + 3600 });
    let fields = claims.as_object_mut().unwrap();
    fields.extend(changes.as_object().unwrap().clone());
    fields.retain(|_, value| !value.is_null());
    claims
}

/// The part of a token that is signed.
pub fn unsigned(header: &Value, claims: &Value) -> String {
    [header, claims].map(|part| base64url(part.to_string().as_bytes())).join(".")
}

pub fn jwks(signers: &[Signer]) -> String {
    json!({ "keys": signers.iter().map(|signer| signer.jwk()).collect::<Vec<_>>() }).to_string()
}

/// The JWKS of [`Signer::Rsa`], with a sign byte before the modulus, as Java writes it.
pub fn jwks_with_leading_zero() -> String {
    let modulus = rsa::PublicKeyComponents::<Vec<u8>>::from(rsa_pair().public_key()).n;
    let mut key = Signer::Rsa.jwk();
    key["n"] = base64url(&[&[0], &modulus[..]].concat()).into();
    json!({ "keys": [key] }).to_string()
}

impl Signer<'_> {
    /// A good token of Alice's.
    pub fn token(self) -> String {
        self.token_with(json!({}))
    }

    pub fn token_with(self, changes: Value) -> String {
        let header = match self {
            Self::Secret(_) => json!({ "alg": "HS256" }),
            Self::Rsa => json!({ "alg": "RS256", "kid": "rsa" }),
            Self::P256 => json!({ "alg": "ES256", "kid": "ec" }),
            Self::Ed25519(seed) => json!({ "alg": "EdDSA", "kid": seed.to_string() }),
        };
        let message = unsigned(&header, &claims(changes));
        format!("{message}.{}", base64url(&self.sign(message.as_bytes())))
    }

    /// An HS256 token whose secret is the very bytes that the verifier holds as the public key.
    pub fn forged_token(self) -> String {
        let public_key = match self {
            Self::Secret(_) => unreachable!("a secret has no public key"),
            Self::Rsa => rsa_pair().public_key().as_ref().to_vec(),
            Self::P256 => p256().public_key().as_ref().to_vec(),
            Self::Ed25519(seed) => ed25519(seed).public_key().as_ref().to_vec(),
        };
        let message = unsigned(&json!({ "alg": "HS256" }), &claims(json!({})));
        let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &public_key), message.as_bytes());
        format!("{message}.{}", base64url(tag.as_ref()))
    }

    /// As `openssl pkey -pubout` writes it.
    pub fn public_pem(self) -> String {
        let openssl = Tool::new("openssl pkey -pubout -in key");
        match self {
            Self::Secret(_) => unreachable!("a secret has no public key"),
            Self::Rsa => openssl.file("key", pem("rsa.key")).stdout(),
            Self::P256 => openssl.file("key", pem("a.key")).stdout(),
            Self::Ed25519(seed) => {
                let key = base64(ed25519(seed).public_key().as_ref());
                // Twelve bytes name the algorithm, as in RFC 8410.
                format!(
                    "-----BEGIN PUBLIC KEY-----\nMCowBQYDK2VwAyEA{key}=\n-----END PUBLIC KEY-----\n"
                )
            }
        }
    }

    fn jwk(self) -> Value {
        match self {
            Self::Secret(_) => unreachable!("a secret is never published"),
            Self::Rsa => {
                let key = rsa::PublicKeyComponents::<Vec<u8>>::from(rsa_pair().public_key());
                json!({ "kty": "RSA", "kid": "rsa", "alg": "RS256", "use": "sig",
                        "n": base64url(&key.n), "e": base64url(&key.e) })
            }
            Self::P256 => {
                let pair = p256();
                let (x, y) = pair.public_key().as_ref()[1..].split_at(32);
                json!({ "kty": "EC", "kid": "ec", "crv": "P-256", "x": base64url(x), "y": base64url(y) })
            }
            Self::Ed25519(seed) => {
                let x = base64url(ed25519(seed).public_key().as_ref());
                json!({ "kty": "OKP", "kid": seed.to_string(), "crv": "Ed25519", "x": x })
            }
        }
    }

    fn sign(self, message: &[u8]) -> Vec<u8> {
        let random = SystemRandom::new();
        match self {
            Self::Secret(secret) => {
                let key = hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes());
                hmac::sign(&key, message).as_ref().into()
            }
            Self::Rsa => {
                let mut signed = vec![0; 256];
                rsa_pair()
                    .sign(&signature::RSA_PKCS1_SHA256, &random, message, &mut signed)
                    .unwrap();
                signed
            }
            Self::P256 => p256().sign(&random, message).unwrap().as_ref().into(),
            Self::Ed25519(seed) => ed25519(seed).sign(message).as_ref().into(),
        }
    }
}

fn rsa_pair() -> RsaKeyPair {
    RsaKeyPair::from_pkcs8(&der("rsa.key")).unwrap()
}

fn p256() -> EcdsaKeyPair {
    let algorithm = &signature::ECDSA_P256_SHA256_FIXED_SIGNING;
    EcdsaKeyPair::from_pkcs8(algorithm, &der("a.key")).unwrap()
}

fn ed25519(seed: u8) -> Ed25519KeyPair {
    Ed25519KeyPair::from_seed_unchecked(&[seed; 32]).unwrap()
}

fn der(name: &str) -> Vec<u8> {
    x509_parser::pem::parse_x509_pem(pem(name).as_bytes()).unwrap().1.contents
}

/// With no padding.
fn base64(bytes: &[u8]) -> String {
    let digits = bytes.chunks(3).flat_map(|chunk| {
        let bits = (0..3).fold(0, |bits, at| bits << 8 | usize::from(*chunk.get(at).unwrap_or(&0)));
        (0..=chunk.len()).map(move |at| char::from(DIGITS[bits >> (18 - 6 * at) & 63]))
    });
    digits.collect()
}

fn base64url(bytes: &[u8]) -> String {
    base64(bytes).replace('+', "-").replace('/', "_")
}
