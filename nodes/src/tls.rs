//! TLS for every port and every client of the product.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::TlsAcceptor;

const RELOAD_EVERY: Duration = Duration::from_secs(2);

/// A certificate chain and its key, which follow their files while a listener uses them.
#[derive(Clone)]
pub struct Certificate {
    files: Arc<Files>,
    pub(crate) acceptor: TlsAcceptor,
}

#[derive(Debug)]
struct Files {
    chain: PathBuf,
    key: PathBuf,
    loaded: RwLock<Arc<CertifiedKey>>,
}

impl Certificate {
    /// Reads two PEM files, so it blocks.
    pub fn load(chain: impl Into<PathBuf>, key: impl Into<PathBuf>) -> io::Result<Self> {
        let (chain, key) = (chain.into(), key.into());
        let files = Arc::new(Files { loaded: RwLock::new(Arc::new(read_pair(&chain, &key)?)), chain, key });
        let config = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
        let mut config =
            config.map_err(io::Error::other)?.with_no_client_auth().with_cert_resolver(files.clone());
        config.alpn_protocols = vec![b"http/1.1".to_vec()];
        Ok(Self { files, acceptor: Arc::new(config).into() })
    }

    /// Never ends. Files that do not make a pair, as in the middle of a renewal, leave the old pair in use.
    pub(crate) async fn follow_files(self) {
        let mut complaint = None;
        loop {
            tokio::time::sleep(RELOAD_EVERY).await;
            let files = self.files.clone();
            match tokio::task::spawn_blocking(move || read_pair(&files.chain, &files.key)).await {
                Ok(Ok(pair)) if pair.cert != self.files.loaded.read().cert => {
                    tracing::info!(file = %self.files.chain.display(), "the certificate is reloaded");
                    *self.files.loaded.write() = Arc::new(pair);
                }
                Ok(Err(error)) if complaint.replace(error.to_string()) != Some(error.to_string()) => {
                    tracing::warn!(%error, "the certificate in use is kept");
                }
                _ => {}
            }
        }
    }
}

impl ResolvesServerCert for Files {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.loaded.read().clone())
    }
}

/// Trusts the system's roots, and those in the PEM file `ca`. It reads files, so it blocks.
pub fn client_tls(ca: Option<&Path>) -> io::Result<ClientConfig> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    roots.add_parsable_certificates(ca.map(read_certificates).transpose()?.unwrap_or_default());
    let config = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    Ok(config.map_err(io::Error::other)?.with_root_certificates(roots).with_no_client_auth())
}

/// For libraries that take the process's default.
pub fn install_tls_provider() {
    provider();
}

#[expect(deprecated, reason = "ring has no post-quantum key exchange, but builds in a fraction of the time")]
fn provider() -> Arc<CryptoProvider> {
    let ring = rustls::crypto::ring::default_provider();
    // All but the first call find it installed.
    let _ = ring.clone().install_default();
    Arc::new(ring)
}

fn read_pair(chain: &Path, key: &Path) -> io::Result<CertifiedKey> {
    let certificates = read_certificates(chain)?;
    let private =
        PrivateKeyDer::from_pem_file(key).map_err(|error| unusable(key, "a PEM private key", error))?;
    let wanted = format!("the key of {}", chain.display());
    CertifiedKey::from_der(certificates, private, &provider()).map_err(|error| unusable(key, &wanted, error))
}

fn read_certificates(file: &Path) -> io::Result<Vec<CertificateDer<'static>>> {
    match CertificateDer::pem_file_iter(file).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(certificates) if certificates.is_empty() => {
            Err(unusable(file, "a PEM certificate", "it holds none"))
        }
        certificates => certificates.map_err(|error| unusable(file, "a PEM certificate", error)),
    }
}

fn unusable(file: &Path, wanted: &str, why: impl std::fmt::Display) -> io::Error {
    io::Error::other(format!("{} cannot be read as {wanted}: {why}", file.display()))
}
