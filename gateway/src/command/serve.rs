//! `anabranch serve`: puts a gateway together, runs it, and stops it.

use std::fs::File;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anabranch_catalog::Catalog;
use anabranch_config::{
    LogFormat, NodeSpec, Overrides, Secret, SecretName, SecretSource, Secrets, Settings, counted,
    parse_address,
};
use anabranch_engine::{Engine, Recovered, Setup, recover, refuse_used_nodes};
use anabranch_identity::KeyKeeper;
use anabranch_nodes::{ConnectionLimits, Listener};
use anabranch_remote::{Deliverer, Importer};
use anyhow::Result;
use futures::future::OptionFuture;
use tokio_util::sync::CancellationToken;

use super::parts::{self, CATALOG_FILE};
use super::{banner, log, preflight, process, volume};
use anabranch_admin::{AdminPort, declarations};
use anabranch_s3::Front;

/// Tells `anabranch admin` where the gateway of a data directory listens.
pub const ADMIN_URL_FILE: &str = "admin_url";
const DECLARE_AGAIN_AFTER: Duration = Duration::from_secs(5);
const S3_LIMITS: ConnectionLimits = ConnectionLimits {
    connections: 0,
    head_timeout: Duration::from_secs(30),
    buffer: 128 << 10,
    busy: (
        "application/xml",
        "<Error><Code>SlowDown</Code><Message>The gateway has too many connections.</Message></Error>",
    ),
};
const WEBSITE_BUSY: (&str, &str) = ("text/plain", "The server has too many connections.\n");
const ADMIN_LIMITS: ConnectionLimits = ConnectionLimits {
    connections: 256,
    busy: (
        "application/json",
        r#"{"code":"unavailable","message":"the admin port has too many connections"}"#,
    ),
    ..S3_LIMITS
};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    storage: Storage,
    /// The S3 port [default: 127.0.0.1:9000]
    #[arg(long, env = "ANABRANCH_LISTEN", value_name = "ADDRESS", value_parser = parse_address)]
    listen: Option<SocketAddr>,
    /// The port of the console, admin API and metrics [default: 127.0.0.1:9001]
    #[arg(long, env = "ANABRANCH_ADMIN_LISTEN", value_name = "ADDRESS", value_parser = parse_address)]
    admin_listen: Option<SocketAddr>,
    /// The port that serves buckets as websites [default: none]
    #[arg(long, env = "ANABRANCH_WEBSITE_LISTEN", value_name = "ADDRESS", value_parser = parse_address)]
    website_listen: Option<SocketAddr>,
    /// A PostgreSQL catalog, which several gateways may share [default: SQLite, under --data]
    #[arg(long, env = "ANABRANCH_CATALOG", value_name = "URL", hide_env_values = true)]
    catalog: Option<String>,
    /// `plain` or `json` [default: plain]
    #[arg(long, env = "ANABRANCH_LOG_FORMAT", value_name = "FORMAT")]
    log_format: Option<LogFormat>,
}

/// The flags that say where a gateway's data is.
#[derive(clap::Args)]
pub struct Storage {
    /// A TOML file of settings
    #[arg(long, env = "ANABRANCH_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// Where the catalog and generated secrets are kept [default: anabranch-data]
    #[arg(long, env = "ANABRANCH_DATA", value_name = "DIR")]
    data: Option<PathBuf>,
    /// A directory or a node server that stores blocks; may be repeated [default: one, under --data]
    #[arg(long = "node", value_name = "PATH_OR_URL")]
    nodes: Vec<String>,
}

/// A gateway that has its ports and its engine, and is yet to answer.
pub struct Gateway {
    /// With the addresses that were bound.
    pub settings: Settings,
    pub secrets: Secrets,
    pub engine: Engine,
    listener: Listener,
    admin_listener: Listener,
    website_listener: Option<Listener>,
    _data_lock: File,
}

