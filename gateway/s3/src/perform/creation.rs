//! CreateBucket, with the settings that it can carry.

use anabranch_catalog::{Attributes, BucketSettings, Error as CatalogError, Versioning};
use http::header::LOCATION;
use s3s::dto;
use serde::Deserialize;
use serde::de::IgnoredAny;

use super::{acl, grants, tagging};
use crate::authorise::question::Question;
use crate::authorise::request::Request;
use crate::policy::action::Action;
use crate::wire::body::payload::Payload;
use crate::wire::error::{Result, refusal};
use crate::wire::reply::Reply;
use crate::wire::{limits, xml};

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Configuration {
    location_constraint: Option<String>,
    location: Option<IgnoredAny>,
    bucket: Option<IgnoredAny>,
    tags: TagList,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase", deny_unknown_fields)]
struct TagList {
    tag: Vec<Tag>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct Tag {
    key: Option<String>,
    value: Option<String>,
}

pub async fn create(request: &Request<'_>, payload: &mut Payload) -> Result<Reply> {
    let head = request.head;
    let body =
        if request.caller.account().is_some() { request.body(payload).await? } else { Default::default() };
    let configuration: Configuration = if body.is_empty() {
        Default::default()
    } else {
        xml::parse_own("CreateBucketConfiguration", &body)?
    };
    let tags = configuration.tags.tag.into_iter().map(|Tag { key, value }| dto::Tag { key, value });
    let written = Attributes {
        tags: tagging::from_list(tags.collect(), limits::BUCKET_TAGS)?,
        ..Attributes::default()
    };
    let location = configuration.location_constraint.as_deref().filter(|location| !location.is_empty());
    let ask = |action| {
        request.account_permit(Question { written: Some(&written), location, ..Question::new(action, "") })
    };
    let permit = ask(request.action)?;

    if !s3s::path::check_bucket_name(&head.bucket) {
        let rule = "3 to 63 lower-case letters, digits, dots and hyphens, with a letter or digit at each end";
        return Err(refusal!(InvalidBucketName, "A bucket's name has {rule}, and is not an IP address."));
    }
    if configuration.bucket.or(configuration.location).is_some() {
        return Err(refusal!(
            NotImplemented,
            "Bucket and Location ask for a directory bucket, which is not implemented."
        ));
    }
    if head.header("x-amz-bucket-namespace").is_some_and(|namespace| namespace != "global") {
        return Err(refusal!(NotImplemented, "x-amz-bucket-namespace can only be global."));
    }
    let region = &request.front.region;
    if let Some(asked) = location.filter(|asked| asked != region) {
        return Err(refusal!(InvalidLocationConstraint, "This server's region is {region}, not {asked}."));
    }
    let owner = &permit.account().id;
    let object_lock = head.flag("x-amz-bucket-object-lock-enabled")?;
    let settings = BucketSettings {
        acl: grants::from_headers(head, permit.catalog(), owner, owner).await?,
        ownership: head.header("x-amz-object-ownership").map(acl::parse_ownership).transpose()?,
        object_lock,
        versioning: if object_lock { Versioning::Enabled } else { Versioning::Never },
        tags: written.tags.clone(),
        ..BucketSettings::default()
    };
    acl::check_ownership(&settings, owner)?;
    let further = [
        (settings.acl.is_some(), Action::PutBucketAcl),
        (settings.ownership.is_some(), Action::PutBucketOwnershipControls),
        (object_lock, Action::PutBucketObjectLockConfiguration),
        (object_lock, Action::PutBucketVersioning),
        (!settings.tags.is_empty(), Action::TagResource),
    ];
    for (_, action) in further.into_iter().filter(|(is_asked, _)| *is_asked) {
        ask(action)?;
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
