//! Reaches a PostgreSQL server by its URL, over TLS if the URL asks for it.

use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};
use tokio_postgres::config::SslMode;
use tokio_postgres::{Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::{Error, Result};

const CONNECT_LIMIT: Duration = Duration::from_secs(5);

pub(crate) struct Server {
    config: Config,
    tls: MakeRustlsConnect,
}

impl Server {
    /// Reads certificate files, so it blocks. No error repeats the URL, which may hold a password.
    pub fn parse(url: &str) -> Result<Self> {
        let (base, query) = url.split_once('?').unwrap_or((url, ""));
        let (mut mode, mut root_file, mut rest) = (None, None, Vec::new());
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            match pair.split_once('=') {
                Some(("sslmode", value)) => mode = Some(value),
                Some(("sslrootcert", value)) => {
                    root_file = Some(percent_encoding::percent_decode_str(value).decode_utf8_lossy())
                }
                _ => rest.push(pair),
            }
        }
        let mode = match mode.unwrap_or(if root_file.is_some() { "require" } else { "disable" }) {
            "disable" => SslMode::Disable,
            "prefer" => SslMode::Prefer,
            "require" | "verify-ca" | "verify-full" => SslMode::Require,
            other => {
                return Err(refused(format_args!(
                    "sslmode={other} is not known; use disable or verify-full"
                )));
            }
        };
        let mut config: Config =
            format!("{base}?{}", rest.join("&")).parse().map_err(|error: tokio_postgres::Error| {
                refused(
                    std::error::Error::source(&error).map_or_else(|| error.to_string(), ToString::to_string),
                )
            })?;
        config.ssl_mode(mode);
        if config.get_connect_timeout().is_none() {
            config.connect_timeout(CONNECT_LIMIT);
        }
        if config.get_application_name().is_none() {
            config.application_name("anabranch");
        }
        let mut roots = RootCertStore::empty();
        match root_file.filter(|file| file != "system") {
            Some(file) => {
                let certificates =
                    CertificateDer::pem_file_iter(&*file).and_then(Iterator::collect::<Result<Vec<_>, _>>);
                roots.add_parsable_certificates(
                    certificates.map_err(|error| refused(format_args!("sslrootcert {file}: {error}")))?,
                )
            }
            None if mode == SslMode::Disable => (0, 0),
            None => roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs),
        };
        #[expect(
            deprecated,
            reason = "ring has no post-quantum key exchange, but builds in a fraction of the time"
        )]
        let tls = ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()));
        let tls = tls.with_safe_default_protocol_versions().map_err(refused)?.with_root_certificates(roots);
        Ok(Self { config, tls: MakeRustlsConnect::new(tls.with_no_client_auth()) })
    }

    /// The connection runs on the caller's runtime. If it fails, the client's calls do.
    pub async fn connect(&self) -> Result<Client, tokio_postgres::Error> {
        let (client, connection) = self.config.connect(self.tls.clone()).await?;
        tokio::spawn(connection);
        Ok(client)
    }
}

fn refused(reason: impl std::fmt::Display) -> Error {
    Error::Refused(format!("the catalog's URL cannot be used: {reason}"))
}
