//! The accounts, buckets, keys, targets and providers of the file or of a variable, and how they join the settings.

use std::path::{Path, PathBuf};

use serde::Deserialize;
use toml::Value;

use crate::fields::{count, distinct, entries, parsed, secret_or_file, text_in};
use crate::providers::Provider;
use crate::targets::{Site, Webhook};
use crate::{
    Access, AccountSpec, BucketSpec, CorsSpec, Invalid, KeySpec, LifecycleSpec, LimitFields, ROOT_ACCOUNT,
    RetentionSpec, Secret, Settings, parse_size,
};

/// A hundred years.
const MOST_DAYS: u32 = 36_525;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Entries {
    pub accounts: Vec<Account>,
    pub buckets: Vec<Bucket>,
    pub keys: Vec<Key>,
    pub webhooks: Vec<Webhook>,
    pub sites: Vec<Site>,
    pub providers: Vec<Provider>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an entry that starts with [[accounts]]")]
pub(crate) struct Account {
    name: String,
    id: Option<String>,
    email: Option<String>,
    sla: Option<String>,
    access_key: String,
    secret_key: Option<Value>,
    secret_key_file: Option<PathBuf>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an entry that starts with [[buckets]]")]
pub(crate) struct Bucket {
    name: String,
    owner: Option<String>,
    versioning: Option<bool>,
    object_lock: Option<bool>,
    retention_mode: Option<Value>,
    retention_days: Option<i64>,
    quota_bytes: Option<Value>,
    quota_objects: Option<i64>,
    public_read: Option<bool>,
    lifecycle: Option<Vec<LifecycleSpec>>,
    cors: Option<Vec<CorsSpec>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an entry that starts with [[keys]]")]
pub(crate) struct Key {
    name: Option<String>,
    account: Option<String>,
    access_key: String,
    secret_key: Option<Value>,
    secret_key_file: Option<PathBuf>,
    bucket: Option<String>,
    prefix: Option<String>,
    access: Option<Access>,
    policy_file: Option<PathBuf>,
    minio_policy_file: Option<PathBuf>,
    minio_policy_name: Option<String>,
    minio_user: Option<String>,
    sla: Option<String>,
}

impl Entries {
    /// A relative path starts at `base`.
    pub fn add_to(self, settings: &mut Settings, base: &Path) -> Result<(), Invalid> {
        let accounts = entries("accounts", &self.accounts, |account| account.spec(base, settings))?;
        distinct("accounts", "name", accounts.iter().map(|account| &account.name))?;
        distinct("accounts", "access_key", accounts.iter().map(|account| &account.access_key))?;
        let ids = accounts.iter().map(|account| account.id.as_ref().unwrap_or(&account.name));
        distinct("accounts", "id", ids)?;
        settings.accounts.extend(accounts);
        let buckets = entries("buckets", &self.buckets, |bucket| bucket.spec(settings))?;
        distinct("buckets", "name", buckets.iter().map(|bucket| &bucket.name))?;
        settings.buckets.extend(buckets);
        let keys = entries("keys", &self.keys, |key| key.spec(base, settings))?;
        distinct("keys", "access_key", keys.iter().map(|key| &key.access_key))?;
        settings.keys.extend(keys);
        let admitted = |accounts: &Option<Vec<String>>| {
            let mut names = accounts.iter().flatten();
            names.try_for_each(|name| known_account("accounts", &Some(name.clone()), settings).map(drop))
        };
        let webhooks = entries("webhooks", &self.webhooks, |it| {
            it.spec(base).and_then(|it| admitted(&it.accounts).map(|()| it))
        })?;
        let sites = entries("sites", &self.sites, |it| {
            it.spec(base).and_then(|it| admitted(&it.accounts).map(|()| it))
        })?;
        let providers = entries("providers", &self.providers, |provider| {
            let spec = provider.spec(base)?;
            entries("roles", &spec.roles, |role| known_account("account", &role.account, settings))
                .map(|_| spec)
        })?;
        settings.providers.extend(providers);
        distinct("providers", "name", settings.providers.iter().map(|provider| &provider.name))?;
        distinct("providers", "issuer", settings.providers.iter().map(|provider| &provider.issuer))?;
        settings.webhooks.extend(webhooks);
        settings.sites.extend(sites);
        distinct("webhooks", "name", settings.webhooks.iter().map(|webhook| &webhook.name))?;
        distinct("sites", "name", settings.sites.iter().map(|site| &site.name))?;
        if let Some(index) =
            settings.sites.iter().position(|it| settings.webhooks.iter().any(|other| other.name == it.name))
        {
            return Err(
                Invalid::new("name", "is that of a webhook too; each needs its own").within("sites", index)
            );
        }
        Ok(())
    }
}

impl Account {
    fn spec(&self, base: &Path, settings: &Settings) -> Result<AccountSpec, Invalid> {
        if self.name == ROOT_ACCOUNT {
            return Err(Invalid::new(
                "name",
                "\"root\" is taken; ANABRANCH_ACCESS_KEY sets that account's key",
            ));
        }
        if settings.accounts.iter().any(|account| account.name == self.name) {
            return Err(declared_twice("name", &self.name));
        }
        let spec = AccountSpec {
            name: self.name.clone(),
            id: self.id.clone(),
            email: self.email.clone(),
            sla: known_profile(&self.sla, settings)?,
            access_key: unused_key(&self.access_key, settings)?,
            secret_key: secret(&self.secret_key, &self.secret_key_file, base)?,
            generated: false,
        };
        spec.validate().map(|()| spec)
    }
}

impl Bucket {
    pub fn named(name: &str) -> Self {
        Self { name: name.into(), ..Self::default() }
    }

    fn spec(&self, settings: &Settings) -> Result<BucketSpec, Invalid> {
        if settings.buckets.iter().any(|bucket| bucket.name == self.name) {
            return Err(declared_twice("name", &self.name));
        }
        let days = count("retention_days", self.retention_days, 1..=MOST_DAYS.into())?;
        let retention = match (days, parsed("retention_mode", &self.retention_mode, is_compliance)?) {
            (None, None) => None,
            _ if self.object_lock != Some(true) => {
                return Err(Invalid::new("object_lock", "must be true for a retention"));
            }
            (Some(days), Some(is_compliance)) => Some(RetentionSpec { days, is_compliance }),
            _ => return Err(Invalid::new("retention_mode", "give both it and `retention_days`, or neither")),
        };
        if (self.object_lock, self.versioning) == (Some(true), Some(false)) {
            return Err(Invalid::new("versioning", "cannot be false with `object_lock`; leave it out"));
        }
        entries("lifecycle", self.lifecycle.as_deref().unwrap_or_default(), check_rule)?;
        Ok(BucketSpec {
            name: self.name.clone(),
            owner: known_account("owner", &self.owner, settings)?,
            versioning: self.object_lock.filter(|on| *on).or(self.versioning),
            object_lock: self.object_lock,
            retention,
            quota_bytes: parsed("quota_bytes", &self.quota_bytes, parse_size)?,
            quota_objects: count("quota_objects", self.quota_objects, 0..=i64::MAX)?,
            public_read: self.public_read,
            lifecycle: self.lifecycle.clone(),
            cors: self.cors.clone(),
        })
    }
}

impl Key {
    fn spec(&self, base: &Path, settings: &Settings) -> Result<KeySpec, Invalid> {
        let document = |key, file| text_in(key, file, base);
        let fields = LimitFields {
            bucket: self.bucket.clone(),
            prefix: self.prefix.clone(),
            access: self.access,
            policy: document("policy_file", &self.policy_file)?,
            minio_policy: document("minio_policy_file", &self.minio_policy_file)?,
            minio_policy_name: self.minio_policy_name.clone(),
            minio_user: self.minio_user.clone(),
        };
        let spec = KeySpec {
            name: self.name.clone(),
            account: known_account("account", &self.account, settings)?,
            access_key: unused_key(&self.access_key, settings)?,
            secret_key: secret(&self.secret_key, &self.secret_key_file, base)?,
            limit: fields.limit()?,
            sla: known_profile(&self.sla, settings)?,
        };
        spec.validate().map(|()| spec)
    }
}

fn check_rule(rule: &LifecycleSpec) -> Result<(), Invalid> {
    let periods = [
        ("expire_days", rule.expire_days),
        ("expire_noncurrent_days", rule.expire_noncurrent_days),
        ("abort_upload_days", rule.abort_upload_days),
    ];
    if periods.iter().all(|(_, days)| days.is_none()) {
        let remedy = "give it, `expire_noncurrent_days` or `abort_upload_days`";
        return Err(Invalid::new("expire_days", format!("the rule does nothing; {remedy}")));
    }
    // An empty prefix is often a variable that was not set, and the rule would delete everything.
    if rule.prefix.as_deref() == Some("") {
        return Err(Invalid::new("prefix", "is empty; leave it out if the rule is for the whole bucket"));
    }
    let range = 1..=MOST_DAYS.into();
    periods
        .iter()
        .try_for_each(|(key, days)| count::<u32>(key, days.map(Into::into), range.clone()).map(drop))
}

fn is_compliance(mode: &str) -> Result<bool, String> {
    match mode.trim().to_ascii_lowercase().as_str() {
        "governance" => Ok(false),
        "compliance" => Ok(true),
        _ => Err(format!("{mode:?} is not a mode; write \"governance\" or \"compliance\"")),
    }
}

fn secret(text: &Option<Value>, file: &Option<PathBuf>, base: &Path) -> Result<Secret, Invalid> {
    let missing = || Invalid::new("secret_key", "give either it or `secret_key_file`, and not both");
    secret_or_file("secret_key", text, file, base)?.ok_or_else(missing)
}

fn known_profile(sla: &Option<String>, settings: &Settings) -> Result<Option<String>, Invalid> {
    match sla.as_ref().filter(|&sla| settings.tuning.profiles.iter().all(|known| known.name != *sla)) {
        Some(sla) => {
            Err(Invalid::new("sla", format!("no profile is called {sla:?}; add it under [[profiles]]")))
        }
        None => Ok(sla.clone()),
    }
}

fn known_account(key: &str, name: &Option<String>, settings: &Settings) -> Result<Option<String>, Invalid> {
    let is_known = |name: &str| name == ROOT_ACCOUNT || settings.accounts.iter().any(|own| own.name == name);
    match name.as_ref().filter(|name| !is_known(name)) {
        Some(name) => {
            Err(Invalid::new(key, format!("no account is called {name:?}; add it under [[accounts]]")))
        }
        None => Ok(name.clone()),
    }
}

fn unused_key(id: &str, settings: &Settings) -> Result<String, Invalid> {
    let (id, of_accounts) = (id.trim(), settings.accounts.iter().map(|account| &account.access_key));
    let is_used = of_accounts.chain(settings.keys.iter().map(|key| &key.access_key)).any(|used| used == id);
    if is_used { Err(declared_twice("access_key", id)) } else { Ok(id.to_owned()) }
}

fn declared_twice(key: &str, value: &str) -> Invalid {
    Invalid::new(key, format!("{value:?} is used by another entry too; each entry needs its own"))
}
