//! Whom an https client trusts, and what to say when a handshake fails.

use std::path::Path;

use ureq::tls::{Certificate, RootCerts, TlsConfig};

use lowwater_command::{Result, failure};

/// Trusts the certificates in `ca_cert` alone, or else the system's.
pub fn config(ca_cert: Option<&Path>) -> Result<TlsConfig> {
    let roots = match ca_cert {
        Some(path) => {
            let path =
                lowwater_command::path::expand(path).map_err(|why| failure!("--ca-cert: {why}"))?;
            lowwater_net::read_certificates(&path)
                .map_err(|error| failure!("--ca-cert: {error}"))?
        }
        None => rustls_native_certs::load_native_certs().certs,
    };
    let roots = Vec::from_iter(roots.iter().map(|der| Certificate::from_der(der).to_owned()));
    Ok(TlsConfig::builder()
        .unversioned_rustls_crypto_provider(lowwater_net::crypto_provider())
        .root_certs(RootCerts::new_with_certs(&roots))
        .build())
}

/// The cause and the remedy, if the error is that of a handshake.
pub fn explain(error: &ureq::Error) -> Option<String> {
    use rustls::CertificateError::{
        BadSignature, Other, UnknownIssuer,
        UnsupportedSignatureAlgorithmForPublicKeyContext as OtherKey,
    };
    use rustls::Error::{InvalidCertificate, InvalidMessage};
    let error: &rustls::Error = match error {
        ureq::Error::Rustls(error) => error,
        ureq::Error::Io(error) => error.get_ref()?.downcast_ref()?,
        _ => return None,
    };
    let remedy = match error {
        // The last two come of trusting another certificate with the issuer's name.
        InvalidCertificate(UnknownIssuer | BadSignature | OtherKey { .. }) => {
            let remedy = "name the certificate of its issuer with --ca-cert or LOWWATER_CA_CERT";
            return Some(format!("its certificate is not trusted; {remedy}"));
        }
        InvalidCertificate(Other(_)) => {
            "give the broker a certificate that is not an authority's (basicConstraints CA:FALSE)"
        }
        InvalidCertificate(_) => "check the names and dates in the broker's certificate",
        InvalidMessage(_) => "if the broker has no --tls-cert, give an http:// URL",
        _ => return None,
    };
    Some(format!("{error}; {remedy}"))
}
