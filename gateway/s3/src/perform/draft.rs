//! Turns the headers of a write into a permitted description of the new object.

use std::collections::BTreeMap;

use anabranch_catalog::{
    AWS_CLASSES, Attributes, Condition, Grantee, NewObject, Ownership, ReplicationState,
};
use anabranch_config::STANDARD_TIER;
use anabranch_engine::{Key, WriteOptions};
use http::StatusCode;

use super::grants::BUCKET_OWNER_FULL_CONTROL;
use super::{encryption, grants, lock, replication, tagging};
use crate::authorise::permit::Permit;
use crate::authorise::question::Question;
use crate::authorise::request::Request;
use crate::policy::action::Action;
use crate::wire::error::{Error, Result, refusal};
use crate::wire::head::Head;
use crate::wire::{conditions, limits};

/// The headers that are stored with an object, and that `response-` parameters can override.
pub const CONTENT_HEADERS: [&str; 6] = [
    "content-type",
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "expires",
];

/// Stored with the content headers. A website sends its visitors there, and a copy does not take it over.
pub const REDIRECT_HEADER: &str = "x-amz-website-redirect-location";

pub struct Draft<'a> {
    pub permit: Permit<'a>,
    /// Still without size, ETag and checksum.
    pub new: NewObject,
    pub key: Option<Key>,
}

impl<'a> Draft<'a> {
    /// For an object whose metadata and tags come from the request.
    pub async fn of(request: &'a Request<'a>) -> Result<Self> {
        Self::with(
            request,
            Attributes { tags: tagging::from_header(request.head)?, ..metadata(request.head)? },
        )
        .await
    }

    /// `attributes` holds the content headers, metadata and tags.
    pub async fn with(request: &'a Request<'a>, mut attributes: Attributes) -> Result<Self> {
        let (head, gate) = (request.head, request.gate().await?);
        attributes.headers.remove(REDIRECT_HEADER);
        attributes.headers.extend(redirect(head)?.map(|location| (REDIRECT_HEADER.into(), location.into())));
        (attributes.retention, attributes.legal_hold) = lock::from_headers(request)?;
        let question = |action| Question { written: Some(&attributes), ..Question::new(action, &head.key) };
        let permit = gate.permit(question(request.action))?;
        let condition = conditions::of_write(head)?;
        if conditions::compares_etag(&condition) {
            gate.permit_comparison(&head.key, None).await?;
        }
        let locks = [
            (attributes.retention.is_some(), Action::PutObjectRetention),
            (attributes.legal_hold.is_some(), Action::PutObjectLegalHold),
        ];
        for (_, action) in locks.into_iter().filter(|(asked, _)| *asked) {
            lock::require_lock(&gate.permit(question(action))?)?;
        }
        if !attributes.tags.is_empty() {
            gate.permit_with_write(question(Action::PutObjectTagging))?;
        }

        let bucket_owner = &permit.bucket().owner;
        let hands_over = head.header("x-amz-acl") == Some(BUCKET_OWNER_FULL_CONTROL);
        let owner = match (permit.settings().ownership, request.caller.account()) {
            (Some(Ownership::BucketOwnerEnforced), _) | (_, None) => bucket_owner,
            (Some(Ownership::BucketOwnerPreferred), _) if hands_over => bucket_owner,
            (_, Some(writer)) => &writer.id,
        };
        let acl = grants::from_headers(head, permit.catalog(), owner, bucket_owner).await?;
        let is_shared = acl.iter().flatten().any(
            |grant| !matches!(&grant.grantee, Grantee::Account(id) if id == owner || id == bucket_owner),
        );
        if is_shared {
            gate.permit_with_write(question(Action::PutObjectAcl))?;
        } else if acl.is_some() && !hands_over {
            gate.tolerate(question(Action::PutObjectAcl))?;
        }
        // Many clients always say "private", which from the bucket's owner asks for nothing.
        let is_guest = request.caller.account().is_none_or(|writer| writer.id != *bucket_owner);
        if grants::in_headers(head) && !hands_over && (acl.is_some() || is_guest) {
            grants::check_allowed(permit.settings(), &acl)?;
        }

        let class =
            head.header("x-amz-storage-class").filter(|class| !class.is_empty()).unwrap_or(STANDARD_TIER);
        let tier = tier_of(&permit, class)?;
        let class = (class != tier).then(|| class.to_owned());
        let bucket_key = head.flag(encryption::BUCKET_KEY)?;
        let (key, encryption) = encryption::choose(request, &permit)?.unzip();
        let replication =
            replication::is_replica(request, &gate, &head.key)?.then(|| ReplicationState::Replica.into());
        let new = NewObject {
            key: head.key.clone(),
            owner: owner.clone(),
            tier: tier.to_owned(),
            attributes: Attributes { acl, encryption, bucket_key, class, replication, ..attributes },
            condition,
            cause: request.cause(&permit),
            ..NewObject::default()
        };
        Ok(Self { permit, new, key })
    }

