//! Chooses the cryptography behind every TLS client and server, so that the binary links only one.

use std::sync::{Arc, LazyLock};

use rustls::crypto::CryptoProvider;

/// The one provider of cryptography in the binary.
pub fn crypto() -> Arc<CryptoProvider> {
    static PROVIDER: LazyLock<Arc<CryptoProvider>> =
        LazyLock::new(|| rustls::crypto::aws_lc_rs::default_provider().into());
    PROVIDER.clone()
}
