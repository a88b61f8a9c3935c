//! Routes about what the store does by itself: jobs, decisions and service levels.

use anabranch_engine::{Decision, JobReport, ProfileReport};
use axum::Json;
use axum::extract::{Path, Query};
use axum::response::NoContent;
use serde::Deserialize;
use utoipa::IntoParams;
use utoipa_axum::routes;

use crate::error::{Answer, Done};
use crate::state::{Routes, State};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
struct DecisionFilter {
    /// Only those of this job or controller, or of `operator`.
    by: Option<String>,
    /// 100 by default.
    limit: Option<usize>,
}

pub(crate) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(list_jobs))
        .routes(routes!(pause_job))
        .routes(routes!(resume_job))
        .routes(routes!(run_job))
        .routes(routes!(list_decisions))
        .routes(routes!(list_profiles))
}

/// The background jobs and the controllers.
#[utoipa::path(get, path = "/jobs", responses((status = OK, body = [JobReport])))]
async fn list_jobs(admin: State) -> Json<Vec<JobReport>> {
    // What this gateway knows is still worth showing while the catalog is away.
    Json(admin.engine.jobs_anywhere().await.unwrap_or_else(|_| admin.engine.jobs()))
}

/// Pauses a job or controller, on every gateway and across restarts.
#[utoipa::path(post, path = "/jobs/{name}/pause", params(("name" = String, Path)), responses((status = NO_CONTENT)))]
async fn pause_job(admin: State, name: Path<String>) -> Done {
    admin.engine.set_paused(&name, true).await?;
    Ok(NoContent)
}

/// Resumes a job or controller.
#[utoipa::path(post, path = "/jobs/{name}/resume", params(("name" = String, Path)), responses((status = NO_CONTENT)))]
async fn resume_job(admin: State, name: Path<String>) -> Done {
    admin.engine.set_paused(&name, false).await?;
    Ok(NoContent)
}

/// Runs a job now, ahead of its schedule.
#[utoipa::path(post, path = "/jobs/{name}/run", params(("name" = String, Path)), responses((status = NO_CONTENT)))]
async fn run_job(admin: State, name: Path<String>) -> Done {
    admin.engine.run_now(&name).await?;
    admin.record(format!("Started {}", *name));
    Ok(NoContent)
}

/// What was decided and why, newest first.
#[utoipa::path(get, path = "/decisions", params(DecisionFilter), responses((status = OK, body = [Decision])))]
async fn list_decisions(admin: State, filter: Query<DecisionFilter>) -> Answer<Vec<Decision>> {
    let mut decisions = admin.engine.decisions().await?;
    decisions.retain(|decision| filter.by.as_ref().is_none_or(|by| *by == decision.by));
    decisions.truncate(filter.limit.unwrap_or(100));
    Ok(Json(decisions))
}

/// Each SLA profile's objectives, and how often this gateway has missed them.
#[utoipa::path(get, path = "/profiles", responses((status = OK, body = [ProfileReport])))]
async fn list_profiles(admin: State) -> Json<Vec<ProfileReport>> {
    Json(admin.engine.profiles())
}
