//! Chooses the cryptography behind every TLS client and server, so that the binary links only one.

use std::sync::{Arc, LazyLock};

use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::crypto::aws_lc_rs::kx_group::{SECP256R1, SECP384R1, X25519, X25519MLKEM768};

/// The one provider of cryptography in the binary.
pub fn crypto() -> Arc<CryptoProvider> {
    static PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| {
        // A client sends key shares for the first two. rustls's default has the slow P-384 second.
        let kx_groups = vec![X25519MLKEM768, X25519, SECP256R1, SECP384R1];
        CryptoProvider { kx_groups, ..default_provider() }.into()
    });
    PROVIDER.clone()
}

/// [`crypto`] for a server that must not choose P-384.
pub(super) fn crypto_without_p384() -> Arc<CryptoProvider> {
    let mut provider = CryptoProvider::clone(&crypto());
    provider.kx_groups.retain(|group| group.name() != SECP384R1.name());
    provider.into()
}
