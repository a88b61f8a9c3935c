//! The TOML file: its keys, and how they become settings.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use ipnet::IpNet;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use toml::Value;

use crate::entries::{Account, Bucket, Entries, Key};
use crate::fields::{count, distinct, entries, parsed, secret_in, text};
use crate::providers::Provider;
use crate::rules::{check_name, resolve};
use crate::settings::check_catalog;
use crate::targets::{Site, Webhook};
use crate::units::parse_rate;
use crate::{
    ConfigError, Invalid, LONGEST_CODE_AFTER, MOST_REPLICAS, NodeSpec, ProfileSpec, Secret, Settings,
    TlsFiles, Tuning, parse_address, parse_duration, parse_size, read_text,
};

const LEAST_MEMORY_BUDGET: u64 = 64 << 20;

pub(crate) fn load(path: &Path) -> Result<Settings, ConfigError> {
    let file: File = parse(&read_text(path)?, path.display())?;
    let base = path.parent().unwrap_or(Path::new("."));
    file.settings(base).map_err(|invalid| ConfigError::new(path.display(), invalid))
}

/// `source` names the file or the variable in an error.
pub(crate) fn parse<T: DeserializeOwned>(text: &str, source: impl Display) -> Result<T, ConfigError> {
    // The parser's own rendering quotes the line, which may hold a secret.
    let refusal = |error: &toml::de::Error, key: String| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        let place = format!("{source}, line {}{key}", before.split('\n').count());
        let problem = match key.trim_start_matches(": ") {
            list @ ("nodes" | "accounts" | "profiles" | "buckets" | "keys" | "webhooks" | "sites"
            | "providers")
                if error.message().starts_with("invalid type") =>
            {
                format!("start each entry with [[{list}]], in double brackets")
            }
            list if (list.ends_with("].lifecycle") || list.ends_with("].cors"))
                && error.message().starts_with("invalid type") =>
            {
                let list = list.rsplit('.').next().unwrap_or(list);
                format!("start each rule with [[buckets.{list}]], in double brackets")
            }
            _ => error.message().replace("field", "key"),
        };
        ConfigError::new(place, problem)
    };
    let document = toml::Deserializer::parse(text).map_err(|error| {
        let refusal = refusal(&error, String::new());
        let remedy = "write settings as key = \"value\", with straight quotes and plain spaces";
        ConfigError { problem: format!("{}; {remedy}", refusal.problem), ..refusal }
    })?;
    serde_path_to_error::deserialize(document)
        .map_err(|error| refusal(error.inner(), format!(": {}", error.path())))
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct File {
    data: Option<PathBuf>,
    listen: Option<Value>,
    admin_listen: Option<Value>,
    website_listen: Option<Value>,
    website_domains: Option<Vec<String>>,
    catalog: Option<Secret>,
    region: Option<String>,
    domains: Option<Vec<String>>,
    signature_v2: Option<bool>,
    trusted_proxies: Vec<String>,
    max_connections: Option<i64>,
    log_format: Option<Value>,
    access_log: Option<bool>,
    replicas: Option<i64>,
    min_copies: Option<i64>,
    erasure: Option<Value>,
    code_after: Option<Value>,
    allow_shared_disks: bool,
    memory_budget: Option<Value>,
    link_rate: Option<Value>,
    grace_period: Option<Value>,
    replace_after: Option<Value>,
    commit_log: Option<bool>,
    packs: Option<bool>,
    snapshot_interval: Option<Value>,
    bucket_snapshot_interval: Option<Value>,
    forecast_period: Option<Value>,
    rebalance_period: Option<Value>,
    weight_orderings: Vec<String>,
    tls: Tls,
    nodes: Vec<Node>,
    accounts: Vec<Account>,
    buckets: Vec<Bucket>,
    keys: Vec<Key>,
    webhooks: Vec<Webhook>,
    sites: Vec<Site>,
    providers: Vec<Provider>,
    profiles: Vec<Profile>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a section that starts with [tls]")]
struct Tls {
    certificate: Option<PathBuf>,
    key: Option<PathBuf>,
    node_ca: Option<PathBuf>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an entry that starts with [[nodes]]")]
struct Node {
    name: Option<String>,
    path: Option<String>,
    url: Option<String>,
    zone: Option<String>,
    tier: Option<String>,
    capacity: Option<Value>,
    #[serde(default)]
    options: BTreeMap<String, Value>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an entry that starts with [[profiles]]")]
struct Profile {
    name: String,
    #[serde(default)]
    priority: i32,
    read_rate: Option<Value>,
    write_rate: Option<Value>,
    read_latency: Option<Value>,
    write_latency: Option<Value>,
    alert_limit: Option<u32>,
}

impl File {
    fn settings(self, base: &Path) -> Result<Settings, Invalid> {
        let default = Settings::default();
        let tuning = self.tuning()?;
        self.catalog
            .iter()
            .try_for_each(check_catalog)
            .map_err(|problem| Invalid::new("catalog", problem))?;
        self.region.iter().try_for_each(|region| check_name("region", region))?;

        let nodes = entries("nodes", &self.nodes, |node| node.spec(base))?;
        distinct("nodes", "name", nodes.iter().map(|node| &node.name))?;
        distinct("nodes", "path or url", nodes.iter().map(|node| &node.location))?;

        let tls = match (self.tls.certificate, self.tls.key) {
            (Some(certificate), Some(key)) => {
                Some(TlsFiles { certificate: resolve(&certificate, base), key: resolve(&key, base) })
            }
            (None, None) => None,
            _ => return Err(Invalid::new("tls", "give both `certificate` and `key`, or neither")),
        };

        let listed =
            |key, names: &[String]| names.iter().map(|name| domain(key, name)).collect::<Result<Vec<_>, _>>();
        let domains = listed("domains", &self.domains.unwrap_or(default.domains))?;
        let mut settings = Settings {
            website_listen: parsed("website_listen", &self.website_listen, parse_address)?,
            website_domains: listed("website_domains", self.website_domains.as_ref().unwrap_or(&domains))?,
            tls,
            node_ca: self.tls.node_ca.map(|file| resolve(&file, base)),
            data: self.data.map_or(default.data, |data| resolve(&data, base)),
            listen: parsed("listen", &self.listen, parse_address)?.unwrap_or(default.listen),
            admin_listen: parsed("admin_listen", &self.admin_listen, parse_address)?
                .unwrap_or(default.admin_listen),
            catalog: self.catalog,
            region: self.region.unwrap_or(default.region),
            domains,
            signature_v2: self.signature_v2.unwrap_or(default.signature_v2),
            trusted_proxies: self.trusted_proxies.iter().map(network).collect::<Result<_, _>>()?,
            max_connections: count("max_connections", self.max_connections, 1..=1_000_000)?
                .unwrap_or(default.max_connections),
            log_format: parsed("log_format", &self.log_format, str::parse)?.unwrap_or(default.log_format),
            access_log: self.access_log.unwrap_or(default.access_log),
            nodes,
            tuning,
            ..default
        };
        Entries {
            accounts: self.accounts,
            buckets: self.buckets,
            keys: self.keys,
            webhooks: self.webhooks,
            sites: self.sites,
            providers: self.providers,
        }
        .add_to(&mut settings, base)?;
        Ok(settings)
    }

    fn tuning(&self) -> Result<Tuning, Invalid> {
        let default = Tuning::default();
        let time = |key, value, default| Ok(parsed(key, value, period)?.unwrap_or(default));
        let memory_budget =
            parsed("memory_budget", &self.memory_budget, parse_size)?.unwrap_or(default.memory_budget);
        if memory_budget < LEAST_MEMORY_BUDGET {
            return Err(Invalid::new(
                "memory_budget",
                "is too small for the largest blocks; give \"64 MiB\" or more",
            ));
        }
        let profiles = entries("profiles", &self.profiles, Profile::spec)?;
        distinct("profiles", "name", profiles.iter().map(|profile| &profile.name))?;
        Ok(Tuning {
            replicas: count("replicas", self.replicas, 1..=MOST_REPLICAS.into())?,
            min_copies: count(
                "min_copies",
                self.min_copies,
                1..=self.replicas.unwrap_or(MOST_REPLICAS.into()),
            )?,
            erasure: parsed("erasure", &self.erasure, str::parse)?,
            code_after: parsed("code_after", &self.code_after, cooling)?,
            allow_shared_disks: self.allow_shared_disks,
            memory_budget,
            link_rate: parsed("link_rate", &self.link_rate, parse_rate)?,
            grace_period: time("grace_period", &self.grace_period, default.grace_period)?,
            replace_after: time("replace_after", &self.replace_after, default.replace_after)?,
            commit_log: self.commit_log.unwrap_or(default.commit_log),
            packs: self.packs.unwrap_or(default.packs),
            snapshots_by_time: self.snapshot_interval.is_some(),
            snapshot_interval: time("snapshot_interval", &self.snapshot_interval, default.snapshot_interval)?,
            bucket_snapshot_interval: time(
                "bucket_snapshot_interval",
                &self.bucket_snapshot_interval,
                default.bucket_snapshot_interval,
            )?,
            forecast_period: time("forecast_period", &self.forecast_period, default.forecast_period)?,
            rebalance_period: time("rebalance_period", &self.rebalance_period, default.rebalance_period)?,
            weight_orderings: self.weight_orderings.clone(),
            profiles,
        })
    }
}

impl Node {
    fn spec(&self, base: &Path) -> Result<NodeSpec, Invalid> {
        let found = match (&self.path, &self.url) {
            (Some(path), None) if !path.contains("://") => NodeSpec::at(path, base)?,
            (None, Some(url)) if url.contains("://") => NodeSpec::at(url, base)?,
            (Some(_), None) => return Err(Invalid::new("path", "holds a URL; call the key `url`")),
            (None, Some(_)) => {
                return Err(Invalid::new("url", "has no scheme; write it like \"http://host:9100\""));
            }
            _ => return Err(Invalid::new("path", "give either `path` or `url`, and not both")),
        };
        let option = |(key, value): (&String, &Value)| match NodeSpec::option_in_file(key) {
            Some(name) => Ok((name.to_owned(), secret_in(&format!("options.{key}"), text(value), base)?)),
            None => Ok((key.clone(), Secret::new(text(value)))),
        };
        let spec = NodeSpec {
            name: self.name.clone().unwrap_or(found.name),
            location: found.location,
            zone: self.zone.clone(),
            tier: self.tier.as_ref().map_or(found.tier, |tier| tier.to_ascii_uppercase()),
            capacity: parsed("capacity", &self.capacity, parse_size)?,
            options: self.options.iter().map(option).collect::<Result<_, Invalid>>()?,
        };
        spec.validate().map(|()| spec)
    }
}

impl Profile {
    fn spec(&self) -> Result<ProfileSpec, Invalid> {
        check_name("name", &self.name)?;
        Ok(ProfileSpec {
            name: self.name.clone(),
            priority: self.priority,
            read_rate: parsed("read_rate", &self.read_rate, parse_rate)?,
            write_rate: parsed("write_rate", &self.write_rate, parse_rate)?,
            read_latency: parsed("read_latency", &self.read_latency, period)?,
            write_latency: parsed("write_latency", &self.write_latency, period)?,
            alert_limit: self.alert_limit.unwrap_or(2),
        })
    }
}

fn period(text: &str) -> Result<Duration, String> {
    let duration = parse_duration(text)?;
    if duration.is_zero() { Err("is zero; give a time like \"90s\"".into()) } else { Ok(duration) }
}

fn cooling(text: &str) -> Result<Duration, String> {
    Some(period(text)?).filter(|after| *after <= LONGEST_CODE_AFTER).ok_or("is more than 3650 days".into())
}

fn domain(key: &str, text: impl AsRef<str> + Display) -> Result<String, Invalid> {
    let name = text.as_ref().trim().trim_matches('.').to_ascii_lowercase();
    if name.is_empty() || !name.bytes().all(|c| c.is_ascii_alphanumeric() || b".-".contains(&c)) {
        let remedy = "write it like \"s3.example.com\", with no scheme, port or wildcard";
        return Err(Invalid::new(key, format!("\"{text}\" is not a domain; {remedy}")));
    }
    Ok(name)
}

fn network(text: impl AsRef<str> + Display) -> Result<IpNet, Invalid> {
    let trimmed = text.as_ref().trim();
    trimmed.parse().or_else(|_| trimmed.parse::<IpAddr>().map(IpNet::from)).map_err(|_| {
        let remedy = "write it like \"192.0.2.7\" or \"192.0.2.0/24\"";
        Invalid::new("trusted_proxies", format!("\"{text}\" is not an address or network; {remedy}"))
    })
}
