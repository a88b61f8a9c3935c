//! Commands about access keys, and about the requests that were denied.

use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anabranch_admin::accounts::{AccountReport, IssuedKey, KeyReport, NewKey};
use anabranch_admin::denials::DenialReport;
use anabranch_catalog::Clock;
use anabranch_config::{Access, Secret, parse_duration, read_secret, read_text};
use anyhow::{Context, Result, ensure};
use http::Method;

use super::terminal::{fields, known, moment, table, text};
use super::{Api, Terminal};

const SECRET_VARIABLE: &str = "ANABRANCH_NEW_SECRET_KEY";
/// More than any secret has.
const MOST_PIPED: u64 = 4096;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List, create and revoke access keys
    #[command(subcommand, alias = "keys")]
    Key(Key),
    /// Show the latest requests that this gateway denied, and why
    Denials {
        /// Only those of this key
        #[arg(long, value_name = "ID")]
        access_key: Option<String>,
        /// Only those in this bucket
        #[arg(long)]
        bucket: Option<String>,
        #[arg(long, default_value_t = 20)]
        limit: usize,
    },
}

#[derive(clap::Subcommand)]
pub enum Key {
    /// Show the keys of all accounts, and when each was last used
    List,
    /// Create a key for one bucket, for a policy or for a whole account, and print it
    #[command(
        after_help = "Example: anabranch admin key create --name gallery --bucket photos --access read-write"
    )]
    Create(Box<Creation>),
    /// Revoke a key for good
    Revoke { access_key: String },
}

#[derive(clap::Args)]
pub struct Creation {
    /// The account that the key acts for [default: the bucket's owner, or else root]
    #[arg(required_unless_present = "limit")]
    account: Option<String>,
    /// What the key is for
    #[arg(long)]
    name: Option<String>,
    /// Limit the key to this bucket
    #[arg(long, group = "limit", requires = "access")]
    bucket: Option<String>,
    /// Limit it further to this folder, like reports/
    #[arg(long, requires = "bucket")]
    prefix: Option<String>,
    /// What it may do in the bucket: read, write or read-write
    #[arg(long, requires = "bucket")]
    access: Option<Access>,
    /// A policy document that limits the key
    #[arg(long, value_name = "FILE", group = "limit")]
    policy: Option<PathBuf>,
    /// The same from MinIO: what `mc admin policy info` prints, or policies.json of an IAM export
    #[arg(long, value_name = "FILE", group = "limit")]
    minio_policy: Option<PathBuf>,
    /// Which of the export's policies, with commas between several
    #[arg(long, value_name = "NAMES", requires = "minio_policy")]
    minio_policy_name: Option<String>,
    /// The user whom ${aws:username} meant in that policy
    #[arg(long, value_name = "NAME", requires = "minio_policy")]
    minio_user: Option<String>,
    /// Keep an application's id. Its secret comes from --secret-key-file, ANABRANCH_NEW_SECRET_KEY or standard input
    #[arg(long, value_name = "ID")]
    access_key: Option<String>,
    /// A file that holds the secret of --access-key
    #[arg(long, value_name = "FILE", requires = "access_key")]
    secret_key_file: Option<PathBuf>,
    /// Like 30d [default: never]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    expires: Option<Duration>,
    #[arg(long, value_name = "PROFILE")]
    sla: Option<String>,
}

