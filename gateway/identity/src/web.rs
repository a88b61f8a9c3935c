//! Calls to a provider's server.

use std::time::Duration;

use reqwest::redirect::Policy;
use reqwest::{Client, RequestBuilder, StatusCode};
use serde::de::DeserializeOwned;

const PATIENCE: Duration = Duration::from_secs(10);
const ANSWER_BYTES: usize = 1 << 20;

/// `ca` is PEM text that takes the place of the system's roots.
pub async fn client(ca: Option<String>) -> Result<Client, String> {
    let build = move || {
        let tls = anabranch_tls::client_tls_for(ca.as_deref()).map_err(|error| format!("ca: {error}"))?;
        let client = Client::builder().tls_backend_preconfigured(tls).no_proxy().redirect(Policy::none());
        client.user_agent("anabranch").timeout(PATIENCE).build().map_err(cause)
    };
    tokio::task::spawn_blocking(build).await.map_err(cause)?
}

pub async fn answer(request: RequestBuilder) -> Result<(StatusCode, Vec<u8>), String> {
    let (mut response, mut body) =
        (request.header("accept", "application/json").send().await.map_err(cause)?, Vec::new());
    while let Some(piece) = response.chunk().await.map_err(cause)? {
        body.extend(piece);
        if body.len() > ANSWER_BYTES {
            return Err("its answer is too long".into());
        }
    }
    Ok((response.status(), body))
}

pub async fn json<T: DeserializeOwned>(request: RequestBuilder) -> Result<T, String> {
    match answer(request).await? {
        (StatusCode::OK, body) => {
            serde_json::from_slice(&body).map_err(|error| format!("its answer is not as expected: {error}"))
        }
        (status, _) => Err(format!("it answers {status}")),
    }
}

fn cause(error: impl std::error::Error) -> String {
    let chain = std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
    chain.last().map(ToString::to_string).unwrap_or_default()
}
