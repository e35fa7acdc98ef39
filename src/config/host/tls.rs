//! Reads a host's `tls` directive: its certificate, and how it verifies clients' certificates.

use rustls::RootCertStore;
use rustls::server::WebPkiClientVerifier;
use rustls::sign::CertifiedKey;

use crate::config::pem::{certificates, digest, private_key};
use crate::config::reader::Directive;
use crate::config::values::Value;
use crate::tls::{ClientCa, HostTls, ServerConfigs, crypto, is_in_date};

/// Builds the host's TLS configuration from the files that the directive names.
pub fn read(directive: Directive) -> Option<HostTls> {
    let files = directive.exactly("tls fullchain.pem privkey.pem");
    let identity = files.and_then(|[chain, key]| identity(directive, chain, key));
    directive.block(|block| {
        let (ca_file, mode) =
            (block.value("client_ca ca.pem"), block.value("client_auth required"));
        let required =
            mode.and_then(|mode| mode.keyword(&[("optional", false), ("required", true)]));
        let requires_certificate = ca_file.is_some() && required.unwrap_or(true);
        let (verifier, client_ca) = match (ca_file, mode) {
            (None, Some(mode)) => {
                return mode
                    .error("nothing can verify a client's certificate", "add `client_ca FILE`");
            }
            (None, None) => (WebPkiClientVerifier::no_client_auth(), None),
            (Some(file), _) => {
                let authorities = certificates(file)?;
                let client_ca = ClientCa(digest(&authorities));
                let mut roots = RootCertStore::empty();
                roots.add_parsable_certificates(authorities);
                let builder = WebPkiClientVerifier::builder_with_provider(roots.into(), crypto());
                let builder =
                    if requires_certificate { builder } else { builder.allow_unauthenticated() };
                let fix = "name the certificate of the authority that signs the clients'";
                let unusable =
                    |error| file.error(format!("this file has no usable authority: {error}"), fix);
                (builder.build().map_or_else(unusable, Some)?, Some(client_ca))
            }
        };
        let configs = ServerConfigs::new(identity?, verifier).map_or_else(
            |error| directive.error(error.to_string(), "report this as a bug"),
            Some,
        )?;
        Some(HostTls { configs, client_ca, requires_certificate })
    })
}

fn identity(directive: Directive, chain_file: Value, key_file: Value) -> Option<CertifiedKey> {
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
