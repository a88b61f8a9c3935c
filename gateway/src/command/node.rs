//! `anabranch node`: serves one directory to gateways.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use anabranch_config::{LogFormat, SecretName, TlsFiles, parse_address};
use anabranch_nodes::{DiskStore, LocalFilesystem, NodeServer};
use anyhow::{Context, Result};

use super::{log, process, volume};

#[derive(clap::Args)]
pub struct Arguments {
    /// Where the blocks are kept
    #[arg(long, env = "ANABRANCH_NODE_DIR")]
    dir: PathBuf,
    /// Where gateways connect
    #[arg(long, env = "ANABRANCH_NODE_LISTEN", value_name = "ADDRESS", default_value = "127.0.0.1:9100", value_parser = parse_address)]
    listen: SocketAddr,
    /// A PEM certificate chain, with which the node speaks HTTPS
    #[arg(long, env = "ANABRANCH_NODE_TLS_CERTIFICATE", value_name = "FILE", requires = "tls_key")]
    tls_certificate: Option<PathBuf>,
    /// The certificate's PEM key
    #[arg(long, env = "ANABRANCH_NODE_TLS_KEY", value_name = "FILE", requires = "tls_certificate")]
    tls_key: Option<PathBuf>,
    /// `plain` or `json`
    #[arg(long, env = "ANABRANCH_LOG_FORMAT", value_name = "FORMAT", default_value = "plain")]
    log_format: LogFormat,
}

pub async fn run(arguments: Arguments) -> Result<()> {
    let secret = SecretName::NodeSecret.supplied(&std::env::vars_os().collect())?.context(
        "a node needs its gateway's secret: set ANABRANCH_NODE_SECRET or ANABRANCH_NODE_SECRET_FILE \
         (a gateway that generated it keeps it in secrets/node_secret, under its data directory)",
    )?;
    log::start(arguments.log_format, false)?;
    process::raise_descriptor_limit();
    let stop = process::stop_signal()?;
    let directory = std::path::absolute(&arguments.dir)?;
    process::writable_directory(&directory, "--dir")?;
    tokio::task::block_in_place(|| volume::warn_if_missing(&directory));
    let store = DiskStore::new(Arc::new(LocalFilesystem::new(&directory)));
    store.open().await.with_context(|| format!("cannot serve {}", directory.display()))?;
    let tls = arguments
        .tls_certificate
        .zip(arguments.tls_key)
        .map(|(certificate, key)| TlsFiles { certificate, key });
    let listener = process::listen(arguments.listen, "--listen", tls.as_ref())?;
    tracing::info!(address = %listener.address()?, directory = %directory.display(), "the node is listening");
    NodeServer::new(store, secret).serve(listener, stop).await;
    Ok(())
}
