//! Posts events to a webhook.

use std::time::Duration;

use anabranch_catalog::{Entry, Notice, Target};
use anabranch_config::Secret;
use anabranch_engine::{Engine, Error, Result};
use base64::prelude::{BASE64_STANDARD, Engine as _};
use http::header::{AUTHORIZATION, CONTENT_TYPE, USER_AGENT};
use http::{Request, Uri};
use http_body_util::{BodyExt, Limited};
use ring::hmac;
use tokio::time::timeout;

use super::pump::{Courier, Setback};
use super::record;
use super::shift::unseal;
use crate::client::failure::Failure;
use crate::client::pool::{Pool, body_of, pool};

const PATIENCE: Duration = Duration::from_secs(15);
/// An answer is read only so that its connection can be used again.
const ANSWER_BYTES: usize = 64 << 10;
const ANSWER_PATIENCE: Duration = Duration::from_secs(1);

pub struct Webhook {
    engine: Engine,
    pool: Pool,
    url: Uri,
    token: Option<Secret>,
    key: Option<hmac::Key>,
    region: String,
    cluster: String,
}

impl Webhook {
    pub async fn new(engine: &Engine, target: &Target, region: &str) -> Result<Self> {
        let key = unseal(engine, &target.sealed_secret)?.as_ref().map(signing_key).transpose();
        Ok(Self {
            engine: engine.clone(),
            pool: pool(target.ca.clone()).await?,
            url: target
                .url
                .parse()
                .map_err(|error| Error::Refused(format!("its url is not one: {error}")))?,
            token: unseal(engine, &target.sealed_token)?,
            key: key.map_err(|rule| Error::Refused(rule.into()))?,
            region: region.into(),
            cluster: engine.cluster_mark(),
        })
    }

    pub async fn test(&self) -> Result<(), Setback> {
        let now = self.engine.now();
        let id = format!("test-{}", now.0);
        self.post(&id, record::test(now, &id, &self.cluster)).await
    }

    async fn post(&self, id: &str, body: Vec<u8>) -> Result<(), Setback> {
        let mut request = Request::post(self.url.clone())
            .header(CONTENT_TYPE, "application/json")
            .header(USER_AGENT, "anabranch")
            .header("webhook-id", id);
        if let Some(token) = &self.token {
            request = request.header(AUTHORIZATION, format!("Bearer {}", token.expose()));
        }
        if let Some(key) = &self.key {
            let time = self.engine.now().0 / 1000;
            let signature = hmac::sign(key, &[format!("{id}.{time}.").as_bytes(), &body].concat());
            let signature = format!("v1,{}", BASE64_STANDARD.encode(signature));
            request = request.header("webhook-timestamp", time).header("webhook-signature", signature);
        }
        let request = request.body(body_of(body.into())).map_err(|error| Setback::All(error.to_string()))?;
        let response = timeout(PATIENCE, self.pool.request(request)).await.map_err(|_| Failure::silence());
        let response = response.and_then(|response| response.map_err(Failure::unreachable));
        let (head, answer) = response.map_err(|failure| Setback::All(failure.to_string()))?.into_parts();
        _ = timeout(ANSWER_PATIENCE, Limited::new(answer, ANSWER_BYTES).collect()).await;
        match head.status.as_u16() {
            200..300 => Ok(()),
            300..400 => Err(Setback::All(format!("it answers {}, and no redirect is followed", head.status))),
            // A receiver may not be able to digest this one event.
            400 | 409 | 413 | 422 | 500 => Err(Setback::Key(format!("it answers {}", head.status))),
            _ => Err(Setback::All(format!("it answers {}", head.status))),
        }
    }
}

impl Courier for Webhook {
    type What = Notice;
    const CARRIES_EVENTS: bool = true;

    fn bucket_of(notice: &Notice) -> &str {
        &notice.bucket
    }

    async fn deliver(&self, entry: &Entry<Notice>, _: u32) -> Result<(), Setback> {
        let body = record::event(entry, &self.region, &self.cluster)
            .map_err(|error| Setback::Key(error.to_string()))?;
        self.post(&format!("{:x}-{:x}", entry.queued.0, entry.id), body).await
    }
}

/// As the Standard Webhooks specification has it. A secret without its prefix counts as it is.
pub fn signing_key(secret: &Secret) -> Result<hmac::Key, &'static str> {
    let bytes = match secret.expose().strip_prefix("whsec_") {
        Some(encoded) => BASE64_STANDARD.decode(encoded).map_err(|_| "what follows whsec_ must be Base64")?,
        None => secret.expose().into(),
    };
    if bytes.len() < 16 {
        Err("it must have at least 16 bytes")
    } else {
        Ok(hmac::Key::new(hmac::HMAC_SHA256, &bytes))
    }
}
