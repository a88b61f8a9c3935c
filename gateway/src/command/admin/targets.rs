//! Commands about the webhooks that buckets send events to, and the sites that they are replicated to.

use std::path::PathBuf;

use anabranch_config::{Secret, parse_rate};
use anabranch_engine::DeliveryReport;
use anabranch_remote::{NewSite, NewWebhook};
use anyhow::Result;
use http::Method;
use tokio::task::block_in_place;

use super::terminal::{certificates, credential, known, rate, span, table, text};
use super::{Api, Terminal};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Define the addresses that buckets may send their events to
    #[command(subcommand, alias = "webhooks")]
    Webhook(WebhookCommand),
    /// Define the S3 servers that buckets may be replicated to
    #[command(subcommand, alias = "sites")]
    Site(SiteCommand),
}

#[derive(clap::Subcommand)]
pub enum WebhookCommand {
    /// Show the webhooks, and how far each is behind
    List,
    /// Define a webhook, or replace its definition
    Add {
        name: String,
        /// Where events are posted
        #[arg(value_name = "URL")]
        address: String,
        /// Send a bearer token, from ANABRANCH_WEBHOOK_TOKEN or a prompt
        #[arg(long)]
        with_token: bool,
        /// Sign each call with a secret, from ANABRANCH_WEBHOOK_SECRET or a prompt
        #[arg(long)]
        signed: bool,
        /// Only this account's buckets may name it; may be repeated [default: all]
        #[arg(long = "account", value_name = "NAME")]
        accounts: Option<Vec<String>>,
        /// The most events that wait for it [default: 1000000]
        #[arg(long, value_name = "COUNT")]
        backlog_limit: Option<u64>,
        /// Trust the certificates in this PEM file, in place of the system's
        #[arg(long, value_name = "FILE")]
        ca: Option<PathBuf>,
    },
    /// Send it a test event
    Test { name: String },
    /// End the warning about the events that it has lost
    Acknowledge { name: String },
    /// Remove it
    Remove {
        name: String,
        /// Even if a bucket has a rule for it, or events wait for it
        #[arg(long)]
        force: bool,
    },
}

#[derive(clap::Subcommand)]
pub enum SiteCommand {
    /// Show the sites
    List,
    /// Define a site, or replace its definition
    #[command(after_help = "Its credentials come from ANABRANCH_SITE_ACCESS_KEY and \
                      ANABRANCH_SITE_SECRET_KEY, or are asked for.")]
    Add {
        name: String,
        /// Its S3 endpoint, as the gateway reaches it
        #[arg(value_name = "URL")]
        address: String,
        /// This account's buckets may be replicated to it; may be repeated [default: root]
        #[arg(long = "account", value_name = "NAME")]
        accounts: Option<Vec<String>>,
        /// Only this bucket there may be written to; may be repeated [default: any]
        #[arg(long = "bucket", value_name = "NAME")]
        buckets: Option<Vec<String>>,
        /// The most to send, such as "50 MB/s"
        #[arg(long, value_parser = parse_rate)]
        rate: Option<u64>,
        /// The most changes that are queued for each bucket [default: 1000000]
        #[arg(long, value_name = "COUNT")]
        backlog_limit: Option<u64>,
        /// Trust the certificates in this PEM file, in place of the system's
        #[arg(long, value_name = "FILE")]
        ca: Option<PathBuf>,
        /// Its region, if it does not say so itself
        #[arg(long)]
        region: Option<String>,
    },
    /// See that it answers, and knows its key
    Test { name: String },
    /// Remove it; nothing is deleted there
    Remove {
        name: String,
        /// Even if a bucket has a rule for it
        #[arg(long)]
        force: bool,
    },
}

pub async fn run(command: Command, api: &Api, terminal: Terminal) -> Result<()> {
    let report = api.get(&["delivery"]).await?;
    match command {
        Command::Webhook(command) => webhook(command, &report, api, terminal).await,
        Command::Site(command) => site(command, &report, api, terminal).await,
    }
}

