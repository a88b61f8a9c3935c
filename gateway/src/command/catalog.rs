//! `anabranch catalog`: what can only be done while the gateway is stopped.

use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;

use anabranch_catalog::Catalog;
use anabranch_config::{Overrides, Secret, SecretName, Settings, counted};
use anabranch_engine::{KeyLoss, replace_master_key, take_over_at_next_start};
use anyhow::{Result, bail};

use super::confirm::confirm;
use super::parts::{CATALOG_FILE, open_postgres, open_sqlite};
use super::{preflight, process};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Copy the SQLite catalog into an empty PostgreSQL database and verify it; the original is left untouched
    Move {
        #[command(flatten)]
        place: Place,
        /// A postgres:// URL
        #[arg(long, env = "ANABRANCH_CATALOG", value_name = "URL", hide_env_values = true)]
        to: String,
    },
    /// Make this catalog the current one again, after another has taken over the nodes
    TakeOver(Change),
    /// Go on with a new master key, because the old one is lost
    NewMasterKey(Change),
}

#[derive(clap::Args)]
pub struct Place {
    /// The gateway's TOML file
    #[arg(long, env = "ANABRANCH_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// The gateway's data directory [default: anabranch-data]
    #[arg(long, env = "ANABRANCH_DATA", value_name = "DIR")]
    data: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct Change {
    #[command(flatten)]
    place: Place,
    /// The PostgreSQL catalog [default: SQLite, under --data]
    #[arg(long, env = "ANABRANCH_CATALOG", value_name = "URL", hide_env_values = true)]
    catalog: Option<String>,
    /// Do not ask first
    #[arg(long, short)]
    yes: bool,
}

pub async fn run(command: Command) -> Result<()> {
    match command {
        Command::Move { place, to } => move_to_postgres(place.settings(None)?, Secret::new(to)).await,
        Command::TakeOver(change) => change.apply(take_over).await,
        Command::NewMasterKey(change) => change.apply(new_master_key).await,
    }
}

impl Place {
    fn settings(self, catalog: Option<String>) -> Result<Settings> {
        let (Self { config, data }, catalog) = (self, catalog.map(Secret::new));
        preflight::load(Overrides { config, data, catalog, ..Overrides::default() })
    }
}

impl Change {
    async fn apply(self, change: impl AsyncFnOnce(&Catalog, &Settings, bool) -> Result<()>) -> Result<()> {
        let settings = self.place.settings(self.catalog)?;
        let (_lock, catalog) = match &settings.catalog {
            Some(url) => (process::lock_data(&settings.data)?, open_postgres(url, &settings).await?),
            None => (lock_sqlite(&settings)?, open_sqlite(&settings).await?),
        };
        let changed = change(&catalog, &settings, self.yes).await;
        catalog.close().await?;
        changed
    }
}

fn lock_sqlite(settings: &Settings) -> Result<File> {
    let file = settings.data.join(CATALOG_FILE);
    if !file.try_exists()? {
        bail!("there is no catalog at {}; name the gateway's directory with --data", file.display());
    }
    process::lock_data(&settings.data)
}

async fn move_to_postgres(settings: Settings, url: Secret) -> Result<()> {
    let (_lock, file) = (lock_sqlite(&settings)?, settings.data.join(CATALOG_FILE));
    let catalog = open_postgres(&url, &settings).await?;
    let rows = catalog.import(file.clone()).await?;
    catalog.close().await?;
    let mut out = io::stdout();
    writeln!(out, "Copied and verified {rows} rows. {} is unchanged.", file.display())?;
    Ok(writeln!(out, "From now on, start the gateway with --catalog and this URL.")?)
}

async fn take_over(catalog: &Catalog, _: &Settings, yes: bool) -> Result<()> {
    confirm(
        yes,
        "Any other gateway on these nodes will stop. What only its catalog knows is quarantined, and what \
         it has deleted does not come back.",
    )?;
    take_over_at_next_start(catalog).await?;
    let next = "This catalog takes over when its gateway starts. Then run `anabranch admin verify`.";
    Ok(writeln!(io::stdout(), "{next}")?)
}

async fn new_master_key(catalog: &Catalog, settings: &Settings, yes: bool) -> Result<()> {
    let source = process::secret_source(&settings.data);
    let Some(KeyLoss { objects, access_keys, nodes }) =
        KeyLoss::of(catalog, source.master_key()?.as_ref()).await?
    else {
        bail!("the master key is not lost: the one that is set is this catalog's own, so start the gateway");
    };
    let mut cost = format!(
        "Without the old key, {} cannot be read, and {} dropped; those in the settings come back.",
        counted(objects, "encrypted object", "encrypted objects"),
        counted(access_keys, "access key is", "access keys are")
    );
    if objects > 0 {
        cost += " Should the old key turn up, `anabranch admin master-key recover` brings the objects back.";
    }
    if !nodes.is_empty() {
        cost +=
            &format!(" The options of these cloud nodes must be in the config file: {}.", nodes.join(", "));
    }
    confirm(yes, &cost)?;
    let key = source.provide_master_key()?;
    replace_master_key(catalog, &key).await?;
    let place = match key.supplied {
        true => SecretName::MasterKey.variable().into(),
        false => source.path(SecretName::MasterKey).display().to_string(),
    };
    Ok(writeln!(io::stdout(), "{cost}\nThe master key is now the one in {place}. Keep a copy elsewhere.")?)
}
