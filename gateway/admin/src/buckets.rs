//! Routes for what S3 has no words for: every account's buckets, their quotas and their profiles.

use std::collections::HashMap;
use std::convert::Infallible;

use anabranch_catalog::{Bucket, BucketSettings, Error};
use axum::Json;
use axum::extract::Path;
use axum::response::NoContent;
use serde::{Deserialize, Deserializer, Serialize};
use utoipa::ToSchema;
use utoipa_axum::routes;

use crate::error::{Answer, Done};
use crate::exposure::Exposure;
use crate::state::{Routes, State};

#[derive(Serialize, Deserialize, ToSchema)]
pub struct BucketReport {
    pub name: String,
    /// The name of its account.
    pub owner: String,
    pub created_ms: i64,
    pub objects: u64,
    /// Of all versions and open uploads.
    pub bytes: u64,
    pub quota_bytes: Option<u64>,
    pub quota_objects: Option<u64>,
    pub sla: Option<String>,
    /// Whether its policy or its ACL lets everyone in, and no public access block prevents that.
    #[serde(default)]
    pub public: bool,
}

/// A field that is left out stays as it is; `null` clears it.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct BucketChange {
    #[serde(deserialize_with = "given", skip_serializing_if = "Option::is_none")]
    pub quota_bytes: Option<Option<u64>>,
    #[serde(deserialize_with = "given", skip_serializing_if = "Option::is_none")]
    pub quota_objects: Option<Option<u64>>,
    #[serde(deserialize_with = "given", skip_serializing_if = "Option::is_none")]
    pub sla: Option<Option<String>>,
}

pub(crate) fn routes() -> Routes {
    Routes::new().routes(routes!(list_buckets)).routes(routes!(change_bucket))
}

/// The buckets of all accounts, with what they hold.
#[utoipa::path(get, path = "/buckets", responses((status = OK, body = [BucketReport])))]
async fn list_buckets(admin: State) -> Answer<Vec<BucketReport>> {
    let catalog = admin.engine.catalog();
    let (buckets, usage, accounts) =
        tokio::try_join!(catalog.buckets(None), catalog.bucket_usage(), catalog.accounts())?;
    let names: HashMap<_, _> = accounts.into_iter().map(|account| (account.id, account.name)).collect();
    let reports = buckets.into_iter().map(|bucket| {
        let usage = usage.get(&bucket.id).copied().unwrap_or_default();
        BucketReport {
            public: is_public(&bucket),
            name: bucket.name,
            owner: names.get(&bucket.owner).cloned().unwrap_or(bucket.owner),
            created_ms: bucket.created.0,
            objects: usage.items,
            bytes: usage.bytes,
            quota_bytes: bucket.settings.quota_bytes,
            quota_objects: bucket.settings.quota_objects,
            sla: bucket.settings.sla,
        }
    });
    Ok(Json(reports.collect()))
}

/// Sets a bucket's quotas or its SLA profile.
#[utoipa::path(patch, path = "/buckets/{name}", params(("name" = String, Path)), responses((status = NO_CONTENT)))]
async fn change_bucket(admin: State, name: Path<String>, Json(change): Json<BucketChange>) -> Done {
    admin.engine.check_profile(change.sla.clone().flatten().as_deref())?;
    let bucket = admin.engine.catalog().bucket(&name).await?.ok_or(Error::NoSuchBucket)?;
    let update = move |settings: &mut BucketSettings| {
        settings.quota_bytes = change.quota_bytes.unwrap_or(settings.quota_bytes);
        settings.quota_objects = change.quota_objects.unwrap_or(settings.quota_objects);
        settings.sla = change.sla.clone().unwrap_or(settings.sla.take());
        Ok::<_, Infallible>(())
    };
    let Ok(()) = admin.engine.catalog().update_bucket(bucket.id, update).await?;
    admin.record(format!("Changed the limits of bucket {}", *name));
    Ok(NoContent)
}

fn is_public(Bucket { name, settings, .. }: &Bucket) -> bool {
    let Exposure { by_acl, by_policy, .. } = Exposure::of(name, settings);
    by_acl || by_policy
}

/// Tells a `null` from a field that is absent.
fn given<'de, T: Deserialize<'de>, D: Deserializer<'de>>(input: D) -> Result<Option<T>, D::Error> {
    T::deserialize(input).map(Some)
}
