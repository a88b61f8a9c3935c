//! A provider, and what it has last published: its addresses and its keys.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anabranch_config::{ProviderSpec, is_private_channel};
use jsonwebtoken::DecodingKey;
use jsonwebtoken::jwk::{Jwk, PublicKeyUse};
use parking_lot::Mutex;
use reqwest::Client;
use serde::{Deserialize, Serialize};
use url::Url;
use utoipa::ToSchema;

use crate::error::Error;
use crate::{signatures, web};

/// Keys are believed for so long while their provider is away.
const TRUSTED_FOR: Duration = Duration::from_hours(24);
/// No number of tokens with unknown keys makes the gateway ask more often.
const LEAST_PAUSE: Duration = Duration::from_secs(3);

pub struct Providers(Vec<Provider>);

pub struct Provider {
    pub spec: ProviderSpec,
    state: Mutex<State>,
    /// Held during a fetch. It has the time when the last one ended.
    fetched: tokio::sync::Mutex<Option<Instant>>,
}

#[derive(Default)]
struct State {
    published: Option<Arc<Published>>,
    error: Option<String>,
}

pub(crate) struct Published {
    pub addresses: Addresses,
    /// With their ids.
    pub keys: Vec<(Option<String>, DecodingKey)>,
    pub client: Client,
    since: Instant,
}

/// A provider of tokens for programs, such as Kubernetes, has no addresses for a login.
#[derive(Deserialize)]
pub(crate) struct Addresses {
    issuer: String,
    jwks_uri: String,
    pub authorization_endpoint: Option<String>,
    pub token_endpoint: Option<String>,
    pub token_endpoint_auth_methods_supported: Option<Vec<String>>,
}

#[derive(Deserialize)]
struct KeySet {
    keys: Vec<serde_json::Value>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct ProviderReport {
    pub name: String,
    pub issuer: String,
    /// Whether the console offers it.
    pub has_login: bool,
    /// The signing keys that this gateway has of it.
    pub keys: usize,
    pub keys_age_seconds: Option<f64>,
    /// Why they could not be fetched the last time.
    pub error: Option<String>,
    pub roles: Vec<RoleReport>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct RoleReport {
    pub name: String,
    pub subjects: Vec<String>,
    pub groups: Vec<String>,
    /// `null` for the administrator's role.
    pub account: Option<String>,
    /// Whether it may do less than its account.
    pub is_limited: bool,
}

impl Providers {
    pub fn new(specs: &[ProviderSpec]) -> Self {
        signatures::install();
        let provider = |spec: &ProviderSpec| Provider {
            spec: spec.clone(),
            state: Mutex::default(),
            fetched: None.into(),
        };
        Self(specs.iter().map(provider).collect())
    }

    pub fn all(&self) -> &[Provider] {
        &self.0
    }

    pub fn named(&self, name: &str) -> Option<&Provider> {
        self.0.iter().find(|provider| provider.spec.name == name)
    }
}

impl Provider {
    pub fn report(&self) -> ProviderReport {
        let roles = self.spec.roles.iter().cloned().map(|role| RoleReport {
            name: role.name,
            subjects: role.subjects,
            groups: role.groups,
            account: role.account,
            is_limited: role.limit.is_some(),
        });
        let published = self.published();
        ProviderReport {
            name: self.spec.name.clone(),
            issuer: self.spec.issuer.clone(),
            has_login: self.spec.client_id.is_some(),
            keys: published.as_ref().map_or(0, |published| published.keys.len()),
            keys_age_seconds: published.map(|published| published.since.elapsed().as_secs_f64()),
            error: self.state.lock().error.clone(),
            roles: roles.collect(),
        }
    }

    pub(crate) fn published(&self) -> Option<Arc<Published>> {
        self.state.lock().published.clone().filter(|published| published.since.elapsed() < TRUSTED_FOR)
    }

    /// Asks the provider anew, unless that has just been done.
    pub(crate) async fn refresh(&self) -> Result<Arc<Published>, Error> {
        let mut fetched = self.fetched.lock().await;
        if fetched.is_none_or(|fetched| fetched.elapsed() >= LEAST_PAUSE) {
            // A caller that hangs up must not make room for the next.
            *fetched = Some(Instant::now());
            let outcome = self.fetch().await;
            *fetched = Some(Instant::now());
            let mut state = self.state.lock();
            match outcome {
                Ok(published) => {
                    let error = published.keys.is_empty().then(|| "it publishes no signing key".into());
                    *state = State { published: Some(Arc::new(published)), error };
                }
                Err(error) => state.error = Some(error),
            }
        }
        let is_well = self.state.lock().error.is_none();
        let away =
            || Error::Unavailable(format!("the keys of the provider {} cannot be fetched", self.spec.name));
        self.published().filter(|_| is_well).ok_or_else(away)
    }

    async fn fetch(&self) -> Result<Published, String> {
        let ProviderSpec { issuer, ca, token_file, .. } = &self.spec;
        let client = web::client(ca.clone()).await?;
        let token = match token_file {
            Some(file) => {
                Some(tokio::fs::read_to_string(file).await.map_err(|error| format!("token_file: {error}"))?)
            }
            None => None,
        };
        let get = |url: &str| {
            token.iter().fold(client.get(url), |request, token| request.bearer_auth(token.trim()))
        };
        let url = format!("{}/.well-known/openid-configuration", issuer.trim_end_matches('/'));
        let addresses: Addresses = web::json(get(&url)).await.map_err(|error| format!("{url}: {error}"))?;
        if addresses.issuer != *issuer {
            return Err(format!("it calls itself {:?}, so `issuer` must be just that", addresses.issuer));
        }
        let all = [
            Some(&addresses.jwks_uri),
            addresses.authorization_endpoint.as_ref(),
            addresses.token_endpoint.as_ref(),
        ];
        if let Some(open) =
            all.into_iter().flatten().find(|url| !Url::parse(url).is_ok_and(|url| is_private_channel(&url)))
        {
            return Err(format!("it gives the address {open:?}, which is not HTTPS"));
        }
        let set: KeySet = web::json(get(&addresses.jwks_uri))
            .await
            .map_err(|error| format!("{}: {error}", addresses.jwks_uri))?;
        // A key of a kind that we do not know must not take the others with it.
        let keys = set.keys.into_iter().filter_map(|key| serde_json::from_value::<Jwk>(key).ok());
        let signing = keys
            .filter(|key| key.common.public_key_use.as_ref().is_none_or(|it| *it == PublicKeyUse::Signature));
        let keys = signing
            .filter_map(|key| Some((key.common.key_id.clone(), DecodingKey::from_jwk(&key).ok()?)))
            .collect();
        Ok(Published { addresses, keys, client, since: Instant::now() })
    }
}
