//! Commands about the buckets and keys that the settings declare.

use anabranch_admin::declarations::DeclarationReport;
use anyhow::Result;

use super::terminal::{table, text};
use super::{Api, Terminal};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show what is declared, and what differs from its declaration
    List,
    /// Give a bucket that exists the settings that its declaration states
    Apply { bucket: String },
}

pub async fn run(command: Command, api: &Api, terminal: Terminal) -> Result<()> {
    match command {
        Command::List => {
            let all: Vec<DeclarationReport> = api.get(&["declarations"]).await?;
            let rows = all.iter().map(|own| {
                let state = own.difference.clone().unwrap_or_else(|| "as declared".into());
                [own.kind.clone(), own.name.clone(), state, text(&own.remedy)]
            });
            terminal.show(&all, |_| table(["KIND", "NAME", "STATE", "REMEDY"], rows))
        }
        Command::Apply { bucket } => {
            terminal.confirm(&format!(
                "This gives bucket {bucket} its declared settings. Lifecycle rules then delete objects that \
                 are there already, and Object Lock cannot be turned off again."
            ))?;
            () = api.post(&["declarations", "buckets", &bucket, "apply"], ()).await?;
            terminal.done(format!("Bucket {bucket} has its declared settings."))
        }
    }
}
