//! Commands about accounts and access keys.

use std::path::PathBuf;
use std::time::Duration;

use anabranch_catalog::Clock;
use anabranch_config::{parse_duration, read_text};
use anyhow::Result;
use http::Method;

use super::terminal::{NONE, fields, known, moment, table, text};
use super::{Api, Terminal};
use anabranch_admin::accounts::{AccountReport, AccountSla, IssuedKey, NewAccount, NewKey};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List, create and delete accounts
    #[command(subcommand, alias = "accounts")]
    Account(Account),
    /// List, create and revoke access keys
    #[command(subcommand, alias = "keys")]
    Key(Key),
}

#[derive(clap::Subcommand)]
pub enum Account {
    /// Show the accounts
    List,
    /// Create an account, and print its first key
    Create {
        name: String,
        /// The canonical user id [default: made from the name]
        #[arg(long)]
        id: Option<String>,
        #[arg(long)]
        email: Option<String>,
        #[arg(long, value_name = "PROFILE")]
        sla: Option<String>,
    },
    /// Set an account's SLA profile; `none` clears it
    Sla { name: String, profile: String },
    /// Delete an account that owns no bucket
    Delete { name: String },
}

#[derive(clap::Subcommand)]
pub enum Key {
    /// Show the keys of all accounts
    List,
    /// Create a further key for an account, and print it
    Create {
        account: String,
        /// A policy document that limits the key
        #[arg(long, value_name = "FILE")]
        policy: Option<PathBuf>,
        /// Like 30d [default: never]
        #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
        expires: Option<Duration>,
        #[arg(long, value_name = "PROFILE")]
        sla: Option<String>,
    },
    /// Revoke a key for good
    Revoke { access_key: String },
}

pub async fn run(command: Command, api: &Api, terminal: Terminal) -> Result<()> {
    match command {
        Command::Account(Account::List) => {
            let accounts: Vec<AccountReport> = api.get(&["accounts"]).await?;
            let rows = accounts.iter().map(|account| {
                let keys = account.keys.len().to_string();
                [account.name.clone(), keys, text(&account.sla), text(&account.email), account.id.clone()]
            });
            terminal.show(&accounts, |_| table(["NAME", "KEYS", "SLA", "EMAIL", "ID"], rows))
        }
        Command::Account(Account::Create { name, id, email, sla }) => {
            terminal.show(&api.post(&["accounts"], NewAccount { name, id, email, sla }).await?, issued)
        }
        Command::Account(Account::Sla { name, profile }) => {
            let change = AccountSla { sla: Some(profile).filter(|profile| profile != "none") };
            () = api.call(Method::PUT, &["accounts", &name, "sla"], &[], change).await?;
            terminal.done(format!("Changed account {name}."))
        }
        Command::Account(Account::Delete { name }) => {
            terminal.confirm(&format!("This deletes account {name} and revokes its keys for good."))?;
            () = api.call(Method::DELETE, &["accounts", &name], &[], ()).await?;
            terminal.done(format!("Deleted account {name}."))
        }
        Command::Key(Key::List) => {
            let accounts: Vec<AccountReport> = api.get(&["accounts"]).await?;
            let keys =
                accounts.iter().flat_map(|account| account.keys.iter().map(|key| (&account.name, key)));
            let rows = keys.map(|(account, key)| {
                let policy = if key.policy.is_some() { "yes" } else { NONE };
                [
                    key.access_key.clone(),
                    account.clone(),
                    policy.into(),
                    known(key.expires_ms, moment),
                    text(&key.sla),
                ]
            });
            terminal.show(&accounts, |_| table(["ACCESS KEY", "ACCOUNT", "POLICY", "EXPIRES", "SLA"], rows))
        }
        Command::Key(Key::Create { account, policy, expires, sla }) => {
            let policy = policy.as_deref().map(read_text).transpose()?.map(Into::into);
            let expires_ms = expires.map(|lifetime| (Clock::system().now() + lifetime).0);
            terminal.show(&api.post(&["keys"], NewKey { account, policy, sla, expires_ms }).await?, issued)
        }
        Command::Key(Key::Revoke { access_key }) => {
            terminal.confirm(&format!(
                "This revokes {access_key} for good, and ends the links that it signed."
            ))?;
            () = api.call(Method::DELETE, &["keys", &access_key], &[], ()).await?;
            terminal.done(format!("Revoked {access_key}."))
        }
    }
}

fn issued(key: &IssuedKey) -> String {
    let fields = fields([
        ("Account", key.account.clone()),
        ("Access key", key.access_key.clone()),
        ("Secret key", key.secret_key.expose().into()),
    ]);
    format!("{fields}\n\nThe secret key is not shown again.")
}
