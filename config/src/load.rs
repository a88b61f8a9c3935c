//! Lays flags and environment over the file, and the file over the defaults.

use std::ffi::OsStr;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use crate::entries::{Bucket, Entries};
use crate::rules::resolve;
use crate::settings::check_catalog;
use crate::{ConfigError, Environment, LogFormat, NodeSpec, Secret, Settings, file};

const DECLARE: &str = "ANABRANCH_DECLARE";
const BUCKETS: &str = "ANABRANCH_BUCKETS";

/// What flags and their environment variables set.
#[derive(Debug, Clone, Default)]
pub struct Overrides {
    pub config: Option<PathBuf>,
    pub data: Option<PathBuf>,
    pub listen: Option<SocketAddr>,
    pub admin_listen: Option<SocketAddr>,
    pub website_listen: Option<SocketAddr>,
    pub catalog: Option<Secret>,
    pub log_format: Option<LogFormat>,
    /// Paths or URLs, which join the nodes of the file.
    pub nodes: Vec<String>,
}

impl Settings {
    pub fn load(overrides: Overrides) -> Result<Self, ConfigError> {
        let here = Path::new(".");
        let mut settings = overrides.config.as_deref().map_or_else(|| Ok(Self::default()), file::load)?;
        settings.data = resolve(&overrides.data.unwrap_or(settings.data), here);
        settings.listen = overrides.listen.unwrap_or(settings.listen);
        settings.admin_listen = overrides.admin_listen.unwrap_or(settings.admin_listen);
        settings.website_listen = overrides.website_listen.or(settings.website_listen);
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

    /// Adds the accounts, buckets and keys that the environment declares to those of the file.
    pub fn declare_from(&mut self, environment: &Environment) -> Result<(), ConfigError> {
        let text = |name| match environment.get(OsStr::new(name)) {
            Some(value) => value.to_str().ok_or_else(|| ConfigError::new(name, "is not UTF-8; set it again")),
            None => Ok(""),
        };
        let here = Path::new(".");
        let entries: Entries = file::parse(text(DECLARE)?, DECLARE)?;
        entries.add_to(self, here).map_err(|invalid| ConfigError::new(DECLARE, invalid))?;
        for name in text(BUCKETS)?.split([',', ' ', '\t', '\r', '\n']).filter(|name| !name.is_empty()) {
            if self.buckets.iter().all(|bucket| bucket.name != name) {
                let entries = Entries { buckets: vec![Bucket::named(name)], ..Entries::default() };
                entries.add_to(self, here).map_err(|invalid| ConfigError::new(BUCKETS, invalid))?;
            }
        }
        Ok(())
    }
}
