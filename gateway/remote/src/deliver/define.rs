//! Checks, records and tries the webhooks and sites that an operator defines.

use anabranch_catalog::{DEFAULT_BACKLOG_LIMIT, Target, TargetKind};
use anabranch_config::{Invalid, ROOT_ACCOUNT, Secret, SiteSpec, WebhookSpec, check_name};
use anabranch_engine::{Engine, Error, Result};
use anabranch_s3::foreign::is_bucket_name;
use serde::{Deserialize, Serialize};
use url::Url;
use utoipa::ToSchema;

use super::pump::Setback;
use super::replicate::site::connect;
use super::webhook::{Webhook, signing_key};
use crate::client::pace::check_rate;
use crate::client::transport::origin_of;

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewWebhook {
    pub url: String,
    /// Sent as a bearer token.
    #[schema(value_type = Option<String>)]
    pub token: Option<Secret>,
    /// What each call is signed with.
    #[schema(value_type = Option<String>)]
    pub secret: Option<Secret>,
    /// PEM certificates to trust in place of the system's.
    pub ca: Option<String>,
    /// Those whose buckets may name it; all by default.
    pub accounts: Option<Vec<String>>,
    /// The most events that wait for it; a million by default.
    pub backlog_limit: Option<u64>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewSite {
    /// Its S3 endpoint.
    pub url: String,
    pub access_key: String,
    #[schema(value_type = String)]
    pub secret_key: Secret,
    /// Needed only if the site does not say what it is.
    pub region: Option<String>,
    /// PEM certificates to trust in place of the system's.
    pub ca: Option<String>,
    /// Those whose buckets may be replicated to it; `root` by default.
    pub accounts: Option<Vec<String>>,
    /// The only buckets there that may be written to; any by default.
    pub buckets: Option<Vec<String>>,
    /// The most bytes a second.
    pub rate: Option<u64>,
    /// The most changes that are queued for each bucket; a million by default.
    pub backlog_limit: Option<u64>,
}

impl NewWebhook {
    /// Returns the target without its accounts and secrets.
    pub fn check(&self, name: &str) -> Result<Target, Invalid> {
        let url = Url::parse(self.url.trim()).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.filter(|url| url.fragment().is_none() && url.as_str().parse::<http::Uri>().is_ok());
        let url = url.ok_or_else(|| Invalid::new("url", "write it like \"https://example.com/events\""))?;
        if !url.username().is_empty() || url.password().is_some() {
            return Err(Invalid::new("url", "it must not hold credentials; give a token or a secret"));
        }
        self.token.iter().try_for_each(|token| check_word("token", token.expose()))?;
        self.secret.as_ref().map(signing_key).transpose().map_err(|rule| Invalid::new("secret", rule))?;
        common(TargetKind::Webhook, name, url.into(), &self.ca, &self.accounts, self.backlog_limit)
    }

    /// Takes the place of one of that name, and keeps what waits for it.
    pub async fn define(self, engine: &Engine, name: &str) -> Result<()> {
        let target = self.check(name).map_err(|invalid| Error::Refused(invalid.to_string()))?;
        record(engine, target, self.accounts, [self.token, self.secret]).await
    }
}

impl NewSite {
    /// Returns the target without its accounts and secrets.
    pub fn check(&self, name: &str) -> Result<Target, Invalid> {
        let url = origin_of(&self.url).map_err(|rule| Invalid::new("url", rule))?;
        check_word("access_key", &self.access_key)?;
        if self.secret_key.expose().is_empty() {
            return Err(Invalid::new("secret_key", "it is empty"));
        }
        self.region.iter().try_for_each(|region| check_word("region", region))?;
        check_rate(self.rate).map_err(|rule| Invalid::new("rate", rule))?;
        if self.buckets.as_ref().is_some_and(|all| all.is_empty() || !all.iter().all(|it| is_bucket_name(it)))
        {
            return Err(Invalid::new("buckets", "give the names of buckets, or leave it out"));
        }
        let common = common(TargetKind::Site, name, url, &self.ca, &self.accounts, self.backlog_limit)?;
        Ok(Target { buckets: self.buckets.clone(), region: self.region.clone(), rate: self.rate, ..common })
    }

    /// Takes the place of one of that name, and keeps what waits for it.
    pub async fn define(self, engine: &Engine, name: &str) -> Result<()> {
        let target = self.check(name).map_err(|invalid| Error::Refused(invalid.to_string()))?;
        // Whoever may name a site writes there with the operator's key.
        let accounts = self.accounts.unwrap_or_else(|| vec![ROOT_ACCOUNT.into()]);
        record(engine, target, Some(accounts), [Some(Secret::new(self.access_key)), Some(self.secret_key)])
            .await
    }
}

impl From<&WebhookSpec> for NewWebhook {
    fn from(spec: &WebhookSpec) -> Self {
        let WebhookSpec { name: _, url, token, secret, ca, accounts, backlog_limit } = spec.clone();
        Self { url, token, secret, ca, accounts, backlog_limit }
    }
}

impl From<&SiteSpec> for NewSite {
    fn from(spec: &SiteSpec) -> Self {
        let SiteSpec {
            name: _,
            url,
            access_key,
            secret_key,
            region,
            ca,
            accounts,
            buckets,
            rate,
            backlog_limit,
        } = spec.clone();
        Self { url, access_key, secret_key, region, ca, accounts, buckets, rate, backlog_limit }
    }
}

/// Sends a webhook a test event, or asks a site whether it knows the key.
pub async fn try_target(engine: &Engine, name: &str, kind: TargetKind) -> Result<()> {
    let target = engine.catalog().target(name.into(), kind).await?;
    let target =
        target.ok_or_else(|| Error::NotFound(format!("there is no {} named {name}", kind.name())))?;
    let reason = match kind {
        TargetKind::Webhook => match Webhook::new(engine, &target, "").await?.test().await {
            Ok(()) => return Ok(()),
            Err(Setback::Key(reason) | Setback::All(reason)) => reason,
        },
        TargetKind::Site => match connect(engine, &target).await?.buckets().await {
            // The key need not be one that may list buckets.
            Err(failure) if !failure.has_code("AccessDenied") => failure.to_string(),
            _ => return Ok(()),
        },
    };
    Err(Error::Refused(format!("{} {name} does not work: {reason}", kind.name())))
}

fn common(
    kind: TargetKind,
    name: &str,
    url: String,
    ca: &Option<String>,
    accounts: &Option<Vec<String>>,
    backlog_limit: Option<u64>,
) -> Result<Target, Invalid> {
    check_name("name", name)?;
    if let Some(Err(error)) = ca.as_deref().map(|ca| anabranch_tls::client_tls_for(Some(ca))) {
        return Err(Invalid::new("ca", error));
    }
    if accounts.as_ref().is_some_and(Vec::is_empty) {
        return Err(Invalid::new("accounts", "name at least one, or leave it out"));
    }
    if backlog_limit == Some(0) {
        return Err(Invalid::new("backlog_limit", "it must be at least 1"));
    }
    let backlog_limit = backlog_limit.unwrap_or(DEFAULT_BACKLOG_LIMIT);
    Ok(Target { name: name.into(), kind, url, ca: ca.clone(), backlog_limit, ..Target::default() })
}

fn check_word(key: &str, word: &str) -> Result<(), Invalid> {
    match !word.is_empty() && word.bytes().all(|byte| byte.is_ascii_graphic()) {
        true => Ok(()),
        false => Err(Invalid::new(key, "it is empty, or has a space or a special character")),
    }
}

async fn record(
    engine: &Engine,
    target: Target,
    names: Option<Vec<String>>,
    secrets: [Option<Secret>; 2],
) -> Result<()> {
    let all = engine.catalog().accounts().await?;
    let id_of = |name: &String| match all.iter().find(|account| account.name == *name) {
        Some(account) => Ok(account.id.clone()),
        None => Err(Error::NotFound(format!("there is no account named {name}"))),
    };
    let accounts = names.map(|names| names.iter().map(id_of).collect()).transpose()?;
    let [sealed_token, sealed_secret] = secrets.map(|secret| Some(engine.master_key().seal_secret(&secret?)));
    engine.catalog().define_target(Target { accounts, sealed_token, sealed_secret, ..target }).await?;
    engine.wake_jobs();
    Ok(())
}
