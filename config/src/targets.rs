//! The `[[webhooks]]` and `[[sites]]` of the settings.

use std::path::{Path, PathBuf};

use serde::Deserialize;
use toml::Value;

use crate::fields::{count, parsed, secret_or_file, text_in};
use crate::specs::{SiteSpec, WebhookSpec};
use crate::{Invalid, parse_rate};

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an entry that starts with [[webhooks]]")]
pub(crate) struct Webhook {
    name: String,
    url: String,
    token: Option<Value>,
    token_file: Option<PathBuf>,
    secret: Option<Value>,
    secret_file: Option<PathBuf>,
    ca: Option<PathBuf>,
    accounts: Option<Vec<String>>,
    backlog_limit: Option<i64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an entry that starts with [[sites]]")]
pub(crate) struct Site {
    name: String,
    url: String,
    access_key: String,
    secret_key: Option<Value>,
    secret_key_file: Option<PathBuf>,
    region: Option<String>,
    ca: Option<PathBuf>,
    accounts: Option<Vec<String>>,
    buckets: Option<Vec<String>>,
    rate: Option<Value>,
    backlog_limit: Option<i64>,
}

impl Webhook {
    pub fn spec(&self, base: &Path) -> Result<WebhookSpec, Invalid> {
        Ok(WebhookSpec {
            name: self.name.clone(),
            url: self.url.trim().into(),
            token: secret_or_file("token", &self.token, &self.token_file, base)?,
            secret: secret_or_file("secret", &self.secret, &self.secret_file, base)?,
            ca: text_in("ca", &self.ca, base)?,
            accounts: self.accounts.clone(),
            backlog_limit: count("backlog_limit", self.backlog_limit, 1..=i64::MAX)?,
        })
    }
}

impl Site {
    pub fn spec(&self, base: &Path) -> Result<SiteSpec, Invalid> {
        let secret_key = secret_or_file("secret_key", &self.secret_key, &self.secret_key_file, base)?;
        Ok(SiteSpec {
            name: self.name.clone(),
            url: self.url.trim().into(),
            access_key: self.access_key.clone(),
            secret_key: secret_key
                .ok_or_else(|| Invalid::new("secret_key", "give it, or `secret_key_file`"))?,
            region: self.region.clone(),
            ca: text_in("ca", &self.ca, base)?,
            accounts: self.accounts.clone(),
            buckets: self.buckets.clone(),
            rate: parsed("rate", &self.rate, parse_rate)?,
            backlog_limit: count("backlog_limit", self.backlog_limit, 1..=i64::MAX)?,
        })
    }
}
