//! The certificate of every port of the product.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use rustls::ServerConfig;
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio_rustls::TlsAcceptor;

use anabranch_tls::{provider, read_certificates, unusable};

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

fn read_pair(chain: &Path, key: &Path) -> io::Result<CertifiedKey> {
    let certificates = read_certificates(chain)?;
    let private =
        PrivateKeyDer::from_pem_file(key).map_err(|error| unusable(key, "a PEM private key", error))?;
    let wanted = format!("the key of {}", chain.display());
    CertifiedKey::from_der(certificates, private, &provider()).map_err(|error| unusable(key, &wanted, error))
}
