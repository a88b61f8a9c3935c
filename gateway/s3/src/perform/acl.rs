//! The operations on ACLs and on ownership controls.

use anabranch_catalog::{BucketSettings, Grantee, Ownership};
use s3s::dto;

use super::grants;
use super::grants::Acl;
use super::owners::Owners;
use crate::authorise::permit::Permit;
use crate::authorise::request::Request;
use crate::wire::body::payload::Payload;
use crate::wire::error::{Result, refusal};
use crate::wire::reply::Reply;
use crate::wire::xml;

pub async fn get_for_bucket(request: &Request<'_>) -> Result<Reply> {
    let permit = request.permit().await?;
    show(&permit, &permit.settings().acl, &permit.bucket().owner).await
}

pub async fn put_for_bucket(request: &Request<'_>, payload: &mut Payload) -> Result<Reply> {
    let permit = request.permit().await?;
    let acl = requested(request, payload, &permit, &permit.bucket().owner).await?;
    permit
        .update(move |settings| grants::check_allowed(settings, &acl).map(|()| settings.acl.clone_from(&acl)))
        .await?;
    Ok(Reply::default())
}

pub async fn get_for_object(request: &Request<'_>) -> Result<Reply> {
    let (permit, object) = request.permit_object().await?;
    let reply = show(&permit, &object.attributes.acl, permit.owner_of(&object.owner)).await?;
    Ok(reply.version(permit.shown_version(&object)))
}

pub async fn put_for_object(request: &Request<'_>, payload: &mut Payload) -> Result<Reply> {
    let (permit, object) = request.permit_object().await?;
    let acl = requested(request, payload, &permit, permit.owner_of(&object.owner)).await?;
    grants::check_allowed(permit.settings(), &acl)?;
    permit
        .set_attributes(&object, request.cause(&permit), move |attributes| attributes.acl.clone_from(&acl))
        .await?;
    Ok(Reply::default().version(permit.shown_version(&object)))
}

pub async fn get_ownership(request: &Request<'_>) -> Result<Reply> {
    let permit = request.permit().await?;
    let set = OWNERSHIPS.into_iter().find(|(ownership, _)| Some(*ownership) == permit.settings().ownership);
    let (_, name) =
        set.ok_or_else(|| refusal!(OwnershipControlsNotFoundError, "The bucket has no ownership controls."))?;
    let rule = dto::OwnershipControlsRule { object_ownership: dto::ObjectOwnership::from_static(name) };
    Reply::xml(&dto::OwnershipControls { rules: vec![rule] })
}

pub async fn put_ownership(request: &Request<'_>, payload: &mut Payload) -> Result<Reply> {
    let permit = request.permit().await?;
    let document: dto::OwnershipControls = request.document(payload).await?;
    let [rule] = &document.rules[..] else { return Err(refusal!(MalformedXML, "Give exactly one rule.")) };
    let (ownership, owner) =
        (parse_ownership(rule.object_ownership.as_str())?, permit.bucket().owner.clone());
    let update = move |settings: &mut BucketSettings| {
        settings.ownership = Some(ownership);
        check_ownership(settings, &owner)
    };
    permit.update(update).await?;
    Ok(Reply::default())
}

pub async fn delete_ownership(request: &Request<'_>) -> Result<Reply> {
    request.permit().await?.set(|settings| settings.ownership = None).await?;
    Ok(Reply::no_content())
}

pub fn parse_ownership(text: &str) -> Result<Ownership> {
    let known = OWNERSHIPS.into_iter().find_map(|(ownership, name)| (name == text).then_some(ownership));
    known.ok_or_else(|| refusal!(InvalidArgument, "{text:?} is not a kind of object ownership."))
}

/// ACLs cannot be turned off while the bucket's own still lets others in.
pub fn check_ownership(settings: &BucketSettings, owner: &str) -> Result<()> {
    let is_shared =
        settings.acl.iter().flatten().any(|grant| grant.grantee != Grantee::Account(owner.into()));
    if is_shared && settings.ownership == Some(Ownership::BucketOwnerEnforced) {
        return Err(refusal!(
            InvalidBucketAclWithObjectOwnership,
            "BucketOwnerEnforced needs a private bucket ACL."
        ));
    }
    Ok(())
}

const OWNERSHIPS: [(Ownership, &str); 3] = [
    (Ownership::ObjectWriter, "ObjectWriter"),
    (Ownership::BucketOwnerPreferred, "BucketOwnerPreferred"),
    (Ownership::BucketOwnerEnforced, "BucketOwnerEnforced"),
];

/// Shows only the grants that have an effect.
async fn show(permit: &Permit<'_>, acl: &Acl, owner: &str) -> Result<Reply> {
    let settings = permit.settings();
    let mut acl = acl.clone().filter(|_| settings.ownership != Some(Ownership::BucketOwnerEnforced));
    if let Some(grants) =
        acl.as_mut().filter(|_| settings.public_access.is_some_and(|block| block.ignore_public_acls))
    {
        grants.retain(|grant| matches!(grant.grantee, Grantee::Account(_)));
    }
    Reply::xml(&grants::to_document(&acl, &Owners::load(permit.catalog()).await?, owner))
}

async fn requested(
    request: &Request<'_>,
    payload: &mut Payload,
    permit: &Permit<'_>,
    owner: &str,
) -> Result<Acl> {
    let body = request.body(payload).await?;
    match (grants::in_headers(request.head), body.is_empty()) {
        (true, true) => {
            grants::from_headers(request.head, permit.catalog(), owner, &permit.bucket().owner).await
        }
        (false, false) => {
            let document =
                xml::parse(&body).map_err(|_| refusal!(MalformedACLError, "The XML is not an ACL."))?;
            grants::from_document(document, &Owners::load(permit.catalog()).await?, owner)
        }
        (true, false) => {
            Err(refusal!(UnexpectedContent, "Give the ACL in headers or in the body, not in both."))
        }
        (false, true) => Err(refusal!(MissingSecurityHeader, "Give an ACL, in headers or in the body.")),
    }
}
