//! A gateway's settings: the defaults, under the file, under flags and environment.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use ipnet::IpNet;

use crate::rules::resolve;
use crate::{AccountSpec, ConfigError, NodeSpec, Secret, Tuning, file};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Settings {
    /// Holds the SQLite catalog, generated secrets and the default node.
    pub data: PathBuf,
    pub listen: SocketAddr,
    pub admin_listen: SocketAddr,
    /// A PostgreSQL URL. `None` means SQLite, under `data`.
    pub catalog: Option<Secret>,
    pub region: String,
    /// In lower case. A request to `BUCKET.DOMAIN` addresses that bucket.
    pub domains: Vec<String>,
    pub signature_v2: bool,
    /// The peers whose forwarded headers count.
    pub trusted_proxies: Vec<IpNet>,
    /// Open connections to the S3 port.
    pub max_connections: usize,
    /// With it, the S3 and admin ports speak HTTPS.
    pub tls: Option<TlsFiles>,
    /// A PEM file that `https` nodes are checked against, beside the system's roots.
    pub node_ca: Option<PathBuf>,
    pub log_format: LogFormat,
    pub access_log: bool,
    pub nodes: Vec<NodeSpec>,
    /// Without the root account, whose keys are among the [`Secrets`](crate::Secrets).
    pub accounts: Vec<AccountSpec>,
    pub tuning: Tuning,
}

/// In PEM.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TlsFiles {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

/// What flags and their environment variables set.
#[derive(Debug, Clone, Default)]
pub struct Overrides {
    pub config: Option<PathBuf>,
    pub data: Option<PathBuf>,
    pub listen: Option<SocketAddr>,
    pub admin_listen: Option<SocketAddr>,
    pub catalog: Option<Secret>,
    pub log_format: Option<LogFormat>,
    /// Paths or URLs, which join the nodes of the file.
    pub nodes: Vec<String>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum LogFormat {
    #[default]
    Plain,
    Json,
}

impl Settings {
    pub fn load(overrides: Overrides) -> Result<Self, ConfigError> {
        let here = Path::new(".");
        let mut settings = overrides.config.as_deref().map_or_else(|| Ok(Self::default()), file::load)?;
        settings.data = resolve(&overrides.data.unwrap_or(settings.data), here);
        settings.listen = overrides.listen.unwrap_or(settings.listen);
        settings.admin_listen = overrides.admin_listen.unwrap_or(settings.admin_listen);
        settings.log_format = overrides.log_format.unwrap_or(settings.log_format);
        if let Some(url) = overrides.catalog {
            check_catalog(&url).map_err(|problem| ConfigError::new("--catalog", problem))?;
            settings.catalog = Some(url);
        }
        for location in &overrides.nodes {
            let node = NodeSpec::at(location, here)
                .and_then(|node| node.validate().map(|()| node))
                .map_err(|invalid| ConfigError::new("--node", invalid))?;
            if settings.nodes.iter().any(|known| known.location == node.location) {
                continue;
            }
            if settings.nodes.iter().any(|known| known.name == node.name) {
                let problem =
                    format!("two nodes would be called {:?}; name them in a config file", node.name);
                return Err(ConfigError::new("--node", problem));
            }
            settings.nodes.push(node);
        }
        Ok(settings)
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            data: "anabranch-data".into(),
            listen: (Ipv4Addr::LOCALHOST, 9000).into(),
            admin_listen: (Ipv4Addr::LOCALHOST, 9001).into(),
            catalog: None,
            region: "us-east-1".into(),
            domains: vec!["localhost".into()],
            signature_v2: true,
            trusted_proxies: Vec::new(),
            max_connections: 4096,
            tls: None,
            node_ca: None,
            log_format: LogFormat::Plain,
            access_log: true,
            nodes: Vec::new(),
            accounts: Vec::new(),
            tuning: Tuning::default(),
        }
    }
}

impl FromStr for LogFormat {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().to_ascii_lowercase().as_str() {
            "plain" => Ok(Self::Plain),
            "json" => Ok(Self::Json),
            _ => Err(format!("{text:?} is not a log format; write \"plain\" or \"json\"")),
        }
    }
}

pub(crate) fn check_catalog(url: &Secret) -> Result<(), &'static str> {
    match url.expose().split_once("://") {
        Some(("postgres" | "postgresql", _)) => Ok(()),
        _ => Err("is not a PostgreSQL URL; write \"postgres://user@host/database\", or omit it for SQLite"),
    }
}

#[cfg(test)]
#[path = "settings_tests.rs"]
mod tests;
