//! Creating, listing and deleting buckets, and their versioning.

use anabranch_catalog::{BucketSettings, Error as CatalogError, Versioning};
use http::header::LOCATION;
use s3s::dto;

use super::{acl, grants};
use crate::s3::body::Payload;
use crate::s3::error::{Result, refusal};
use crate::s3::policy::Action;
use crate::s3::reply::{Reply, modification_time};
use crate::s3::{Request, limits, xml};

pub async fn list(request: &Request<'_>) -> Result<Reply> {
    let (head, region) = (request.head, &request.front.region);
    let permit = request.account_permit(Action::ListAllMyBuckets)?;
    let limit = head.parsed_parameter("max-buckets")?.unwrap_or(limits::PAGE_BUCKETS);
    if !(1..=limits::PAGE_BUCKETS).contains(&limit) {
        return Err(refusal!(InvalidArgument, "max-buckets must be from 1 to {}.", limits::PAGE_BUCKETS));
    }
    let (prefix, after) = (head.parameter("prefix"), head.parameter("continuation-token").unwrap_or(""));
    let in_region = head.parameter("bucket-region").is_none_or(|wanted| wanted == region);
    let mut buckets = permit.catalog().buckets(Some(permit.account().id.clone())).await?;
    buckets.retain(|bucket| {
        in_region && bucket.name.as_str() > after && bucket.name.starts_with(prefix.unwrap_or(""))
    });
    let continuation_token = (buckets.len() > limit).then(|| buckets[limit - 1].name.clone());
    let entries = buckets.into_iter().take(limit).map(|bucket| dto::Bucket {
        name: Some(bucket.name),
        creation_date: Some(modification_time(bucket.created)),
        bucket_region: Some(region.clone()),
    });
    let owner = dto::Owner {
        id: Some(permit.account().id.clone()),
        display_name: Some(permit.account().name.clone()),
    };
    Reply::xml(&dto::ListBucketsOutput {
        buckets: Some(entries.collect()),
        continuation_token,
        owner: Some(owner),
        prefix: prefix.map(str::to_owned),
    })
}

pub async fn create(request: &Request<'_>, payload: &mut Payload) -> Result<Reply> {
    let head = request.head;
    let permit = request.account_permit(Action::CreateBucket)?;
    if !s3s::path::check_bucket_name(&head.bucket) {
        let rule = "3 to 63 lower-case letters, digits, dots and hyphens, with a letter or digit at each end";
        return Err(refusal!(InvalidBucketName, "A bucket's name has {rule}, and is not an IP address."));
    }
    let body = request.body(payload).await?;
    if !body.is_empty() {
        check_configuration(&body, &request.front.region)?;
    }
    let owner = &permit.account().id;
    let object_lock = head.flag("x-amz-bucket-object-lock-enabled")?;
    let settings = BucketSettings {
        acl: grants::from_headers(head, permit.catalog(), owner, owner).await?,
        ownership: head.header("x-amz-object-ownership").map(acl::parse_ownership).transpose()?,
        object_lock,
        versioning: if object_lock { Versioning::Enabled } else { Versioning::Never },
        ..BucketSettings::default()
    };
    acl::check_ownership(&settings, owner)?;
    if settings.acl.is_some() {
        request.account_permit(Action::PutBucketAcl)?;
    }
    if object_lock {
        request.account_permit(Action::PutBucketObjectLockConfiguration)?;
    }
    let asks_nothing = settings == BucketSettings::default();
    match permit.catalog().create_bucket(head.bucket.clone(), owner.clone(), settings).await {
        // As in us-east-1, making one's own bucket again succeeds, unless that would drop a setting unheard.
        Err(CatalogError::BucketExists { owner: holder }) if holder == *owner && !asks_nothing => Err(
            refusal!(BucketAlreadyOwnedByYou, "You own this bucket already; its settings were not changed."),
        ),
        Err(error) if error != (CatalogError::BucketExists { owner: owner.clone() }) => Err(error.into()),
        _ => Ok(Reply::default().header(LOCATION, format!("/{}", head.bucket))),
    }
}

pub async fn head(request: &Request<'_>) -> Result<Reply> {
    request.permit(Action::ListBucket).await?;
    Ok(Reply::default().header("x-amz-bucket-region", &request.front.region))
}

pub async fn delete(request: &Request<'_>) -> Result<Reply> {
    let permit = request.permit(Action::DeleteBucket).await?;
    permit.catalog().delete_bucket(permit.id()).await?;
    Ok(Reply::no_content())
}

pub async fn location(request: &Request<'_>) -> Result<Reply> {
    request.permit(Action::GetBucketLocation).await?;
    let region = Some(request.front.region.clone()).filter(|region| region != "us-east-1");
    Reply::xml(&dto::GetBucketLocationOutput { location_constraint: region.map(Into::into) })
}

pub async fn get_versioning(request: &Request<'_>) -> Result<Reply> {
    let status = match request.permit(Action::GetBucketVersioning).await?.settings().versioning {
        Versioning::Never => None,
        Versioning::Enabled => Some(dto::BucketVersioningStatus::from_static("Enabled")),
        Versioning::Suspended => Some(dto::BucketVersioningStatus::from_static("Suspended")),
    };
    Reply::xml(&dto::GetBucketVersioningOutput { status, mfa_delete: None })
}

pub async fn put_versioning(request: &Request<'_>, payload: &mut Payload) -> Result<Reply> {
    let permit = request.permit(Action::PutBucketVersioning).await?;
    let document: dto::VersioningConfiguration = request.document(payload).await?;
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
        settings.versioning = versioning;
        Ok(())
    };
    permit.update(update).await?;
    Ok(Reply::default())
}

fn check_configuration(body: &[u8], region: &str) -> Result<()> {
    let document: dto::CreateBucketConfiguration = xml::parse(body)?;
    if document.bucket.is_some() || document.location.is_some() {
        return Err(refusal!(NotImplemented, "Directory buckets are not implemented."));
    }
    match document.location_constraint.as_ref().map_or("", |location| location.as_str()) {
        asked if asked.is_empty() || asked == region => Ok(()),
        asked => Err(refusal!(InvalidLocationConstraint, "This server's region is {region}, not {asked}.")),
    }
}
