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
            let all: Vec<DeclarationReport> = api.get(&["declarations"]).await?;
            let report = all.iter().find(|own| own.kind == "bucket" && own.name == bucket);
            // The gateway refuses a bucket that is not declared.
            if let Some(report) = report {
                terminal.confirm(&consequence(report))?;
            }
            () = api.post(&["declarations", "buckets", &bucket, "apply"], ()).await?;
            let changed = report.map(|report| report.settings.join(", ")).filter(|list| !list.is_empty());
            let changed = changed.map(|list| format!(" Changed: {list}.")).unwrap_or_default();
            terminal.done(format!("Bucket {bucket} has its declared settings.{changed}"))
        }
    }
}

fn consequence(DeclarationReport { name, difference, settings, .. }: &DeclarationReport) -> String {
    if settings.is_empty() {
        let state = difference.as_deref().unwrap_or("is as declared");
        return format!("Bucket {name} {state}. This only makes it if it is missing.");
    }
    let warnings = settings.iter().map(|setting| match setting.as_str() {
        "lifecycle" => " Lifecycle rules also delete objects that are there already.",
        "object_lock" => " Object Lock cannot be turned off again.",
        "public_read" => " What anyone may do with the bucket changes.",
        _ => "",
    });
    format!("This changes {} of bucket {name}.{}", settings.join(", "), String::from_iter(warnings))
}