pub async fn run(arguments: Arguments) -> Result<()> {
    let Arguments { storage, listen, admin_listen, website_listen, catalog, log_format } = arguments;
    let catalog = catalog.map(Secret::new);
    let settings = preflight::load(Overrides {
        listen,
        admin_listen,
        website_listen,
        catalog,
        log_format,
        ..storage.into()
    })?;
    log::start(settings.log_format, settings.access_log)?;
    process::raise_descriptor_limit();
    let stop = process::stop_signal()?;
    let source = process::secret_source(&settings.data);
    tokio::task::block_in_place(|| preflight::check(&settings, &source))?;
    // With PostgreSQL and nodes elsewhere, a gateway needs no volume.
    if settings.catalog.is_none() || settings.nodes.is_empty() {
        tokio::task::block_in_place(|| volume::warn_if_missing(&settings.data));
    }
    let gateway = Gateway::start(settings, &source).await?;
    // A closed standard output is no reason not to serve.
    let _ = banner::print(&gateway.settings, &gateway.secrets, &source);
    gateway.serve(stop).await
}

impl Gateway {
    /// Whatever can be refused cheaply is, before anything is generated.
    pub async fn start(mut settings: Settings, source: &SecretSource) -> Result<Self> {
        let data_lock = process::lock_data(&settings.data)?;
        let listener = process::listen(settings.listen, "--listen", settings.tls.as_ref())?;
        let admin_listener = process::listen(settings.admin_listen, "--admin-listen", settings.tls.as_ref())?;
        (settings.listen, settings.admin_listen) = (listener.address()?, admin_listener.address()?);
        let for_websites = |address| process::listen(address, "--website-listen", settings.tls.as_ref());
        let website_listener = settings.website_listen.map(for_websites).transpose()?;
        settings.website_listen = website_listener.as_ref().map(Listener::address).transpose()?;
        let admin_url = process::local_url(settings.admin_listen, settings.tls.as_ref());
        // A full disk must not keep the gateway from serving reads and deletes.
        let _ = tokio::fs::write(settings.data.join(ADMIN_URL_FILE), admin_url + "\n").await;
        catch_up(&settings, source).await?;
        let (catalog, secrets) = open_catalog(&settings, source).await?;
        let setup = Setup {
            nodes: parts::nodes(&settings, &catalog.nodes().await?)?,
            catalog,
            connector: parts::connector(&settings, &secrets.node_secret)?,
            master_key: secrets.master_key.clone(),
            seed: rand::random(),
            tuning: settings.tuning.clone(),
            accounts: [&secrets.root].into_iter().chain(&settings.accounts).cloned().collect(),
        };
        let engine = Engine::start(setup).await?;
        declare(&engine, &settings).await;
        engine.add_job(Box::new(Importer::new(&settings.buckets)));
        engine.add_job(Box::new(Deliverer::new(&settings.region)));
        Ok(Self {
            settings,
            secrets,
            engine,
            listener,
            admin_listener,
            website_listener,
            _data_lock: data_lock,
        })
    }

    /// Answers until `stop`, then finishes the requests in flight and shuts the engine down.
    pub async fn serve(self, stop: CancellationToken) -> Result<()> {
        let front = Front::new(self.engine.clone(), &self.settings);
        let admin = AdminPort::new(self.engine.clone(), front.clone(), &self.settings, &self.secrets);
        let limits = ConnectionLimits { connections: self.settings.max_connections, ..S3_LIMITS };
        tracing::info!(s3 = %self.settings.listen, admin = %self.settings.admin_listen, "the gateway is listening");
        if !self.settings.providers.is_empty() {
            self.engine.add_job(Box::new(KeyKeeper(front.providers().clone())));
        }
        let websites = OptionFuture::from(self.website_listener.map(|listener| {
            let front = front.clone();
            listener.serve(
                ConnectionLimits { busy: WEBSITE_BUSY, ..limits },
                stop.clone(),
                move |request, peer| {
                    let front = front.clone();
                    async move { front.handle_website(request, peer).await }
                },
            )
        }));
        let s3 = self.listener.serve(limits, stop.clone(), move |request, peer| {
            let front = front.clone();
            async move { front.handle(request, peer).await }
        });
        let admin = self
            .admin_listener
            .serve(ADMIN_LIMITS, stop, move |request, peer| admin.clone().handle(request, peer));
        tokio::join!(s3, admin, websites);
        self.engine.shutdown().await?;
        tracing::info!("the gateway has stopped");
        Ok(())
    }
}

