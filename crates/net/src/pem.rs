//! Reads certificates and keys from PEM files. No error quotes a file, since it may contain a key.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::crypto_provider;

/// Several times a system's whole bundle of roots.
const MAX_FILE_BYTES: u64 = 4 << 20;

/// Why a certificate or its key cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum CertificateError {
    #[error("cannot read {path:?}: {source}; check the path, and that this user may read it")]
    Unreadable { path: PathBuf, source: io::Error },
    #[error("{0:?} contains no whole certificate; give a PEM file with \"BEGIN CERTIFICATE\"")]
    NoCertificate(PathBuf),
    #[error("{0:?} contains no private key; give a PEM file of one, with no passphrase")]
    NoKey(PathBuf),
    #[error(
        "the key in {key:?} is not that of the first certificate in {cert:?}; give a pair that \
         belongs together, with the broker's own certificate before its issuers'"
    )]
    Mismatched { cert: PathBuf, key: PathBuf },
    #[error(
        "cannot use {cert:?} with {key:?}: {source}; give an X.509 v3 certificate with an ECDSA \
         (P-256 or P-384), Ed25519 or RSA (2048 to 4096 bits) key"
    )]
    Unusable { cert: PathBuf, key: PathBuf, source: rustls::Error },
}

fn read(path: &Path) -> Result<Vec<u8>, CertificateError> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut bytes));
    read.map_err(|source| CertificateError::Unreadable { path: path.into(), source })?;
    // Windows starts a file with a byte-order mark, so a chain that was joined has them within too.
    Ok(encoding_rs::UTF_8.decode(&bytes).0.replace('\u{feff}', "").into_bytes())
}

/// The certificates in a PEM file, of which there is at least one.
pub fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, CertificateError> {
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&read(path)?).collect();
    chain.ok().filter(|it| !it.is_empty()).ok_or(CertificateError::NoCertificate(path.into()))
}

pub(crate) fn server_config(cert: &Path, key: &Path) -> Result<ServerConfig, CertificateError> {
    let chain = read_certificates(cert)?;
    let secret = PrivateKeyDer::from_pem_slice(&read(key)?)
        .map_err(|_| CertificateError::NoKey(key.into()))?;
    ServerConfig::builder_with_provider(crypto_provider())
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, secret))
        .map_err(|source| {
            let (cert, key) = (cert.into(), key.into());
            match source {
                rustls::Error::InconsistentKeys(_) => CertificateError::Mismatched { cert, key },
                source => CertificateError::Unusable { cert, key, source },
            }
        })
}
