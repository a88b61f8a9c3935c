//! Routes for webhooks, other sites, and the buckets that are replicated to them.

use anabranch_catalog::{Error as CatalogError, Remedy, TargetKind};
use anabranch_engine::{DeliveryReport, FailedVersion};
use anabranch_remote::{NewSite, NewWebhook, try_target};
use axum::Json;
use axum::extract::{Path, Query};
use axum::response::NoContent;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use crate::error::{Answer, Code, Done, Failure};
use crate::state::{Admin, Routes, State};

const MOST_FAILURES: usize = 1000;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
struct Removal {
    /// Even if a bucket has a rule for it, or events wait for it.
    force: Option<bool>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
struct FailureFilter {
    /// The `cursor` of the last one on the page before.
    after: Option<i64>,
    /// At most 1,000, which is the default.
    limit: Option<usize>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewComparison {
    /// Only count what differs.
    #[serde(default)]
    pub dry_run: bool,
    /// Also put our tags in place of other ones there, and our latest version on top of whatever is the latest there.
    #[serde(default)]
    pub overwrite: bool,
}

pub(crate) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(show_delivery))
        .routes(routes!(define_webhook, remove_webhook))
        .routes(routes!(test_webhook))
        .routes(routes!(acknowledge_drops))
        .routes(routes!(define_site, remove_site))
        .routes(routes!(test_site))
        .routes(routes!(compare_replication))
        .routes(routes!(list_replication_failures))
}

/// The webhooks, the sites and the replicated buckets, and how far each is behind.
#[utoipa::path(get, path = "/delivery", responses((status = OK, body = DeliveryReport)))]
async fn show_delivery(admin: State) -> Answer<DeliveryReport> {
    Ok(Json(admin.engine.delivery().await?))
}

/// Defines a webhook, or replaces its definition. Events that wait for it stay.
#[utoipa::path(put, path = "/webhooks/{name}", params(("name" = String, Path)), responses((status = NO_CONTENT)))]
async fn define_webhook(admin: State, Path(name): Path<String>, Json(new): Json<NewWebhook>) -> Done {
    refuse_declared(&admin, &name)?;
    new.check(&name)?;
    new.define(&admin.engine, &name).await?;
    decided(&admin, format!("Defined the webhook {name}"))
}

/// Removes a webhook, and the events that wait for it.
#[utoipa::path(delete, path = "/webhooks/{name}", params(("name" = String, Path), Removal), responses((status = NO_CONTENT)))]
async fn remove_webhook(admin: State, Path(name): Path<String>, removal: Query<Removal>) -> Done {
    remove(&admin, name, TargetKind::Webhook, &removal).await
}

/// Sends a webhook a test event, and fails unless it is taken.
#[utoipa::path(post, path = "/webhooks/{name}/test", params(("name" = String, Path)), responses((status = NO_CONTENT)))]
async fn test_webhook(admin: State, Path(name): Path<String>) -> Done {
    try_target(&admin.engine, &name, TargetKind::Webhook).await?;
    Ok(NoContent)
}

/// Starts the count of a webhook's dropped events anew, which ends the warning about them.
#[utoipa::path(post, path = "/webhooks/{name}/acknowledge", params(("name" = String, Path)), responses((status = NO_CONTENT)))]
async fn acknowledge_drops(admin: State, Path(name): Path<String>) -> Done {
    admin.engine.catalog().acknowledge_drops(name.clone()).await?;
    decided(&admin, format!("Acknowledged the events that the webhook {name} has lost"))
}

/// Defines a site, or replaces its definition. At a new address, it is asked for each version again.
#[utoipa::path(put, path = "/sites/{name}", params(("name" = String, Path)), responses((status = NO_CONTENT)))]
async fn define_site(admin: State, Path(name): Path<String>, Json(new): Json<NewSite>) -> Done {
    refuse_declared(&admin, &name)?;
    new.check(&name)?;
    new.define(&admin.engine, &name).await?;
    decided(&admin, format!("Defined the site {name}"))
}

/// Removes a site. Nothing is deleted there.
#[utoipa::path(delete, path = "/sites/{name}", params(("name" = String, Path), Removal), responses((status = NO_CONTENT)))]
async fn remove_site(admin: State, Path(name): Path<String>, removal: Query<Removal>) -> Done {
    remove(&admin, name, TargetKind::Site, &removal).await
}

/// Fails unless a site answers, and knows its key.
#[utoipa::path(post, path = "/sites/{name}/test", params(("name" = String, Path)), responses((status = NO_CONTENT)))]
async fn test_site(admin: State, Path(name): Path<String>) -> Done {
    try_target(&admin.engine, &name, TargetKind::Site).await?;
    Ok(NoContent)
}

/// Starts to hold each of a bucket's versions against its site, and to queue those that it lacks.
#[utoipa::path(post, path = "/replication/{bucket}/compare", params(("bucket" = String, Path)), responses((status = NO_CONTENT)))]
async fn compare_replication(
    admin: State,
    Path(bucket): Path<String>,
    Json(new): Json<NewComparison>,
) -> Done {
    let catalog = admin.engine.catalog();
    let id = catalog.bucket(&bucket).await?.ok_or(CatalogError::NoSuchBucket)?.id;
    let remedy = match new {
        NewComparison { dry_run: true, .. } => Remedy::Count,
        NewComparison { overwrite: true, .. } => Remedy::Overwrite,
        _ => Remedy::Add,
    };
    catalog.begin_comparison(id, remedy).await?;
    decided(&admin, format!("Asked for a comparison of bucket {bucket} with its site"))
}

/// The versions of a bucket that could not be replicated, and why. An empty page is the last.
#[utoipa::path(get, path = "/replication/{bucket}/failures", params(("bucket" = String, Path), FailureFilter), responses((status = OK, body = [FailedVersion])))]
async fn list_replication_failures(
    admin: State,
    Path(bucket): Path<String>,
    filter: Query<FailureFilter>,
) -> Answer<Vec<FailedVersion>> {
    let limit = filter.limit.unwrap_or(MOST_FAILURES).clamp(1, MOST_FAILURES);
    Ok(Json(admin.engine.failed_versions(&bucket, filter.after.unwrap_or(0), limit).await?))
}

async fn remove(admin: &Admin, name: String, kind: TargetKind, removal: &Removal) -> Done {
    refuse_declared(admin, &name)?;
    admin.engine.catalog().remove_target(name.clone(), kind, removal.force == Some(true)).await?;
    decided(admin, format!("Removed the {} {name}", kind.name()))
}

/// The next start would undo the change.
fn refuse_declared(Admin { settings, .. }: &Admin, name: &str) -> Result<(), Failure> {
    let mut declared =
        settings.webhooks.iter().map(|it| &it.name).chain(settings.sites.iter().map(|it| &it.name));
    match declared.any(|own| own == name) {
        true => Err(Code::Refused
            .because(format!("{name} is declared in the settings; change it there, and restart"))),
        false => Ok(()),
    }
}

fn decided(admin: &Admin, summary: String) -> Done {
    admin.record(summary);
    admin.engine.wake_jobs();
    Ok(NoContent)
}
