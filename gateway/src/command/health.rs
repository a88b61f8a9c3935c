//! `anabranch health`: asks a server whether it is well, and answers with the exit code.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anabranch_admin::error::Failure;
use anabranch_config::{Overrides, Settings, parse_address, read_text};
use anabranch_nodes::OUTCOME;
use anyhow::{Context, Result, anyhow, bail};
use reqwest::redirect::Policy;
use reqwest::{Client, Response};
use url::Url;

use super::process::local_address;
use super::serve::ADMIN_URL_FILE;

/// More than the gateway waits for its catalog, and less than the image allows a check.
const PATIENCE: Duration = Duration::from_secs(8);

#[derive(clap::Args)]
#[command(after_help = "Exit codes: 0 healthy, 1 not healthy or not reached, 2 wrong usage")]
pub struct Arguments {
    /// A gateway's admin port, or a node server [default: where the gateway of --data listens]
    #[arg(long, env = "ANABRANCH_ADMIN_URL")]
    url: Option<String>,
    /// The gateway's TOML file
    #[arg(long, env = "ANABRANCH_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// The gateway's data directory [default: anabranch-data]
    #[arg(long, env = "ANABRANCH_DATA", value_name = "DIR")]
    data: Option<PathBuf>,
    /// Pass a gateway that answers, even if it cannot take writes
    #[arg(long)]
    live: bool,
}

pub async fn run(arguments: Arguments) -> Result<()> {
    let path = if arguments.live { "healthz" } else { "readyz" };
    let urls = tokio::task::block_in_place(|| candidates(arguments))?;
    anabranch_nodes::install_tls_provider();
    // A server's certificate seldom names loopback, and the request carries no secret.
    let client = Client::builder().tls_danger_accept_invalid_certs(true);
    let client = client.no_proxy().redirect(Policy::none()).timeout(PATIENCE).build()?;
    let mut failures = Vec::new();
    for url in urls {
        let base = url.as_str().trim_end_matches('/');
        match client.get(format!("{base}/{path}")).send().await {
            Ok(response) => return Ok(writeln!(io::stdout(), "{}", judge(base, response).await?)?),
            Err(error) => failures.push(format!("{base} ({})", anyhow::Error::from(error).root_cause())),
        }
    }
    bail!(
        "no server answers at {}; start it, or say where it is with --url, --data or --config",
        failures.join(", ")
    )
}

/// Where the server may be, the likeliest place first. A container's check shares the server's variables
/// and files, but does not see its flags.
fn candidates(Arguments { url, config, data, .. }: Arguments) -> Result<Vec<Url>> {
    if let Some(url) = url {
        return Ok(vec![web_url(&url).context("--url: write it like \"http://127.0.0.1:9001\"")?]);
    }
    let admin_listen = address_in("ANABRANCH_ADMIN_LISTEN")?;
    let settings = Settings::load(Overrides { config, data, admin_listen, ..Overrides::default() })?;
    if let Some(url) = read_text(&settings.data.join(ADMIN_URL_FILE)).ok().as_deref().and_then(web_url) {
        return Ok(vec![url]);
    }
    let addresses = address_in("ANABRANCH_NODE_LISTEN")?.into_iter().chain([settings.admin_listen]);
    let urls = addresses
        .map(local_address)
        .flat_map(|address| [format!("http://{address}"), format!("https://{address}")]);
    Ok(urls.filter_map(|url| web_url(&url)).collect())
}

fn web_url(text: &str) -> Option<Url> {
    Url::parse(text.trim()).ok().filter(|url| matches!(url.scheme(), "http" | "https"))
}

fn address_in(variable: &str) -> Result<Option<SocketAddr>> {
    let parse = |text: &str| parse_address(text).map_err(|problem| anyhow!("{variable}: {problem}"));
    std::env::var_os(variable).map(|text| parse(&text.to_string_lossy())).transpose()
}

async fn judge(url: &str, response: Response) -> Result<String> {
    // A node server refuses whatever is not signed, in a way that shows what it is.
    if response.headers().contains_key(OUTCOME) {
        return Ok(format!("The node server at {url} is healthy."));
    }
    let status = response.status();
    let body = response.bytes().await.with_context(|| format!("{url} did not finish its answer"))?;
    if status.is_success() && body.trim_ascii() == b"ok" {
        return Ok(format!("The gateway at {url} is healthy."));
    }
    match serde_json::from_slice::<Failure>(&body) {
        Ok(failure) if status.is_server_error() => {
            bail!("the gateway at {url} is not ready: {}", failure.message)
        }
        _ => bail!("{url} answered {status}, and not as an admin port or a node server would"),
    }
}
