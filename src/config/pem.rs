//! Reads PEM files, and chooses the authorities that a TLS client trusts.
//!
//! Hosts, upstreams, Redis and JWKS URLs all use it, so they accept the same files and report the
//! same errors.

use std::sync::Arc;

use rustls::crypto::aws_lc_rs::sign::any_supported_type;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SigningKey};

use super::reader::Directive;
use super::values::Value;
use crate::tls::{Trust, is_in_date};

/// The largest file of certificates or keys that is read.
pub const MAX_PEM_BYTES: u64 = 4 << 20;

/// The authorities that a client verifies a server against: those in the `ca` file, or else the
/// system's. `None` if the connection is not TLS, or after an error. `owner` is the value that an
/// error about the system's authorities points at.
pub fn trust(owner: Value, is_tls: bool, ca: Option<Value>) -> Option<Trust> {
    let (trust, place, fix) = match (is_tls, ca) {
        (false, ca) => return ca?.error("`ca` is for an https:// or rediss:// URL", "remove it"),
        (true, Some(ca)) => (Trust::new(certificates(ca)?), ca, "name an authority's certificate"),
        (true, None) => (owner.system_trust(), owner, "install ca-certificates, or add `ca FILE`"),
    };
    trust.map_or_else(|cause| place.error(cause, fix), Some)
}

/// The certificates in a file. There is at least one, and each can be parsed.
pub fn certificates(file: Value) -> Option<Vec<CertificateDer<'static>>> {
    let fix = "name a PEM file with `-----BEGIN CERTIFICATE-----` in it";
    let is_readable = |der: &CertificateDer| x509_parser::parse_x509_certificate(der).is_ok();
    match CertificateDer::pem_slice_iter(&pem_text(file)?).collect::<Result<Vec<_>, _>>() {
        Ok(all) if all.is_empty() => file.error("this file has no certificate", fix),
        Ok(all) if all.iter().all(is_readable) => Some(all),
        _ => file.error("a certificate in this file is damaged or cut short", fix),
    }
}

/// A certificate chain with its key, to present to the other side.
pub fn identity(directive: Directive, chain_file: Value, key_file: Value) -> Option<CertifiedKey> {
    let (chain, key) = (certificates(chain_file), private_key(key_file));
    let (chain, key) = (chain?, key?);
    // rustls would compare them too, but cannot read the version 1 certificates of `openssl x509`.
    let (_, own) = x509_parser::parse_x509_certificate(&chain[0]).ok()?;
    if key.public_key().is_none_or(|public| *public != *own.public_key().raw) {
        return key_file.error(
            "this key does not match the certificate",
            "name the key that the certificate was made for, and put the host's own certificate first in its file",
        );
    }
    if !is_in_date(&chain[0]) {
        directive
            .warn("this certificate has expired or is not valid yet", "renew it, and send SIGHUP");
    }
    Some(CertifiedKey::new(chain, key))
}

/// The private key in a file, which must not be encrypted.
pub fn private_key(file: Value) -> Option<Arc<dyn SigningKey>> {
    let text = pem_text(file)?;
    if String::from_utf8_lossy(&text).contains("ENCRYPTED") {
        return file.error(
            "this key is encrypted",
            "write it out plainly with `openssl pkey -in KEY -out PLAIN`",
        );
    }
    let Ok(key) = PrivateKeyDer::from_pem_slice(&text) else {
        return file.error(
            "this file has no private key, or a damaged one",
            "name a PEM file in PKCS#1, SEC1 or PKCS#8 form",
        );
    };
    let fix = "use RSA of 2048 to 8192 bits, P-256, P-384, P-521 or Ed25519";
    let key = any_supported_type(&from_legacy_ed25519(&key).unwrap_or(key));
    key.ok().or_else(|| file.error("this kind of key is not supported", fix))
}

/// ring 0.16 and the tools built on it wrote Ed25519 keys with a wrong tag on the public half,
/// which aws-lc refuses. This returns the private half alone, as PKCS#8 version 1.
fn from_legacy_ed25519(key: &PrivateKeyDer) -> Option<PrivateKeyDer<'static>> {
    const LEGACY: &[u8] = b"\x30\x53\x02\x01\x01\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
    const VERSION_1: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
    let seed = key.secret_der().strip_prefix(LEGACY)?.get(..32)?;
    Some(PrivateKeyDer::Pkcs8([VERSION_1, seed].concat().into()))
}

/// A file's text, without the indentation and stray spaces that pasting leaves.
pub fn pem_text(file: Value) -> Option<Vec<u8>> {
    let text = file.read_text_file(MAX_PEM_BYTES)?;
    let lines = text.split(|byte| matches!(byte, b'\n' | b'\r')).map(<[u8]>::trim_ascii);
    let lines = lines.flat_map(split_joined).filter(|line| !line.is_empty());
    Some(lines.flat_map(|line| [line, b"\n"].concat()).collect())
}

/// `cat` leaves one file's first line behind the last of another that has no line end, or behind
/// its own byte order mark.
fn split_joined(line: &[u8]) -> [&[u8]; 2] {
    let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line);
    let begin = line.starts_with(b"-----END ").then(|| memchr::memmem::find(line, b"-----BEGIN "));
    let (end, begin) = line.split_at(begin.flatten().unwrap_or(line.len()));
    [end.strip_suffix("\u{feff}".as_bytes()).unwrap_or(end).trim_ascii(), begin]
}

/// The SHA-256 of a list of certificates, to compare two lists cheaply.
pub fn digest(certificates: &[CertificateDer]) -> [u8; 32] {
    let mut hash = aws_lc_rs::digest::Context::new(&aws_lc_rs::digest::SHA256);
    certificates.iter().for_each(|certificate| hash.update(certificate));
    let mut digest = [0; 32];
    digest.copy_from_slice(hash.finish().as_ref());
    digest
}
