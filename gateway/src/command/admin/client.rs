//! Finds a gateway and its token, and calls its API.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anabranch_config::{Overrides, Secret, SecretName, Settings, read_text};
use anyhow::{Context, Result, anyhow, bail};
use http::Method;
use reqwest::Client;
use serde::Serialize;
use serde::de::DeserializeOwned;
use url::Url;

use crate::command::process::{local_url, secret_source};
use crate::command::serve::ADMIN_URL_FILE;
use anabranch_admin::error::{Code, Failure};

const PACKAGED_CONFIG: &str = "/etc/anabranch/anabranch.toml";
/// One page of a verification may take this long on slow links.
const PATIENCE: Duration = Duration::from_mins(15);

#[derive(clap::Args)]
#[command(next_help_heading = "Finding the gateway")]
pub struct Target {
    /// Its admin port [default: where the gateway of --data listens]
    #[arg(long, env = "ANABRANCH_ADMIN_URL", global = true)]
    url: Option<String>,
    /// Its TOML file [default: /etc/anabranch/anabranch.toml, if there is no ./anabranch-data]
    #[arg(long, env = "ANABRANCH_CONFIG", value_name = "FILE", global = true)]
    config: Option<PathBuf>,
    /// Its data directory, where the token is looked for unless ANABRANCH_ADMIN_TOKEN is set
    #[arg(long, env = "ANABRANCH_DATA", value_name = "DIR", global = true)]
    data: Option<PathBuf>,
}

pub struct Api {
    client: Client,
    base: Url,
    token: Secret,
}

#[derive(Debug, thiserror::Error)]
#[error("no gateway answers at {url}: {cause}; start it, or say where it is with --url or --data")]
pub struct Unreachable {
    url: Url,
    cause: String,
}

impl Api {
    pub fn find(Target { url, config, data }: Target) -> Result<Self> {
        let is_told =
            url.is_some() && SecretName::AdminToken.supplied(&std::env::vars_os().collect())?.is_some();
        let is_packaged = !is_told && data.is_none() && !Settings::default().data.exists();
        let config = config
            .or_else(|| (is_packaged && Path::new(PACKAGED_CONFIG).exists()).then(|| PACKAGED_CONFIG.into()));
        let settings = Settings::load(Overrides { config, data, ..Overrides::default() })?;
        let source = secret_source(&settings.data);
        let token = source.find(SecretName::AdminToken)?.with_context(|| {
            let path = source.path(SecretName::AdminToken);
            format!(
                "there is no token at {}; set ANABRANCH_ADMIN_TOKEN, or name the gateway's --data",
                path.display()
            )
        })?;
        let url = url
            .or_else(|| read_text(&settings.data.join(ADMIN_URL_FILE)).ok().filter(|url| !url.is_empty()))
            .unwrap_or_else(|| local_url(settings.admin_listen, settings.tls.as_ref()));
        let base = Url::parse(url.trim()).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let base = base.context("--url: write it like \"http://127.0.0.1:9001\"")?;

        anabranch_nodes::install_tls_provider();
        let trusted =
            anabranch_nodes::client_tls(settings.tls.as_ref().map(|tls| tls.certificate.as_path()))?;
        let client = Client::builder().tls_backend_preconfigured(trusted).no_proxy();
        let client = client.connect_timeout(Duration::from_secs(10)).timeout(PATIENCE).build()?;
        Ok(Self { client, base, token })
    }

    pub async fn get<T: DeserializeOwned>(&self, path: &[&str]) -> Result<T> {
        self.call(Method::GET, path, &[], ()).await
    }

    pub async fn post<T: DeserializeOwned>(&self, path: &[&str], body: impl Serialize) -> Result<T> {
        self.call(Method::POST, path, &[], body).await
    }

    /// `()` stands for no body, in either direction. Parameters that are `None` are left out.
    pub async fn call<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &[&str],
        query: &[(&str, Option<&str>)],
        body: impl Serialize,
    ) -> Result<T> {
        let mut url = self.base.clone();
        url.path_segments_mut()
            .map_err(|()| anyhow!("--url has no host"))?
            .pop_if_empty()
            .extend(["api", "v1"])
            .extend(path);
        url.query_pairs_mut().extend_pairs(query.iter().filter_map(|(name, value)| Some((name, (*value)?))));
        let (request, body) =
            (self.client.request(method, url).bearer_auth(self.token.expose()), serde_json::to_value(body)?);
        let unreachable = |error: reqwest::Error| Unreachable {
            url: self.base.clone(),
            cause: anyhow::Error::from(error).root_cause().to_string(),
        };
        let response =
            if body.is_null() { request } else { request.json(&body) }.send().await.map_err(unreachable)?;
        let (status, bytes) = (response.status(), response.bytes().await.map_err(unreachable)?);
        let foreign =
            || format!("{} answered {status}, and not as this release's admin port would", self.base);
        if status.is_success() {
            return serde_json::from_slice(if bytes.is_empty() { b"null" } else { &bytes })
                .with_context(foreign);
        }
        match serde_json::from_slice::<Failure>(&bytes).ok().with_context(foreign)? {
            Failure { code: Code::Unauthorized, .. } => {
                bail!(
                    "{} refuses the token; set ANABRANCH_ADMIN_TOKEN, or name that gateway's --data",
                    self.base
                )
            }
            failure => Err(failure.into()),
        }
    }
}
