//! `anabranch catalog move`: copies a SQLite catalog into PostgreSQL.

use std::io::{self, Write};
use std::path::PathBuf;

use anabranch_config::{Overrides, Secret};
use anyhow::{Result, bail};

use super::serve::{CATALOG_FILE, open_postgres};
use super::{check, process};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Copy the SQLite catalog into an empty PostgreSQL database and verify it; the original is left untouched
    Move {
        /// The gateway's TOML file
        #[arg(long, env = "ANABRANCH_CONFIG", value_name = "FILE")]
        config: Option<PathBuf>,
        /// The gateway's data directory [default: anabranch-data]
        #[arg(long, env = "ANABRANCH_DATA", value_name = "DIR")]
        data: Option<PathBuf>,
        /// A postgres:// URL
        #[arg(long, env = "ANABRANCH_CATALOG", value_name = "URL", hide_env_values = true)]
        to: String,
    },
}

pub async fn run(Command::Move { config, data, to }: Command) -> Result<()> {
    let settings = check::load(Overrides { config, data, ..Overrides::default() })?;
    let file = settings.data.join(CATALOG_FILE);
    if !file.try_exists()? {
        bail!("there is no catalog at {}; name the gateway's directory with --data", file.display());
    }
    let _lock = process::lock_data(&settings.data)?;
    let catalog = open_postgres(&Secret::new(to), &settings).await?;
    let rows = catalog.import(file.clone()).await?;
    catalog.close().await?;
    let mut out = io::stdout();
    writeln!(out, "Copied and verified {rows} rows. {} is unchanged.", file.display())?;
    Ok(writeln!(out, "From now on, start the gateway with --catalog and this URL.")?)
}
