//! Commands about buckets. Any S3 client makes and fills them.

use anabranch_config::parse_size;
use anyhow::{Context, Result, anyhow};
use http::Method;

use super::terminal::{known, size, table, text};
use super::{Api, Terminal};
use anabranch_admin::buckets::{BucketChange, BucketReport};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show the buckets of all accounts
    List,
    /// Set a bucket's quotas or SLA profile; `none` clears one
    #[command(group = clap::ArgGroup::new("change").required(true).multiple(true))]
    Set {
        name: String,
        /// Like "500 GB"
        #[arg(long, value_name = "SIZE", group = "change")]
        quota_bytes: Option<String>,
        #[arg(long, value_name = "COUNT", group = "change")]
        quota_objects: Option<String>,
        #[arg(long, value_name = "PROFILE", group = "change")]
        sla: Option<String>,
    },
}

pub async fn run(command: Command, api: &Api, terminal: Terminal) -> Result<()> {
    match command {
        Command::List => {
            let buckets: Vec<BucketReport> = api.get(&["buckets"]).await?;
            let rows = buckets.iter().map(|bucket| {
                [
                    bucket.name.clone(),
                    bucket.owner.clone(),
                    bucket.objects.to_string(),
                    size(bucket.bytes),
                    text(&bucket.quota_objects),
                    known(bucket.quota_bytes, size),
                    text(&bucket.sla),
                ]
            });
            let header = ["NAME", "OWNER", "OBJECTS", "SIZE", "OBJECT QUOTA", "SIZE QUOTA", "SLA"];
            terminal.show(&buckets, |_| table(header, rows))
        }
        Command::Set { name, quota_bytes, quota_objects, sla } => {
            let change = BucketChange {
                quota_bytes: clearable(quota_bytes, |text| {
                    parse_size(text).map_err(|why| anyhow!("--quota-bytes: {why}"))
                })?,
                quota_objects: clearable(quota_objects, |text| text.parse().context("--quota-objects"))?,
                sla: clearable(sla, |text| Ok(text.into()))?,
            };
            () = api.call(Method::PATCH, &["buckets", &name], &[], change).await?;
            terminal.done(format!("Changed bucket {name}."))
        }
    }
}

fn clearable<T>(given: Option<String>, parse: impl Fn(&str) -> Result<T>) -> Result<Option<Option<T>>> {
    given.map(|text| (text != "none").then(|| parse(&text)).transpose()).transpose()
}
