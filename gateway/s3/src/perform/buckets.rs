//! Listing and deleting buckets, and their versioning.

use anabranch_catalog::{BucketSettings, Versioning};
use s3s::dto;

use crate::authorise::request::Request;
use crate::wire::body::payload::Payload;
use crate::wire::error::{Result, refusal};
use crate::wire::limits;
use crate::wire::reply::{Reply, modification_time};

/// By this an import or a replication knows that the other server is the cluster that it runs on.
pub const CLUSTER_HEADER: &str = "x-anabranch-cluster";

pub async fn list(request: &Request<'_>) -> Result<Reply> {
    let (head, region) = (request.head, &request.front.region);
    let is_browser = head.header("accept").is_some_and(|kinds| kinds.contains("text/html"));
    if is_browser && request.caller.account().is_none() {
        let port = request.front.console_port;
        return Err(refusal!(AccessDenied, "This port is for S3 clients. The console is on port {port}."));
    }
    let (account, mut buckets) = request.visible_buckets().await?;
    let limit = head.parsed_parameter("max-buckets")?.unwrap_or(limits::PAGE_BUCKETS);
    if !(1..=limits::PAGE_BUCKETS).contains(&limit) {
        return Err(refusal!(InvalidArgument, "max-buckets must be from 1 to {}.", limits::PAGE_BUCKETS));
    }
    let (prefix, after) = (head.parameter("prefix"), head.parameter("continuation-token").unwrap_or(""));
    let in_region = head.parameter("bucket-region").is_none_or(|wanted| wanted == region);
    buckets.retain(|bucket| {
        in_region && bucket.name.as_str() > after && bucket.name.starts_with(prefix.unwrap_or(""))
    });
    let continuation_token = (buckets.len() > limit).then(|| buckets[limit - 1].name.clone());
    let entries = buckets.into_iter().take(limit).map(|bucket| dto::Bucket {
        name: Some(bucket.name),
        creation_date: Some(modification_time(bucket.created)),
        bucket_region: Some(region.clone()),
    });
    let owner = dto::Owner { id: Some(account.id.clone()), display_name: Some(account.name.clone()) };
    Reply::xml(&dto::ListBucketsOutput {
        buckets: Some(entries.collect()),
        continuation_token,
        owner: Some(owner),
        prefix: prefix.map(str::to_owned),
    })
}

pub async fn head(request: &Request<'_>) -> Result<Reply> {
    let mark = request.permit().await?.engine().cluster_mark();
    Ok(Reply::default().header("x-amz-bucket-region", &request.front.region).header(CLUSTER_HEADER, mark))
}

pub async fn delete(request: &Request<'_>) -> Result<Reply> {
    let permit = request.permit().await?;
    permit.catalog().delete_bucket(permit.id()).await?;
    Ok(Reply::no_content())
}

pub async fn location(request: &Request<'_>) -> Result<Reply> {
    request.permit().await?;
    let region = Some(request.front.region.clone()).filter(|region| region != "us-east-1");
    Reply::xml(&dto::GetBucketLocationOutput { location_constraint: region.map(Into::into) })
}

pub async fn get_versioning(request: &Request<'_>) -> Result<Reply> {
    let permit = request.permit().await?;
    let mfa_delete =
        permit.settings().mfa_delete_disabled.then(|| dto::MFADeleteStatus::from_static("Disabled"));
    let status = match permit.settings().versioning {
        Versioning::Never => None,
        Versioning::Enabled => Some(dto::BucketVersioningStatus::from_static("Enabled")),
        Versioning::Suspended => Some(dto::BucketVersioningStatus::from_static("Suspended")),
    };
    Ok(Reply::xml(&dto::GetBucketVersioningOutput { status, mfa_delete })?
        .header(CLUSTER_HEADER, permit.engine().cluster_mark()))
}

pub async fn put_versioning(request: &Request<'_>, payload: &mut Payload) -> Result<Reply> {
    let permit = request.permit().await?;
    let document: dto::VersioningConfiguration = request.document(payload).await?;
    let names_mfa = document.mfa_delete.is_some();
    if document.mfa_delete.is_some_and(|state| state.as_str() != "Disabled") {
        return Err(refusal!(NotImplemented, "MFA delete is not implemented."));
    }
    let versioning = match document.status.as_ref().map(|status| status.as_str()) {
        Some("Enabled") => Versioning::Enabled,
        Some("Suspended") => Versioning::Suspended,
        _ => return Err(refusal!(MalformedXML, "Status must be Enabled or Suspended.")),
    };
    let update = move |settings: &mut BucketSettings| {
        if settings.object_lock && versioning != Versioning::Enabled {
            return Err(refusal!(InvalidBucketState, "Versioning cannot be suspended under Object Lock."));
        }
        if settings.replication.is_some() && versioning != Versioning::Enabled {
            return Err(refusal!(
                InvalidBucketState,
                "Versioning cannot be suspended while the bucket is replicated."
            ));
        }
        settings.versioning = versioning;
        settings.mfa_delete_disabled |= names_mfa;
        Ok(())
    };
    permit.update(update).await?;
    Ok(Reply::default())
}