async fn webhook(
    command: WebhookCommand,
    report: &DeliveryReport,
    api: &Api,
    terminal: Terminal,
) -> Result<()> {
    match command {
        WebhookCommand::List => {
            let rows = report.webhooks.iter().map(|it| {
                let [backlog, delivered, dropped] =
                    [it.backlog, it.delivered, it.dropped].map(|count| count.to_string());
                let (accounts, lag) = (listed(&it.accounts, "all"), span(it.lag_seconds));
                [it.name.clone(), it.url.clone(), accounts, backlog, lag, delivered, dropped, text(&it.error)]
            });
            let header = ["NAME", "URL", "ACCOUNTS", "BACKLOG", "LAG", "DELIVERED", "DROPPED", "ERROR"];
            terminal.show(&report.webhooks, |_| table(header, rows))
        }
        WebhookCommand::Add { name, address, with_token, signed, accounts, backlog_limit, ca } => {
            if report.webhooks.iter().any(|it| it.name == name) {
                terminal.confirm(&format!(
                    "This replaces all settings of webhook {name}, its token and secret too."
                ))?;
            }
            let token = with_token.then(|| secret("ANABRANCH_WEBHOOK_TOKEN", "The token")).transpose()?;
            let secret = signed.then(|| secret("ANABRANCH_WEBHOOK_SECRET", "The secret")).transpose()?;
            let ca = block_in_place(|| certificates(ca))?;
            let new = NewWebhook { url: address, token, secret, ca, accounts, backlog_limit };
            () = api.call(Method::PUT, &["webhooks", &name], &[], new).await?;
            terminal
                .done(format!("Defined webhook {name}. A bucket names it as the queue arn:aws:sqs:::{name}."))
        }
        WebhookCommand::Test { name } => {
            () = api.post(&["webhooks", &name, "test"], ()).await?;
            terminal.done(format!("Webhook {name} has taken a test event."))
        }
        WebhookCommand::Acknowledge { name } => {
            () = api.post(&["webhooks", &name, "acknowledge"], ()).await?;
            terminal.done(format!("The count of the events that webhook {name} has lost is 0 again."))
        }
        WebhookCommand::Remove { name, force } => {
            if force {
                terminal.confirm(&format!(
                    "The events that wait for webhook {name} are lost, and so are later ones."
                ))?;
            }
            () = api
                .call(Method::DELETE, &["webhooks", &name], &[("force", force.then_some("true"))], ())
                .await?;
            terminal.done(format!("Removed webhook {name}."))
        }
    }
}

async fn site(command: SiteCommand, report: &DeliveryReport, api: &Api, terminal: Terminal) -> Result<()> {
    match command {
        SiteCommand::List => {
            let rows = report.sites.iter().map(|it| {
                let limit = known(it.rate, |limit| rate(limit as f64));
                [it.name.clone(), it.url.clone(), it.accounts.join(", "), listed(&it.buckets, "any"), limit]
            });
            terminal
                .show(&report.sites, |_| table(["NAME", "URL", "ACCOUNTS", "BUCKETS", "RATE LIMIT"], rows))
        }
        SiteCommand::Add { name, address, accounts, buckets, rate, backlog_limit, ca, region } => {
            if report.sites.iter().any(|it| it.name == name) {
                terminal.confirm(&format!("This replaces all settings of site {name}."))?;
            }
            let access_key =
                block_in_place(|| credential("ANABRANCH_SITE_ACCESS_KEY", "The site's access key", false))?;
            let secret_key = secret("ANABRANCH_SITE_SECRET_KEY", "The site's secret key")?;
            let ca = block_in_place(|| certificates(ca))?;
            let new = NewSite {
                url: address,
                access_key,
                secret_key,
                region,
                ca,
                accounts,
                buckets,
                rate,
                backlog_limit,
            };
            () = api.call(Method::PUT, &["sites", &name], &[], new).await?;
            terminal.done(format!(
                "Defined site {name}. A bucket names it as the role arn:aws:iam:::role/{name}."
            ))
        }
        SiteCommand::Test { name } => {
            () = api.post(&["sites", &name, "test"], ()).await?;
            terminal.done(format!("Site {name} answers, and knows its key."))
        }
        SiteCommand::Remove { name, force } => {
            if force {
                terminal.confirm(&format!(
                    "Nothing more is replicated to site {name}, until it is defined again."
                ))?;
            }
            () = api
                .call(Method::DELETE, &["sites", &name], &[("force", force.then_some("true"))], ())
                .await?;
            terminal.done(format!("Removed site {name}."))
        }
    }
}

fn secret(variable: &str, prompt: &str) -> Result<Secret> {
    block_in_place(|| credential(variable, prompt, true)).map(Secret::new)
}

fn listed(names: &Option<Vec<String>>, otherwise: &str) -> String {
    names.as_ref().map_or(otherwise.into(), |names| names.join(", "))
}
