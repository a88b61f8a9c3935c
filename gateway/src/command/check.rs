//! `anabranch config check`: says what a file means, or what is wrong with it.

use std::io::{self, Write};
use std::path::PathBuf;

use anabranch_config::Overrides;
use anyhow::Result;
use bytesize::ByteSize;
use humantime::format_duration;

use super::{preflight, process};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Validate a file and print its settings, without starting or changing anything
    Check {
        #[arg(env = "ANABRANCH_CONFIG")]
        file: PathBuf,
        /// The data directory, if the gateway is given one apart from the file
        #[arg(long, env = "ANABRANCH_DATA", value_name = "DIR")]
        data: Option<PathBuf>,
    },
}

pub fn run(Command::Check { file, data }: Command) -> Result<()> {
    let settings = preflight::load(Overrides { config: Some(file), data, ..Overrides::default() })?;
    let source = process::secret_source(&settings.data);
    preflight::check(&settings, &source)?;
    preflight::check_catalog(&settings, &source)?;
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
    for profile in &tuning.profiles {
        line("profile", &format_args!("{} with priority {}", profile.name, profile.priority))?;
    }
    Ok(writeln!(out, "The file is valid.")?)
}
