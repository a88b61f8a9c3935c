//! A person's login: the authorisation code flow, with PKCE.

use std::sync::Arc;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};
use url::Url;
use url::form_urlencoded::{Serializer, byte_serialize};

use crate::error::Error;
use crate::provider::{Provider, Published};
use crate::token::{Identity, invalid};
use crate::web;

/// What a login must remember while the browser is at the provider. It is a secret of that browser.
#[derive(Serialize, Deserialize)]
pub struct Attempt {
    pub state: String,
    nonce: String,
    verifier: String,
    redirect_uri: String,
}

#[derive(Default, Deserialize)]
struct Grant {
    id_token: Option<String>,
    error: Option<String>,
}

impl Provider {
    /// Where to send the browser. The provider sends it back to `redirect_uri`, if that is one that it knows.
    pub async fn begin_login(&self, redirect_uri: &str) -> Result<(Url, Attempt), Error> {
        let (client_id, published) = self.for_login().await?;
        let url = published.addresses.authorization_endpoint.as_deref().and_then(|url| Url::parse(url).ok());
        let mut url = url.ok_or_else(|| self.has_no_login())?;
        let [state, nonce, verifier] =
            [(); 3].map(|()| BASE64_URL_SAFE_NO_PAD.encode(rand::random::<[u8; 32]>()));
        url.query_pairs_mut().extend_pairs([
            ("response_type", "code"),
            ("client_id", client_id),
            ("redirect_uri", redirect_uri),
            ("scope", &self.spec.scopes.join(" ")),
            ("state", &state),
            ("nonce", &nonce),
            ("code_challenge", &BASE64_URL_SAFE_NO_PAD.encode(digest(&SHA256, verifier.as_bytes()))),
            ("code_challenge_method", "S256"),
        ]);
        Ok((url, Attempt { state, nonce, verifier, redirect_uri: redirect_uri.into() }))
    }

    /// Trades the code that the browser has brought back for a token, and checks that.
    pub async fn finish_login(&self, attempt: &Attempt, code: &str) -> Result<Identity<'_>, Error> {
        let (client_id, published) = self.for_login().await?;
        let mut request = published
            .client
            .post(published.addresses.token_endpoint.as_ref().ok_or_else(|| self.has_no_login())?);
        let mut form = vec![
            ("grant_type", "authorization_code"),
            ("code", code),
            ("redirect_uri", &attempt.redirect_uri),
            ("code_verifier", &attempt.verifier),
        ];
        let methods = published.addresses.token_endpoint_auth_methods_supported.as_ref();
        let takes_header =
            methods.is_none_or(|methods| methods.iter().any(|method| method == "client_secret_basic"));
        match self.spec.client_secret.as_ref().map(|secret| secret.expose()) {
            Some(secret) if takes_header => {
                let [id, secret] =
                    [client_id, secret].map(|text| String::from_iter(byte_serialize(text.as_bytes())));
                request = request.basic_auth(id, Some(secret));
            }
            secret => form
                .extend([("client_id", client_id)].into_iter().chain(secret.map(|it| ("client_secret", it)))),
        }
        let body = Serializer::new(String::new()).extend_pairs(form).finish();
        let answer =
            web::answer(request.header("content-type", "application/x-www-form-urlencoded").body(body)).await;
        let name = &self.spec.name;
        let (status, body) = answer
            .map_err(|error| Error::Unavailable(format!("the provider {name} does not answer: {error}")))?;
        let Grant { id_token, error } = serde_json::from_slice(&body).unwrap_or_default();
        let token = id_token.filter(|_| status.is_success()).ok_or_else(|| {
            Error::Invalid(format!(
                "the provider {name} gave no token: {}",
                error.unwrap_or(status.to_string())
            ))
        })?;
        let identity = self.identify(&token, &[client_id.into()]).await?;
        let is_shared = identity.claims["aud"].as_array().is_some_and(|all| all.len() > 1);
        let is_ours = identity.claims.get("azp").map_or(!is_shared, |party| party == client_id);
        if identity.claims["nonce"] != attempt.nonce || !is_ours {
            return Err(invalid("belongs to another login"));
        }
        Ok(identity)
    }

    async fn for_login(&self) -> Result<(&str, Arc<Published>), Error> {
        let client_id = self.spec.client_id.as_deref().ok_or_else(|| self.has_no_login())?;
        match self.published() {
            Some(published) => Ok((client_id, published)),
            None => Ok((client_id, self.refresh().await?)),
        }
    }

    fn has_no_login(&self) -> Error {
        Error::Invalid(format!("the provider {} offers no login", self.spec.name))
    }
}
