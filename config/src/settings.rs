//! A gateway's settings, and their defaults.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::str::FromStr;

use ipnet::IpNet;

use crate::{
    AccountSpec, BucketSpec, KeySpec, NodeSpec, ProviderSpec, Secret, SiteSpec, Tuning, WebhookSpec,
};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Settings {
    /// Holds the SQLite catalog, generated secrets and the default node.
    pub data: PathBuf,
    pub listen: SocketAddr,
    pub admin_listen: SocketAddr,
    /// Where buckets are served as websites.
    pub website_listen: Option<SocketAddr>,
    /// As `domains`, for that port.
    pub website_domains: Vec<String>,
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
    /// With it, all its ports speak HTTPS.
    pub tls: Option<TlsFiles>,
    /// A PEM file that `https` nodes are checked against, beside the system's roots.
    pub node_ca: Option<PathBuf>,
    pub log_format: LogFormat,
    pub access_log: bool,
    pub nodes: Vec<NodeSpec>,
    /// Without the root account, whose keys are among the [`Secrets`](crate::Secrets).
    pub accounts: Vec<AccountSpec>,
    /// Made at each start, if they are missing.
    pub buckets: Vec<BucketSpec>,
    pub keys: Vec<KeySpec>,
    /// Defined at each start.
    pub webhooks: Vec<WebhookSpec>,
    pub sites: Vec<SiteSpec>,
    pub providers: Vec<ProviderSpec>,
    pub tuning: Tuning,
}

/// In PEM.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TlsFiles {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum LogFormat {
    #[default]
    Plain,
    Json,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            data: "anabranch-data".into(),
            listen: (Ipv4Addr::LOCALHOST, 9000).into(),
            admin_listen: (Ipv4Addr::LOCALHOST, 9001).into(),
            website_listen: None,
            website_domains: vec!["localhost".into()],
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
            buckets: Vec::new(),
            keys: Vec::new(),
            webhooks: Vec::new(),
            sites: Vec::new(),
            providers: Vec::new(),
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
