//! The secret and the certificates of a node.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use lowwater_net::{CertificateError, Tls, crypto_provider, read_certificates};
use ring::hmac;
use rustls::client::Resumption;
use rustls::{ClientConfig, RootCertStore};
use tokio_rustls::TlsConnector;

/// What a node proves itself with and checks others by.
#[derive(Clone)]
pub struct Trust {
    pub(crate) key: hmac::Key,
    pub(crate) tls: Option<PeerTls>,
}

#[derive(Clone)]
pub(crate) struct PeerTls {
    pub own: Tls,
    pub connector: TlsConnector,
}

impl Trust {
    pub fn new(secret: &str) -> Self {
        Self { key: hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()), tls: None }
    }

    /// Presents `own` to those who connect, and checks the certificate of each node that it dials
    /// against the PEM file `roots` and the host in its address.
    pub fn with_tls(self, own: Tls, roots: &Path) -> Result<Self, CertificateError> {
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(read_certificates(roots)?);
        if store.is_empty() {
            return Err(CertificateError::NoCertificate(roots.into()));
        }
        let mut config = ClientConfig::builder_with_provider(crypto_provider())
            .with_protocol_versions(&[&rustls::version::TLS13])
            .expect("the provider has ciphers for TLS 1.3")
            .with_root_certificates(store)
            .with_no_client_auth();
        // A resumed session would skip the check of the certificate.
        config.resumption = Resumption::disabled();
        Ok(Self { tls: Some(PeerTls { own, connector: Arc::new(config).into() }), ..self })
    }
}

impl fmt::Debug for Trust {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let tls = self.tls.as_ref().map(|tls| &tls.own);
        f.debug_struct("Trust").field("tls", &tls).finish_non_exhaustive()
    }
}
