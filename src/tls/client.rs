//! Verifies the servers that Tidegate connects to: upstreams, Redis and JWKS URLs.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

use super::crypto;

/// A set of trusted authorities, and a client configuration that verifies against them.
#[derive(Clone, Debug)]
pub struct Trust {
    verifier: Arc<Verifier>,
    config: Arc<ClientConfig>,
}

impl Trust {
    /// Fails if none of the certificates can serve as an authority.
    pub fn new(authorities: Vec<CertificateDer<'static>>) -> Result<Self, &'static str> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(authorities.iter().cloned());
        let chains = WebPkiServerVerifier::builder_with_provider(roots.into(), crypto()).build();
        let chains =
            chains.map_err(|_| "there is no certificate authority to verify the server against")?;
        let verifier = Arc::new(Verifier { chains, authorities });
        let config = ClientConfig::builder_with_provider(crypto())
            .with_safe_default_protocol_versions()
            .map_err(|_| "TLS is not available")?
            .dangerous()
            .with_custom_certificate_verifier(verifier.clone())
            .with_no_client_auth();
        Ok(Self { verifier, config: config.into() })
    }

    /// Trusts the operating system's authorities.
    pub fn system() -> Result<Self, &'static str> {
        Self::new(rustls_native_certs::load_native_certs().certs)
    }

    /// The certificates that are trusted.
    pub fn authorities(&self) -> &[CertificateDer<'static>] {
        &self.verifier.authorities
    }

    /// A connector that offers these ALPN protocols. All connectors of one `Trust` share a session
    /// cache, so connections resume.
    pub fn connector(&self, protocols: &[&str]) -> tokio_rustls::TlsConnector {
        let mut config = ClientConfig::clone(&self.config);
        config.alpn_protocols =
            protocols.iter().map(|protocol| protocol.as_bytes().into()).collect();
        Arc::new(config).into()
    }

    /// A connector that presents a client certificate. It has its own session cache, since a
    /// resumed session keeps the identity that it began with.
    pub fn connector_as(&self, identity: CertifiedKey) -> tokio_rustls::TlsConnector {
        let mut config = ClientConfig::clone(&self.config);
        config.client_auth_cert_resolver = Arc::new(SingleCertAndKey::from(identity));
        config.resumption = Default::default();
        Arc::new(config).into()
    }
}

impl PartialEq for Trust {
    fn eq(&self, other: &Self) -> bool {
        self.authorities() == other.authorities()
    }
}

impl Eq for Trust {}

impl Hash for Trust {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.authorities().len().hash(state);
    }
}

/// The usual verification, but it also accepts a server certificate that is itself one of the
/// trusted authorities. `openssl req -x509` marks a self-signed certificate as an authority, and
/// webpki would refuse that from a server.
#[derive(Debug)]
struct Verifier {
    chains: Arc<WebPkiServerVerifier>,
    authorities: Vec<CertificateDer<'static>>,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.authorities.contains(shown) && is_in_date(shown) {
            rustls::client::verify_server_name(&ParsedCertificate::try_from(shown)?, name)?;
            return Ok(ServerCertVerified::assertion());
        }
        self.chains.verify_server_cert(shown, intermediates, name, ocsp, now)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.chains.verify_tls12_signature(message, shown, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.chains.verify_tls13_signature(message, shown, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.chains.supported_verify_schemes()
    }
}

/// Whether the certificate's period of validity includes the present.
pub fn is_in_date(certificate: &CertificateDer) -> bool {
    x509_parser::parse_x509_certificate(certificate)
        .is_ok_and(|(_, parsed)| parsed.validity().is_valid())
}
