//! `anabranch config check`: says what a file means, or what is wrong with it.

use std::io::{self, Write};
use std::path::PathBuf;

use anabranch_config::{BucketSpec, KeyLimit, KeyScope, KeySpec, Overrides, counted};
use anyhow::Result;
use bytesize::ByteSize;
use humantime::format_duration;

use super::{preflight, process};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Validate a file and print its settings, without starting or changing anything
    Check {
        /// May be left out if ANABRANCH_DECLARE or ANABRANCH_BUCKETS is what you want checked
        #[arg(env = "ANABRANCH_CONFIG", required = !is_declared_by_variable())]
        file: Option<PathBuf>,
        /// The data directory, if the gateway is given one apart from the file
        #[arg(long, env = "ANABRANCH_DATA", value_name = "DIR")]
        data: Option<PathBuf>,
    },
}

pub fn run(Command::Check { file, data }: Command) -> Result<()> {
    let verdict = if file.is_some() { "The file is valid." } else { "The settings are valid." };
    let settings = preflight::load(Overrides { config: file, data, ..Overrides::default() })?;
    let source = process::secret_source(&settings.data);
    preflight::check(&settings, &source)?;
    preflight::check_catalog(&settings, &source)?;
    let (tuning, mut out) = (&settings.tuning, io::stdout().lock());
    let mut line = |name: &str, value: &dyn std::fmt::Display| writeln!(out, "{name:<18} {value}");
    line("data", &settings.data.display())?;
    line("listen", &settings.listen)?;
    line("admin_listen", &settings.admin_listen)?;
    if let Some(address) = settings.website_listen {
        line("website_listen", &format_args!("{address}, under {}", settings.website_domains.join(", ")))?;
    }
    line("catalog", &if settings.catalog.is_some() { "PostgreSQL" } else { "SQLite" })?;
    line("tls", &if settings.tls.is_some() { "on" } else { "off" })?;
    line("region", &settings.region)?;
    line("domains", &settings.domains.join(", "))?;
    line(
        "replicas",
        &tuning.replicas.map_or("one for each node, up to 3".into(), |count| count.to_string()),
    )?;
    line("min_copies", &tuning.min_copies.map_or("a majority".into(), |count| count.to_string()))?;
    line("erasure", &tuning.erasure.map_or("as it is; auto in a new pool".into(), |mode| mode.to_string()))?;
    if let Some(after) = tuning.code_after {
        line("code_after", &format_duration(after))?;
    }
    line("memory_budget", &ByteSize(tuning.memory_budget))?;
    line("grace_period", &format_duration(tuning.grace_period))?;
    line("replace_after", &format_duration(tuning.replace_after))?;
    for node in &settings.nodes {
        let zone = node.zone.as_ref().map_or(String::new(), |zone| format!(", zone {zone}"));
        let size =
            node.capacity.map_or(String::new(), |bytes| format!(", {}", ByteSize(bytes).display().si()));
        line("node", &format_args!("{} at {} ({}{zone}{size})", node.name, node.location, node.tier))?;
    }
    for account in &settings.accounts {
        line("account", &format_args!("{} with the key {}", account.name, account.access_key))?;
    }
    for bucket in &settings.buckets {
        line("bucket", &describe_bucket(bucket))?;
    }
    for key in &settings.keys {
        line("key", &describe_key(key))?;
    }
    for provider in &settings.providers {
        let roles = counted(provider.roles.len(), "role", "roles");
        line("provider", &format_args!("{} at {}, with {roles}", provider.name, provider.issuer))?;
    }
    for note in anabranch_admin::declarations::check(&settings)? {
        line("note", &note)?;
    }
    for profile in &tuning.profiles {
        line("profile", &format_args!("{} with priority {}", profile.name, profile.priority))?;
    }
    Ok(writeln!(out, "{verdict}")?)
}

fn is_declared_by_variable() -> bool {
    ["ANABRANCH_DECLARE", "ANABRANCH_BUCKETS"].iter().any(|name| std::env::var_os(name).is_some())
}

fn describe_bucket(bucket: &BucketSpec) -> String {
    let flag = |value: Option<bool>, text: &str| (value == Some(true)).then(|| text.to_owned());
    let parts = [
        Some(bucket.name.clone()),
        bucket.owner.as_ref().map(|owner| format!("owned by {owner}")),
        flag(bucket.versioning, "versioned"),
        flag(bucket.object_lock, "with Object Lock"),
        bucket.retention.map(|retention| {
            let mode = if retention.is_compliance { "compliance" } else { "governance" };
            format!("{mode} retention for {}", counted(retention.days, "day", "days"))
        }),
        bucket.quota_bytes.map(|bytes| format!("up to {}", ByteSize(bytes).display().si())),
        bucket.quota_objects.map(|count| format!("up to {}", counted(count, "object", "objects"))),
        flag(bucket.public_read, "readable by anyone"),
        bucket.lifecycle.as_ref().map(|rules| counted(rules.len(), "lifecycle rule", "lifecycle rules")),
        bucket.cors.as_ref().map(|rules| counted(rules.len(), "CORS rule", "CORS rules")),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
}

fn describe_key(KeySpec { access_key, account, limit, .. }: &KeySpec) -> String {
    let access = match limit {
        Some(KeyLimit::Scope(KeyScope { bucket, prefix, access })) => {
            format!("{access} access to {bucket}/{}", prefix.as_deref().unwrap_or(""))
        }
        Some(KeyLimit::Policy(_)) => "a policy".into(),
        Some(KeyLimit::Minio(_)) => "a policy from MinIO".into(),
        None => "full access".into(),
    };
    let account = account.as_ref().map_or(String::new(), |account| format!(" of {account}"));
    format!("{access_key}{account} with {access}")
}