    /// Spares the client the sending of an object that is sure to be refused.
    pub async fn foresee(&self, size: Option<u64>) -> Result<()> {
        let (settings, NewObject { key, condition, .. }) = (self.permit.settings(), &self.new);
        if *condition == Condition::default() && settings.quota_bytes.or(settings.quota_objects).is_none() {
            return Ok(());
        }
        let catalog = self.permit.catalog();
        Ok(catalog
            .foresee_object(self.permit.id(), key.clone(), size.unwrap_or(0), condition.clone())
            .await?)
    }

    pub fn options(&self, request: &Request, size: Option<u64>) -> WriteOptions {
        let (tier, key, profile) =
            (Some(self.new.tier.clone()), self.key.clone(), request.profile(&self.permit));
        WriteOptions { size, part_number: None, tier, key, profile }
    }
}

/// The content headers and user metadata of a request.
pub fn metadata(head: &Head) -> Result<Attributes> {
    let text = |name: &str| {
        let values = head.headers.get_all(name).into_iter().map(|value| str::from_utf8(value.as_bytes()));
        let values = values.collect::<Result<Vec<_>, _>>();
        values
            .map(|values| values.join(","))
            .map_err(|_| refusal!(InvalidArgument, "The header {name} is not UTF-8."))
    };
    let (mut headers, mut metadata) = (BTreeMap::new(), BTreeMap::new());
    for name in head.headers.keys().map(|name| name.as_str()) {
        if let Some(own_name) = name.strip_prefix("x-amz-meta-") {
            metadata.insert(own_name.to_owned(), text(name)?);
        } else if CONTENT_HEADERS.contains(&name) {
            let value = if name == "content-encoding" { without_framing(&text(name)?) } else { text(name)? };
            headers.extend((!value.is_empty()).then(|| (name.to_owned(), value)));
        }
    }
    if metadata.iter().map(|(name, value)| name.len() + value.len()).sum::<usize>() > limits::METADATA_BYTES {
        return Err(refusal!(
            MetadataTooLarge,
            "User metadata may have at most {} bytes.",
            limits::METADATA_BYTES
        ));
    }
    Ok(Attributes { headers, metadata, ..Attributes::default() })
}

/// A storage class is the name of a tier of nodes. One of AWS's that no node has is kept on the default tier.
pub fn tier_of<'a>(permit: &Permit, class: &'a str) -> Result<&'a str> {
    if class == STANDARD_TIER || permit.engine().has_tier(class) {
        Ok(class)
    } else if AWS_CLASSES.contains(&class) {
        Ok(STANDARD_TIER)
    } else {
        Err(refusal!(InvalidStorageClass, "No node has the tier {class:?}."))
    }
}

fn redirect(head: &Head) -> Result<Option<&str>> {
    let location = head.header(REDIRECT_HEADER).filter(|location| !location.is_empty());
    let is_fit = |it: &str| {
        it.len() <= limits::REDIRECT_BYTES
            && ["/", "http://", "https://"].iter().any(|start| it.starts_with(start))
    };
    match location.is_none_or(is_fit) {
        true => Ok(location),
        false => Err(Error::custom(
            "InvalidRedirectLocation",
            StatusCode::BAD_REQUEST,
            "A website redirect must start with /, http:// or https://, and may have 2 KB.",
        )),
    }
}

fn without_framing(codings: &str) -> String {
    codings
        .split(',')
        .filter(|coding| coding.trim() != "aws-chunked")
        .collect::<Vec<_>>()
        .join(",")
        .trim()
        .to_owned()
}
