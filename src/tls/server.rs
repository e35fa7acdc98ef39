//! A host's TLS configuration, and what a finished handshake verified about the client.

use std::sync::Arc;

use rustls::ServerConfig;
use x509_parser::extensions::GeneralName;

/// A host's `tls` directive, compiled.
pub struct HostTls {
    pub config: Arc<ServerConfig>,
    pub client_ca: Option<ClientCa>,
    pub requires_certificate: bool,
}

/// A digest of the authorities that a host trusts for client certificates.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ClientCa(pub [u8; 32]);

/// The client certificate of one connection, if it had one.
pub struct Handshake {
    /// The authorities that verified the client's certificate, if it sent one.
    verified_by: Option<ClientCa>,
    client_names: Vec<String>,
}

impl Handshake {
    /// `certificate` has been verified under `host`'s settings.
    pub fn new(host: &HostTls, certificate: Option<&[u8]>) -> Self {
        Self {
            verified_by: certificate.and(host.client_ca),
            client_names: certificate.and_then(names).unwrap_or_default(),
        }
    }

    /// The names in the client's certificate that `host` can trust, or `None` if this connection
    /// may not use that host. It is checked for each request, because a client can complete a
    /// handshake with one host and then ask for another, and a reload can change what a host
    /// trusts.
    pub fn client_names<'h>(
        handshake: Option<&'h Self>,
        host: Option<&HostTls>,
    ) -> Option<&'h [String]> {
        match (handshake, host) {
            (None, None) => Some(&[]),
            (Some(handshake), Some(host))
                if host.client_ca.is_some() && host.client_ca == handshake.verified_by =>
            {
                Some(&handshake.client_names)
            }
            (Some(_), Some(host)) if !host.requires_certificate => Some(&[]),
            _ => None,
        }
    }
}

/// The common name, then the alternative ones.
fn names(certificate: &[u8]) -> Option<Vec<String>> {
    let (_, certificate) = x509_parser::parse_x509_certificate(certificate).ok()?;
    let common = certificate.subject().iter_common_name().filter_map(|name| name.as_str().ok());
    let extension = certificate.subject_alternative_name().ok().flatten();
    let alternatives = extension.iter().flat_map(|names| &names.value.general_names).filter_map(
        |name| match name {
            GeneralName::DNSName(name) | GeneralName::URI(name) | GeneralName::RFC822Name(name) => {
                Some(*name)
            }
            _ => None,
        },
    );
    Some(common.chain(alternatives).map(str::to_owned).collect())
}
