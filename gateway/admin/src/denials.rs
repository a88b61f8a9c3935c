//! The route and the metric for requests that the S3 port has denied.

use anabranch_metrics::{Kind, Sample};
use anabranch_s3::Front;
use axum::Json;
use axum::extract::Query;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use crate::state::{Routes, State};

/// The latest of the denied requests that had the same client, key, operation, bucket and cause.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct DenialReport {
    pub time_ms: i64,
    /// How many requests it stands for.
    pub count: u64,
    pub request_id: String,
    pub operation: String,
    pub bucket: Option<String>,
    /// The object's key.
    pub key: Option<String>,
    pub account: Option<String>,
    /// `null` if the request was not signed, or not with a key that exists.
    pub access_key: Option<String>,
    pub client: String,
    /// `unknown_key`, `revoked_key`, `expired_key`, `signature`, `time`, `key_policy`, `bucket_policy`, `no_grant`,
    /// `object_lock`, `quota` or `other`.
    pub cause: String,
    /// For people.
    pub reason: String,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct DenialFilter {
    access_key: Option<String>,
    bucket: Option<String>,
    limit: Option<usize>,
}

pub(crate) fn routes() -> Routes {
    Routes::new().routes(routes!(list_denials))
}

/// The latest requests that this gateway has denied, and why. Newest first.
#[utoipa::path(get, path = "/denials", params(DenialFilter), responses((status = OK, body = [DenialReport])))]
async fn list_denials(admin: State, Query(filter): Query<DenialFilter>) -> Json<Vec<DenialReport>> {
    let fits = |wanted: &Option<String>, found: &Option<String>| wanted.is_none() || wanted == found;
    let mut denials = admin.front.denials();
    denials.retain(|own| fits(&filter.access_key, &own.access_key) && fits(&filter.bucket, &own.bucket));
    let reports = denials.into_iter().take(filter.limit.unwrap_or(usize::MAX)).map(|denied| DenialReport {
        time_ms: denied.time.0,
        count: denied.count,
        request_id: denied.request_id,
        operation: denied.operation.into(),
        bucket: denied.bucket,
        key: denied.key,
        account: denied.account,
        access_key: denied.access_key,
        client: denied.client.to_string(),
        cause: denied.cause.name().into(),
        reason: denied.reason,
    });
    Json(reports.collect())
}

pub(crate) fn samples(front: &Front) -> impl Iterator<Item = Sample> {
    front.denial_counts().into_iter().map(|(cause, count)| Sample {
        name: "s3_denials",
        help: "S3 requests denied",
        kind: Kind::Counter,
        labels: vec![("cause", cause.name().into())],
        value: count as f64,
    })
}