pub async fn run(command: Command, api: &Api, terminal: Terminal) -> Result<()> {
    match command {
        Command::Key(Key::List) => {
            let accounts: Vec<AccountReport> = api.get(&["accounts"]).await?;
            let keys =
                accounts.iter().flat_map(|account| account.keys.iter().map(|key| (&account.name, key)));
            let rows = keys.map(|(account, key)| {
                [
                    key.access_key.clone(),
                    account.clone(),
                    policy(key),
                    known(key.expires_ms, moment),
                    text(&key.sla),
                    known(key.last_used_ms, moment),
                    text(&key.name),
                ]
            });
            let header = ["ACCESS KEY", "ACCOUNT", "POLICY", "EXPIRES", "SLA", "LAST USED", "NAME"];
            terminal.show(&accounts, |_| table(header, rows))
        }
        Command::Key(Key::Create(creation)) => {
            let new = tokio::task::block_in_place(|| creation.request())?;
            terminal.show(&api.post(&["keys"], new).await?, issued)
        }
        Command::Key(Key::Revoke { access_key }) => {
            terminal.confirm(&format!(
                "This revokes {access_key} for good, and ends the links that it signed."
            ))?;
            () = api.call(Method::DELETE, &["keys", &access_key], &[], ()).await?;
            terminal.done(format!("Revoked {access_key}."))
        }
        Command::Denials { access_key, bucket, limit } => {
            let limit = limit.to_string();
            let query = [
                ("access_key", access_key.as_deref()),
                ("bucket", bucket.as_deref()),
                ("limit", Some(&limit)),
            ];
            let denials: Vec<DenialReport> = api.call(Method::GET, &["denials"], &query, ()).await?;
            let rows = denials.iter().map(|denial| {
                [
                    moment(denial.time_ms),
                    denial.count.to_string(),
                    text(&denial.access_key),
                    denial.client.clone(),
                    denial.operation.clone(),
                    denial.reason.clone(),
                ]
            });
            terminal.show(&denials, |denials| match denials.is_empty() {
                true => "This gateway has denied no such request since it started.".into(),
                false => table(["TIME", "TIMES", "ACCESS KEY", "CLIENT", "OPERATION", "REASON"], rows),
            })
        }
    }
}

pub fn issued(key: &IssuedKey) -> String {
    let (account, id) = (("Account", key.account.clone()), ("Access key", key.access_key.clone()));
    let (fields, last) = match &key.secret_key {
        Some(secret) => (
            fields([account, id, ("Secret key", secret.expose().into())]),
            "The secret key is not shown again.",
        ),
        None => (fields([account, id]), "The key has the secret that you gave."),
    };
    let notes: String = key.notes.iter().map(|note| format!("{note}\n")).collect();
    format!("{fields}\n\n{notes}{last}")
}

impl Creation {
    /// Reads files, and may wait for a person.
    fn request(self) -> Result<NewKey> {
        let document =
            |file: Option<PathBuf>| anyhow::Ok(file.as_deref().map(read_text).transpose()?.map(Into::into));
        Ok(NewKey {
            policy: document(self.policy)?,
            minio_policy: document(self.minio_policy)?,
            secret_key: self
                .access_key
                .as_ref()
                .map(|id| given_secret(id, self.secret_key_file.as_deref()))
                .transpose()?,
            expires_ms: self.expires.map(|lifetime| (Clock::system().now() + lifetime).0),
            account: self.account,
            name: self.name,
            bucket: self.bucket,
            prefix: self.prefix,
            access: self.access,
            minio_policy_name: self.minio_policy_name,
            minio_user: self.minio_user,
            access_key: self.access_key,
            sla: self.sla,
        })
    }
}

/// There is no flag for it, since other users and the shell's history see a command line.
fn given_secret(access_key: &str, file: Option<&Path>) -> Result<Secret> {
    if let Some(file) = file {
        return Ok(read_secret(file)?);
    }
    let text = match std::env::var_os(SECRET_VARIABLE) {
        Some(value) => value.into_string().ok().with_context(|| format!("{SECRET_VARIABLE} is not UTF-8"))?,
        None if io::stdin().is_terminal() => {
            let prompt = console::Term::stderr();
            prompt.write_str(&format!("Secret key of {access_key}: "))?;
            prompt.read_secure_line()?
        }
        None => io::read_to_string(io::stdin().take(MOST_PIPED)).context("cannot read the secret key")?,
    };
    let secret = text.trim_start_matches('\u{feff}').trim();
    ensure!(
        !secret.is_empty(),
        "--access-key needs its secret; give it with --secret-key-file, in {SECRET_VARIABLE} or on standard \
         input"
    );
    Ok(Secret::new(secret))
}

fn policy(key: &KeyReport) -> String {
    match (&key.access, &key.bucket) {
        (Some(access), Some(bucket)) => format!("{access} {bucket}/{}", key.prefix.as_deref().unwrap_or("")),
        _ => text(&key.policy.as_ref().map(|_| "yes")),
    }
}