impl From<Storage> for Overrides {
    fn from(Storage { config, data, nodes }: Storage) -> Self {
        Self { config, data, nodes, ..Self::default() }
    }
}

/// A gateway that cannot write, as when nodes are away or a disk is full, must still start and serve reads. So a
/// failure is tried again in the background.
async fn declare(engine: &Engine, settings: &Settings) {
    let Err(error) = declarations::make(engine, settings).await else { return };
    tracing::warn!("{error:#}; the gateway goes on trying");
    let (engine, settings) = (engine.clone(), settings.clone());
    tokio::spawn(async move {
        while engine.catalog().halted().is_none() {
            tokio::time::sleep(DECLARE_AGAIN_AFTER).await;
            if declarations::make(&engine, &settings).await.is_ok() {
                break;
            }
        }
    });
}

/// Brings a SQLite catalog that is behind the commit log, or damaged, up to date.
async fn catch_up(settings: &Settings, source: &SecretSource) -> Result<()> {
    let has_catalog = settings.catalog.is_none() && settings.data.join(CATALOG_FILE).try_exists()?;
    let Some(master_key) = source.master_key()?.filter(|_| has_catalog && settings.tuning.commit_log) else {
        return Ok(());
    };
    let connector = parts::connector(settings, &node_secret(source)?)?;
    let mut request = parts::restore_request(settings, &settings.data, connector, master_key);
    let default = parts::default_node(settings)?;
    let is_named = |node: &NodeSpec| node.name == default.name || node.location == default.location;
    if settings.data.join("node").exists() && !request.nodes.iter().any(is_named) {
        request.nodes.push(default);
    }
    if let Some(Recovered { reason, kept, restored }) = recover(request).await? {
        let (objects, kept) = (counted(restored.objects, "object", "objects"), kept.display());
        tracing::warn!(
            "{reason}, so it has been restored from the nodes, with {objects}; the old one is {kept}"
        );
    }
    Ok(())
}

/// One that is made up serves for nodes that are directories.
fn node_secret(source: &SecretSource) -> Result<Secret> {
    Ok(source.find(SecretName::NodeSecret)?.unwrap_or_else(|| SecretName::NodeSecret.generate()))
}

/// A new master key is on disk before any catalog depends on it, and a refusal leaves no secret behind.
async fn open_catalog(settings: &Settings, source: &SecretSource) -> Result<(Catalog, Secrets)> {
    let catalog = match &settings.catalog {
        Some(url) => parts::open_postgres(url, settings).await?,
        None if settings.data.join(CATALOG_FILE).try_exists()? => parts::open_sqlite(settings).await?,
        None => {
            refuse_new_cluster(settings, source).await?;
            let secrets = source.provide(true)?;
            return Ok((parts::open_sqlite(settings).await?, secrets));
        }
    };
    let secrets = async {
        let is_empty = catalog.is_shared() && catalog.nodes().await?.is_empty();
        let refusal = if is_empty { refuse_new_cluster(settings, source).await } else { Ok(()) };
        // Another gateway may have founded the cluster meanwhile.
        let known = catalog.nodes().await?;
        if known.is_empty() {
            refusal?;
        }
        preflight::node_secret(source, &known)?;
        anyhow::Ok(source.provide(catalog.is_shared() && known.is_empty())?)
    };
    match secrets.await {
        Ok(secrets) => Ok((catalog, secrets)),
        Err(error) => catalog.close().await.map_err(Into::into).and(Err(error)),
    }
}

/// Fails if the nodes belong to a cluster already.
async fn refuse_new_cluster(settings: &Settings, source: &SecretSource) -> Result<()> {
    let secret = node_secret(source)?;
    let mut nodes = settings.nodes.clone();
    nodes.push(parts::default_node(settings)?);
    Ok(refuse_used_nodes(&*parts::connector(settings, &secret)?, &nodes).await?)
}
