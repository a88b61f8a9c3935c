//! `anabranch restore`: rebuilds a data directory from the snapshot on the nodes.

use std::io::{self, Write};
use std::time::{Duration, SystemTime};

use anabranch_config::{LogFormat, NodeKind, SecretName};
use anabranch_engine::{Restore, Restored, restore};
use anyhow::{Context, Result, bail};
use indicatif::ProgressBar;

use super::serve::{CATALOG_FILE, Storage, catalog_options, connector, default_node};
use super::{check, log, process};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    storage: Storage,
    /// Go on without the master key although objects are encrypted under it; those are lost
    #[arg(long)]
    abandon_encrypted: bool,
}

pub async fn run(arguments: Arguments) -> Result<()> {
    let mut settings = check::load(arguments.storage.into())?;
    let catalog_file = settings.data.join(CATALOG_FILE);
    if settings.catalog.is_some() {
        bail!("only a SQLite catalog has snapshots on the nodes; restore PostgreSQL from its own backups");
    }
    if catalog_file.try_exists()? {
        bail!(
            "{} exists; move it away, or restore into another directory with --data",
            catalog_file.display()
        );
    }
    if settings.nodes.is_empty() && settings.data.join("node").exists() {
        settings.nodes.push(default_node(&settings)?);
    }
    if settings.nodes.is_empty() {
        bail!("name the nodes that hold the snapshot, with --node or --config");
    }
    let source = process::secret_source(&settings.data);
    if settings.nodes.iter().any(|node| NodeKind::of(&node.location) == NodeKind::Server) {
        source
            .find(SecretName::NodeSecret)?
            .context("node servers need their secret; set ANABRANCH_NODE_SECRET")?;
    }
    log::start(LogFormat::Plain, false)?;
    let _lock = process::lock_data(&settings.data)?;
    let secrets = source.provide(true)?;
    let request = Restore {
        catalog_file: catalog_file.clone(),
        options: catalog_options(&settings),
        connector: connector(&settings, &secrets.node_secret)?,
        nodes: settings.nodes,
        master_key: secrets.master_key,
        abandon_encrypted: arguments.abandon_encrypted,
        seed: rand::random(),
    };
    let spinner = ProgressBar::new_spinner().with_message("Restoring");
    spinner.enable_steady_tick(Duration::from_millis(120));
    let restored = restore(request).await;
    spinner.finish_and_clear();
    if restored.is_err() && !catalog_file.exists() {
        // A master key left behind would pass for the cluster's own.
        secrets.generated.iter().try_for_each(|&name| std::fs::remove_file(source.path(name)))?;
    }
    report(restored?)?;
    if secrets.generated.contains(&SecretName::SecretKey) {
        let directory = source.path(SecretName::SecretKey).with_file_name("");
        writeln!(io::stdout(), "The root account has a new key, in {}.", directory.display())?;
    }
    Ok(writeln!(io::stdout(), "Start the gateway, then run `anabranch admin verify`.")?)
}

fn report(restored: Restored) -> io::Result<()> {
    let Restored { taken, buckets, objects, quarantined, unreachable, dropped_keys } = restored;
    let (mut out, taken) = (io::stdout(), humantime::format_rfc3339_seconds(SystemTime::from(taken)));
    writeln!(out, "Restored {objects} objects in {buckets} buckets, as they were at {taken}.")?;
    if quarantined > 0 {
        writeln!(out, "{quarantined} replicas that the snapshot does not know are quarantined.")?;
    }
    if !unreachable.is_empty() {
        writeln!(
            out,
            "These nodes did not answer, and are taken in when they do: {}.",
            unreachable.join(", ")
        )?;
    }
    if let Some(keys) = dropped_keys {
        writeln!(
            out,
            "The master key is new, so {keys} access keys were dropped; those in the settings come back."
        )?;
    }
    Ok(())
}
