//! Routes for the import from another S3 server.

use anabranch_engine::ImportReport;
use anabranch_remote::{NewImport, Note};
use axum::Json;
use axum::extract::Query;
use axum::response::NoContent;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use crate::error::{Answer, Done};
use crate::state::{Routes, State};

const MOST_NOTES: usize = 1000;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
struct NoteFilter {
    /// The `next` of the page before.
    after: Option<u64>,
    /// At most 1,000, which is the default.
    limit: Option<usize>,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct NotePage {
    pub notes: Vec<Note>,
    /// `null` on the last page.
    pub next: Option<u64>,
}

pub(crate) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(show_import, start_import, forget_imports))
        .routes(routes!(cancel_import))
        .routes(routes!(list_import_notes))
}

/// The running or last import, or `null`.
#[utoipa::path(get, path = "/import", responses((status = OK, body = Option<ImportReport>)))]
async fn show_import(admin: State) -> Answer<Option<ImportReport>> {
    Ok(Json(admin.engine.import_report().await?))
}

/// Starts to copy buckets from another S3 server. If the same import is running, it begins again.
#[utoipa::path(post, path = "/import", responses((status = OK, body = Option<ImportReport>)))]
async fn start_import(admin: State, Json(new): Json<NewImport>) -> Answer<Option<ImportReport>> {
    anabranch_remote::start(&admin.engine, new).await?;
    show_import(admin).await
}

/// Ends the running import. What it has copied stays.
#[utoipa::path(post, path = "/import/cancel", responses((status = NO_CONTENT)))]
async fn cancel_import(admin: State) -> Done {
    anabranch_remote::cancel(&admin.engine).await?;
    Ok(NoContent)
}

/// Drops the record of what imports have copied. No object is deleted, and all then count as written here.
#[utoipa::path(delete, path = "/import", responses((status = NO_CONTENT)))]
async fn forget_imports(admin: State) -> Done {
    admin.engine.catalog().forget_imports().await?;
    admin.record("Dropped the record of what was imported".into());
    admin.engine.wake_jobs();
    Ok(NoContent)
}

/// What the running or last import could not carry over, and why.
#[utoipa::path(get, path = "/import/notes", params(NoteFilter), responses((status = OK, body = NotePage)))]
async fn list_import_notes(admin: State, filter: Query<NoteFilter>) -> Answer<NotePage> {
    let catalog = admin.engine.catalog();
    let Some(import) = catalog.last_import().await? else { return Ok(Json(NotePage::default())) };
    let limit = filter.limit.unwrap_or(MOST_NOTES).clamp(1, MOST_NOTES);
    let numbered = catalog.import_notes(import.id, filter.after.unwrap_or(0), limit).await?;
    let next = numbered.last().map(|(number, _)| *number).filter(|last| *last < import.settled.notes);
    Ok(Json(NotePage { notes: numbered.into_iter().map(|(_, note)| note).collect(), next }))
}
