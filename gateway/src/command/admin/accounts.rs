//! Commands about accounts.

use anabranch_config::counted;
use anabranch_identity::ProviderReport;
use anyhow::Result;
use http::Method;

use super::keys::issued;
use super::terminal::{table, text};
use super::{Api, Terminal};
use anabranch_admin::accounts::{AccountReport, AccountSla, NewAccount};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List, create and delete accounts
    #[command(subcommand, alias = "accounts")]
    Account(Account),
    /// Show the OpenID Connect providers and their roles
    Providers,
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

pub async fn run(command: Command, api: &Api, terminal: Terminal) -> Result<()> {
    match command {
        Command::Providers => {
            let providers: Vec<ProviderReport> = api.get(&["providers"]).await?;
            terminal.show(&providers, |all| match all.is_empty() {
                true => "The settings name no provider.".into(),
                false => all.iter().map(describe).collect(),
            })
        }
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
    }
}

fn describe(ProviderReport { name, issuer, keys, error, roles, .. }: &ProviderReport) -> String {
    let rows = roles.iter().map(|role| {
        let part = if role.is_limited { "part" } else { "all" };
        let gets = role
            .account
            .as_ref()
            .map_or("the administrator's rights".into(), |it| format!("{part} of account {it}"));
        [role.name.clone(), role.subjects.join(", "), role.groups.join(", "), gets]
    });
    let trouble =
        error.as_ref().map(|error| format!(" They cannot be fetched: {error}.")).unwrap_or_default();
    let roles = table(["ROLE", "SUBJECTS", "GROUPS", "GETS"], rows);
    format!("{name}, at {issuer}, has {}.{trouble}\n{roles}\n\n", counted(*keys, "known key", "known keys"))
}
