//! Routes about the store as a whole: its state, its replica counts and its safeguards.

use std::time::Duration;

use anabranch_config::{Erasure, STANDARD_TIER, Secret};
use anabranch_engine::{Recovery, Status, VerifyCursor, VerifyPage};
use axum::Json;
use axum::response::NoContent;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::routes;

use crate::declarations;
use crate::error::{Answer, Code, Done};
use crate::state::{Routes, State};

/// The S3 requests that this gateway has answered since it started.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Traffic {
    pub requests: u64,
    /// The time to the head of each answer, added up.
    pub seconds: f64,
    pub received_bytes: u64,
    pub sent_bytes: u64,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Replicas {
    /// `STANDARD` by default.
    pub tier: Option<String>,
    pub count: usize,
}

#[derive(Clone, Copy, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct MinCopies {
    /// `null` for a majority of the replicas.
    pub count: Option<usize>,
}

/// What is left out stays as it is.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Coding {
    /// `auto` or `off`.
    #[schema(value_type = Option<String>)]
    pub mode: Option<Erasure>,
    /// How long a block must have gone unread before it is coded.
    pub code_after_seconds: Option<f64>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct ExportedKey {
    /// 64 hex digits.
    #[schema(value_type = String)]
    pub master_key: Secret,
}

pub(crate) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(status))
        .routes(routes!(traffic))
        .routes(routes!(set_replicas))
        .routes(routes!(set_min_copies))
        .routes(routes!(set_erasure))
        .routes(routes!(verify))
        .routes(routes!(export_master_key))
        .routes(routes!(recover_master_key))
        .routes(routes!(resume_deletes))
        .routes(routes!(release_quarantine))
        .routes(routes!(release_snapshots))
}

/// Whether the data is safe, and each problem with its remedy.
#[utoipa::path(get, path = "/status", responses((status = OK, body = Status)))]
async fn status(admin: State) -> Answer<Status> {
    Ok(Json(declarations::status(&admin).await?))
}

/// Running totals of S3 requests.
#[utoipa::path(get, path = "/traffic", responses((status = OK, body = Traffic)))]
async fn traffic(admin: State) -> Json<Traffic> {
    let anabranch_metrics::Served { requests, time, received, sent } = admin.engine.metrics().served();
    Json(Traffic { requests, seconds: time.as_secs_f64(), received_bytes: received, sent_bytes: sent })
}

/// Sets how many copies a tier keeps. Copies are made or dropped in the background.
#[utoipa::path(put, path = "/replicas", responses((status = NO_CONTENT)))]
async fn set_replicas(admin: State, Json(replicas): Json<Replicas>) -> Done {
    admin.engine.set_replicas(replicas.tier.as_deref().unwrap_or(STANDARD_TIER), replicas.count).await?;
    Ok(NoContent)
}

/// Sets the fewest copies with which a write is acknowledged while nodes are away.
#[utoipa::path(put, path = "/min-copies", responses((status = NO_CONTENT)))]
async fn set_min_copies(admin: State, Json(least): Json<MinCopies>) -> Done {
    admin.engine.set_min_copies(least.count).await?;
    Ok(NoContent)
}

/// Turns erasure coding on or off, or sets when blocks are coded. The blocks follow in the background.
#[utoipa::path(put, path = "/erasure", responses((status = NO_CONTENT)))]
async fn set_erasure(admin: State, Json(coding): Json<Coding>) -> Done {
    // The engine refuses zero, and says what it takes.
    let after =
        coding.code_after_seconds.map(|seconds| Duration::try_from_secs_f64(seconds).unwrap_or_default());
    admin.engine.set_erasure(coding.mode, after).await?;
    Ok(NoContent)
}

/// Reads every replica of the next objects. Send `{}` first, and then each answer's `next`.
#[utoipa::path(post, path = "/verify", responses((status = OK, body = VerifyPage)))]
async fn verify(admin: State, Json(cursor): Json<VerifyCursor>) -> Answer<VerifyPage> {
    Ok(Json(admin.engine.verify(cursor).await?))
}

/// Reveals the master key. From then on snapshots are encrypted with it.
#[utoipa::path(post, path = "/master-key/export", responses((status = OK, body = ExportedKey)))]
async fn export_master_key(admin: State) -> Answer<ExportedKey> {
    Ok(Json(ExportedKey { master_key: admin.engine.export_master_key().await? }))
}

/// Takes a master key that was given up, and puts the objects that it opens under the current one.
#[utoipa::path(post, path = "/master-key/recover", responses((status = OK, body = Recovery)))]
async fn recover_master_key(admin: State, Json(former): Json<ExportedKey>) -> Answer<Recovery> {
    let bytes = hex::FromHex::from_hex(former.master_key.expose().trim());
    let bytes = bytes.map_err(|_| Code::Invalid.because("a master key has 64 hex digits"))?;
    Ok(Json(admin.engine.recover_master_key(bytes).await?))
}

/// Accepts a catalog that is behind the nodes, so that deletes go on.
#[utoipa::path(post, path = "/deletes/resume", responses((status = NO_CONTENT)))]
async fn resume_deletes(admin: State) -> Done {
    admin.engine.resume_deletes().await?;
    Ok(NoContent)
}

/// Gives up, for good, the blocks that a restored or outdated catalog does not know.
#[utoipa::path(post, path = "/quarantine/release", responses((status = NO_CONTENT)))]
async fn release_quarantine(admin: State) -> Done {
    admin.engine.release_quarantine().await?;
    Ok(NoContent)
}

/// Lets deleted objects free their room although the kept snapshots still refer to them.
#[utoipa::path(post, path = "/snapshots/release", responses((status = NO_CONTENT)))]
async fn release_snapshots(admin: State) -> Done {
    admin.engine.release_snapshots().await?;
    Ok(NoContent)
}
