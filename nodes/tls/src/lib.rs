//! The one set-up of rustls: its cryptography, its roots, and the reading of PEM files.

mod verifier;

use std::io;
use std::path::Path;
use std::sync::Arc;

use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, ConfigBuilder, RootCertStore, WantsVerifier};

pub use verifier::{Check, Verifier};

/// Opens connections for HTTP/1.1, with TLS if the URL asks for it.
pub type Connector = HttpsConnector<HttpConnector>;

/// `adjust` sets what else the sockets need.
pub fn connector(tls: ClientConfig, adjust: impl FnOnce(&mut HttpConnector)) -> Connector {
    let mut tcp = HttpConnector::new();
    tcp.set_nodelay(true);
    tcp.enforce_http(false);
    adjust(&mut tcp);
    HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http().enable_http1().wrap_connector(tcp)
}

/// Trusts the system's roots, and those in the PEM file `ca`. It reads files, so it blocks.
pub fn client_tls(ca: Option<&Path>) -> io::Result<ClientConfig> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(system_roots());
    roots.add_parsable_certificates(ca.map(read_certificates).transpose()?.unwrap_or_default());
    Ok(client_builder()?.with_root_certificates(roots).with_no_client_auth())
}

/// Trusts only the certificates in the PEM text `ca`, or without it the system's roots, which it blocks to read.
pub fn client_tls_for(ca: Option<&str>) -> io::Result<ClientConfig> {
    let named = ca.map(|pem| CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>());
    let named = match named {
        None => None,
        Some(Ok(named)) if !named.is_empty() => Some(named),
        Some(_) => return Err(io::Error::other("it is not a PEM certificate")),
    };
    let verifier = Verifier::new(Check::IssuerAndName, named, provider().signature_verification_algorithms);
    Ok(client_builder()?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier))
        .with_no_client_auth())
}

/// For a client that checks certificates in a way of its own.
pub fn client_builder() -> io::Result<ConfigBuilder<ClientConfig, WantsVerifier>> {
    ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(io::Error::other)
}

pub fn system_roots() -> Vec<CertificateDer<'static>> {
    rustls_native_certs::load_native_certs().certs
}

/// For libraries that take the process's default.
pub fn install_tls_provider() {
    provider();
}

#[expect(deprecated, reason = "ring has no post-quantum key exchange, but builds in a fraction of the time")]
pub fn provider() -> Arc<CryptoProvider> {
    let ring = rustls::crypto::ring::default_provider();
    // All but the first call find it installed.
    let _ = ring.clone().install_default();
    Arc::new(ring)
}

pub fn read_certificates(file: &Path) -> io::Result<Vec<CertificateDer<'static>>> {
    match CertificateDer::pem_file_iter(file).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(certificates) if certificates.is_empty() => {
            Err(unusable(file, "a PEM certificate", "it holds none"))
        }
        certificates => certificates.map_err(|error| unusable(file, "a PEM certificate", error)),
    }
}

pub fn unusable(file: &Path, wanted: &str, why: impl std::fmt::Display) -> io::Error {
    io::Error::other(format!("{} cannot be read as {wanted}: {why}", file.display()))
}
