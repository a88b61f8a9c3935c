//! What supervisors and Prometheus ask. None of it needs the token.

use std::time::Duration;

use axum::response::IntoResponse;
use http::header::CONTENT_TYPE;
use tokio::time::timeout;
use utoipa_axum::routes;

use crate::error::{Code, Failure};
use crate::state::{Routes, State};
use crate::{declarations, denials, samples};

const PROMETHEUS_TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";
/// Under Prometheus's default timeout, so that a hung catalog shows in a scrape and does not fail it.
const PATIENCE: Duration = Duration::from_secs(5);

pub(crate) fn routes() -> Routes {
    Routes::new().routes(routes!(live)).routes(routes!(ready)).routes(routes!(metrics))
}

/// Whether the process lives.
#[utoipa::path(get, path = "/healthz", security(()), responses((status = OK, body = str)))]
async fn live() -> &'static str {
    "ok\n"
}

/// Whether a write would succeed.
#[utoipa::path(get, path = "/readyz", security(()), responses((status = OK, body = str)))]
async fn ready(admin: State) -> Result<&'static str, Failure> {
    match timeout(PATIENCE, admin.engine.ready()).await {
        Ok(outcome) => outcome.map(|()| "ok\n").map_err(|error| Code::Unavailable.because(error)),
        Err(_) => Err(Code::Unavailable.because("the catalog does not answer")),
    }
}

/// Metrics for Prometheus.
#[utoipa::path(get, path = "/metrics", security(()), responses((status = OK, body = str)))]
async fn metrics(admin: State) -> Result<impl IntoResponse, Failure> {
    let engine = &admin.engine;
    let asked = timeout(PATIENCE, async {
        tokio::join!(declarations::status(&admin), engine.nodes(), engine.jobs_anywhere())
    })
    .await;
    let (stored, jobs) = match asked {
        Ok((Ok(status), Ok(nodes), Ok(jobs))) => (Some((status, nodes)), jobs),
        _ => (None, engine.jobs()),
    };
    let mut samples = samples::collect(stored, &jobs, &engine.profiles());
    samples.extend(denials::samples(&admin.front));
    let text = engine.metrics().render(samples).map_err(|error| Code::Internal.because(error))?;
    Ok(([(CONTENT_TYPE, PROMETHEUS_TEXT)], text))
}
