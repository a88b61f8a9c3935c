//! `anabranch config check`: says what a file means, or what is wrong with it.

use std::io::{self, Write};
use std::path::PathBuf;

use anabranch_config::{Overrides, Settings};
use anyhow::{Context, Result};
use bytesize::ByteSize;
use humantime::format_duration;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Validate a file and print its settings, without starting or changing anything
    Check {
        #[arg(env = "ANABRANCH_CONFIG")]
        file: PathBuf,
    },
}

pub fn run(Command::Check { file }: Command) -> Result<()> {
    let settings = load(Overrides { config: Some(file), ..Overrides::default() })?;
    let (tuning, mut out) = (&settings.tuning, io::stdout().lock());
    let mut line = |name: &str, value: &dyn std::fmt::Display| writeln!(out, "{name:<18} {value}");
    line("data", &settings.data.display())?;
    line("listen", &settings.listen)?;
    line("admin_listen", &settings.admin_listen)?;
    line("catalog", &if settings.catalog.is_some() { "PostgreSQL" } else { "SQLite" })?;
    line("tls", &if settings.tls.is_some() { "on" } else { "off" })?;
    line("region", &settings.region)?;
    line("domains", &settings.domains.join(", "))?;
    line(
        "replicas",
        &tuning.replicas.map_or("one for each node, up to 3".into(), |count| count.to_string()),
    )?;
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
    for profile in &tuning.profiles {
        line("profile", &format_args!("{} with priority {}", profile.name, profile.priority))?;
    }
    Ok(writeln!(out, "The file is valid.")?)
}

/// The settings, with the one check that needs the placement rules.
pub fn load(overrides: Overrides) -> Result<Settings> {
    let file = overrides.config.clone().unwrap_or_default();
    let settings = Settings::load(overrides)?;
    anabranch_placement::Orderings::parse(&settings.tuning.weight_orderings)
        .with_context(|| format!("{}: weight_orderings", file.display()))?;
    Ok(settings)
}
