//! `anabranch restore`: rebuilds a data directory from the snapshot and the commit log on the nodes, or proves that it could.

use std::fs::Permissions;
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::SystemTime;

use anabranch_config::{LogFormat, MasterKey, NodeKind, Secret, SecretName, SecretSource, Settings, counted};
use anabranch_engine::{Restore, Restored, restore};
use anyhow::{Context, Result, bail};

use super::parts::{self, CATALOG_FILE, connector, default_node};
use super::serve::Storage;
use super::{log, preflight, process};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    storage: Storage,
    #[command(flatten)]
    choices: Choices,
    /// Prove that a restore would work, and change nothing; safe beside a running gateway
    #[arg(long)]
    dry_run: bool,
}

#[derive(clap::Args)]
struct Choices {
    /// Go on without the master key although objects are encrypted under it; those are lost
    #[arg(long)]
    abandon_encrypted: bool,
    /// Go on although later writes exist, or may on nodes that do not answer; they are lost
    #[arg(long)]
    accept_lost_writes: bool,
    /// The snapshot to restore [default: the newest]
    #[arg(long, value_name = "ID")]
    snapshot: Option<i64>,
    /// Restore the snapshot as it is, without the commit log's later changes; needs --accept-lost-writes
    #[arg(long, requires = "accept_lost_writes")]
    without_log: bool,
}

pub async fn run(Arguments { storage, choices, dry_run }: Arguments) -> Result<()> {
    let mut settings = preflight::load(storage.into())?;
    let catalog_file = settings.data.join(CATALOG_FILE);
    if settings.catalog.is_some() {
        bail!("only a SQLite catalog has snapshots on the nodes; restore PostgreSQL from its own backups");
    }
    if !dry_run && catalog_file.try_exists()? {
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
    if dry_run {
        rehearse(&settings, &source, &choices).await
    } else {
        perform(&settings, &source, &choices).await
    }
}

async fn rehearse(settings: &Settings, source: &SecretSource, choices: &Choices) -> Result<()> {
    let private = Permissions::from_mode(0o700);
    let scratch = tempfile::Builder::new().prefix("anabranch-restore-").permissions(private).tempdir();
    let scratch = scratch.context("cannot make a scratch directory; name a place for it with TMPDIR")?;
    let node_secret =
        source.find(SecretName::NodeSecret)?.unwrap_or_else(|| SecretName::NodeSecret.generate());
    let master_key =
        source.master_key()?.unwrap_or_else(|| MasterKey { bytes: rand::random(), supplied: false });
    let restored = rebuild(settings, scratch.path(), &node_secret, master_key, choices).await?;
    report("A restore would bring back", &restored)?;
    if restored.missing_blocks + restored.locked_out > 0 {
        bail!("a restore from these nodes would not bring back every object whole");
    }
    Ok(writeln!(
        io::stdout(),
        "Nothing was changed. Blocks were listed, not read; `anabranch admin verify` reads them."
    )?)
}

async fn perform(settings: &Settings, source: &SecretSource, choices: &Choices) -> Result<()> {
    let _lock = process::lock_data(&settings.data)?;
    let secrets = source.provide(true)?;
    let restored = rebuild(settings, &settings.data, &secrets.node_secret, secrets.master_key, choices).await;
    // A secret that is left behind would pass for the cluster's own.
    let is_misleading = |name: &&SecretName| match &restored {
        Ok(restored) => **name == SecretName::NodeSecret && !restored.unreachable.is_empty(),
        Err(_) => !settings.data.join(CATALOG_FILE).exists(),
    };
    secrets
        .generated
        .iter()
        .filter(is_misleading)
        .try_for_each(|&name| std::fs::remove_file(source.path(name)))?;
    report("Restored", &restored?)?;
    let mut out = io::stdout();
    for name in [SecretName::MasterKey, SecretName::NodeSecret] {
        if source.remember(name)? {
            let path = source.path(name);
            writeln!(
                out,
                "{} is now also in {}, where the gateway finds it.",
                name.variable(),
                path.display()
            )?;
        }
    }
    if secrets.generated.contains(&SecretName::SecretKey) {
        let directory = source.path(SecretName::SecretKey).with_file_name("");
        writeln!(out, "The root account has a new key, in {}.", directory.display())?;
    }
    writeln!(out, "Start the gateway, then run `anabranch admin verify`.")?;
    writeln!(out, "As it starts it takes over the nodes, and any other gateway on them stops.")?;
    Ok(writeln!(out, "A gateway that has a node's directory open must be stopped by hand first.")?)
}

async fn rebuild(
    settings: &Settings,
    directory: &Path,
    node_secret: &Secret,
    master_key: MasterKey,
    &Choices { abandon_encrypted, accept_lost_writes, snapshot, without_log }: &Choices,
) -> Result<Restored> {
    let plain = parts::restore_request(settings, directory, connector(settings, node_secret)?, master_key);
    Ok(restore(Restore { abandon_encrypted, accept_lost_writes, snapshot, without_log, ..plain }).await?)
}

fn report(opening: &str, restored: &Restored) -> io::Result<()> {
    let Restored {
        taken,
        replayed,
        log_was_off,
        differs_from_lost,
        buckets,
        objects,
        quarantined,
        unreachable,
        unnamed,
        missing_blocks,
        locked_out,
        doubt,
        dropped_keys,
    } = restored;
    let (mut out, taken) = (io::stdout(), humantime::format_rfc3339_seconds(SystemTime::from(*taken)));
    let (objects, buckets) = (counted(objects, "object", "objects"), counted(buckets, "bucket", "buckets"));
    writeln!(out, "{opening} {objects} in {buckets}, as they were at {taken}.")?;
    if *replayed > 0 {
        writeln!(out, "That includes {} of the commit log.", counted(replayed, "record", "records"))?;
    }
    if *log_was_off {
        writeln!(
            out,
            "The commit log has nothing later, since it was off or left out; any later changes are lost."
        )?;
    }
    if *differs_from_lost {
        writeln!(
            out,
            "The lost catalog had rotted, and a damaged row was changed and logged. Nothing is deleted until you \
             have checked your objects and run `anabranch admin deletes resume`."
        )?;
    }
    if let Some(doubt) = doubt {
        writeln!(out, "Later writes may be lost: {doubt}.")?;
    }
    if *missing_blocks > 0 {
        writeln!(out, "{missing_blocks} of their blocks are on none of the nodes that answered.")?;
    }
    if *locked_out > 0 {
        writeln!(out, "{locked_out} of them are encrypted under a master key that was given up.")?;
    }
    if !unnamed.is_empty() {
        writeln!(
            out,
            "These nodes were not named, and are used where they last were: {}.",
            unnamed.join(", ")
        )?;
    }
    if *quarantined > 0 {
        writeln!(
            out,
            "The quarantine keeps {} that the catalog does not know.",
            counted(quarantined, "replica", "replicas")
        )?;
    }
    if !unreachable.is_empty() {
        writeln!(
            out,
            "These nodes did not answer, and are taken in when they do: {}.",
            unreachable.join(", ")
        )?;
        writeln!(
            out,
            "If you set `min-copies 1` or drained the others while they were away, later writes may be only there. \
             Then bring those nodes back, and restore again."
        )?;
    }
    if let Some(keys) = dropped_keys {
        writeln!(
            out,
            "The master key is new, so {} dropped; those in the settings come back.",
            counted(keys, "access key is", "access keys are")
        )?;
    }
    Ok(())
}
