//! Reads an ACL from a canned name, grant headers or XML, and writes one as XML.

use anabranch_catalog::{BucketSettings, Catalog, Grant, Grantee, Ownership, Permission};
use s3s::dto;

use super::owners::Owners;
use crate::wire::error::{Result, refusal};
use crate::wire::head::Head;
use crate::wire::limits;

/// `None` is the private ACL, which gives the owner full control and is not worth storing.
pub type Acl = Option<Vec<Grant>>;

pub const BUCKET_OWNER_FULL_CONTROL: &str = "bucket-owner-full-control";

pub fn in_headers(head: &Head) -> bool {
    head.headers.contains_key("x-amz-acl") || has_grant_headers(head)
}

/// The ACL that the headers give to something of `owner`, in a bucket of `bucket_owner`.
pub async fn from_headers(head: &Head, catalog: &Catalog, owner: &str, bucket_owner: &str) -> Result<Acl> {
    let canned = head.header("x-amz-acl");
    if !has_grant_headers(head) {
        return canned.map_or(Ok(None), |name| from_canned(name, owner, bucket_owner));
    } else if canned.is_some() {
        return Err(refusal!(InvalidRequest, "Give either a canned ACL or grant headers, not both."));
    }
    let owners = Owners::load(catalog).await?;
    let mut grants = Vec::new();
    for (permission, _, header) in PERMISSIONS {
        for entry in head.header(header).into_iter().flat_map(|list| list.split(',')) {
            let (kind, name) = entry.split_once('=').unwrap_or((entry, ""));
            let name = name.trim().trim_matches('"');
            let grantee = match kind.trim().to_ascii_lowercase().as_str() {
                "id" => Grantee::Account(owners.known_id(name)?),
                "emailaddress" => Grantee::Account(owners.id_of_email(name)?),
                "uri" => group(name)?,
                _ => return Err(refusal!(InvalidArgument, "{header} takes id=, emailAddress= or uri=.")),
            };
            grants.push(Grant { grantee, permission });
        }
    }
    checked(grants, owner)
}

pub fn from_document(document: dto::AccessControlPolicy, owners: &Owners, owner: &str) -> Result<Acl> {
    if document.owner.and_then(|named| named.id).is_some_and(|named| named != owner) {
        return Err(refusal!(AccessDenied, "An ACL cannot change the owner."));
    }
    let malformed = || refusal!(MalformedACLError, "Each grant needs a grantee and a known permission.");
    let grants = document.grants.into_iter().flatten().map(|grant| {
        let named = grant.permission.ok_or_else(malformed)?;
        let (permission, ..) =
            PERMISSIONS.into_iter().find(|(_, name, _)| *name == named.as_str()).ok_or_else(malformed)?;
        let grantee = grant.grantee.ok_or_else(malformed)?;
        let grantee = match (grantee.type_.as_str(), grantee.id, grantee.email_address, grantee.uri) {
            (dto::Type::CANONICAL_USER, Some(id), ..) => Grantee::Account(owners.known_id(&id)?),
            (dto::Type::AMAZON_CUSTOMER_BY_EMAIL, _, Some(email), _) => {
                Grantee::Account(owners.id_of_email(&email)?)
            }
            (dto::Type::GROUP, .., Some(uri)) => group(&uri)?,
            _ => return Err(malformed()),
        };
        Ok(Grant { grantee, permission })
    });
    checked(grants.collect::<Result<_>>()?, owner)
}

pub fn to_document(acl: &Acl, owners: &Owners, owner: &str) -> dto::GetBucketAclOutput {
    let mut grants = acl.clone().unwrap_or_else(|| vec![full_control(owner)]);
    // What is public comes first, where a reader sees it.
    grants.sort_by_key(|grant| matches!(grant.grantee, Grantee::Account(_)));
    let grants = grants.into_iter().map(|grant| {
        let (kind, account, uri) = match grant.grantee {
            Grantee::Account(id) => (dto::Type::CANONICAL_USER, owners.owner(&id), None),
            Grantee::AllUsers => (dto::Type::GROUP, dto::Owner::default(), Some(ALL_USERS.into())),
            Grantee::AuthenticatedUsers => {
                (dto::Type::GROUP, dto::Owner::default(), Some(AUTHENTICATED_USERS.into()))
            }
        };
        let dto::Owner { id, display_name } = account;
        let named = PERMISSIONS.into_iter().find(|(permission, ..)| *permission == grant.permission);
        dto::Grant {
            grantee: Some(dto::Grantee {
                type_: dto::Type::from_static(kind),
                id,
                display_name,
                uri,
                email_address: None,
            }),
            permission: named.map(|(_, name, _)| dto::Permission::from_static(name)),
        }
    });
    dto::GetBucketAclOutput { grants: Some(grants.collect()), owner: Some(owners.owner(owner)) }
}

pub fn is_public(acl: &Acl) -> bool {
    acl.iter().flatten().any(|grant| !matches!(grant.grantee, Grantee::Account(_)))
}

/// Whether a bucket's ownership controls and public access block let this ACL be set.
pub fn check_allowed(settings: &BucketSettings, acl: &Acl) -> Result<()> {
    if settings.ownership == Some(Ownership::BucketOwnerEnforced) {
        return Err(refusal!(AccessControlListNotSupported, "The bucket does not allow ACLs."));
    }
    if is_public(acl) && settings.public_access.is_some_and(|block| block.block_public_acls) {
        return Err(refusal!(AccessDenied, "The bucket blocks public ACLs."));
    }
    Ok(())
}

const ALL_USERS: &str = "http://acs.amazonaws.com/groups/global/AllUsers";
const AUTHENTICATED_USERS: &str = "http://acs.amazonaws.com/groups/global/AuthenticatedUsers";

const PERMISSIONS: [(Permission, &str, &str); 5] = [
    (Permission::Read, "READ", "x-amz-grant-read"),
    (Permission::Write, "WRITE", "x-amz-grant-write"),
    (Permission::ReadAcp, "READ_ACP", "x-amz-grant-read-acp"),
    (Permission::WriteAcp, "WRITE_ACP", "x-amz-grant-write-acp"),
    (Permission::FullControl, "FULL_CONTROL", "x-amz-grant-full-control"),
];

fn has_grant_headers(head: &Head) -> bool {
    head.headers.keys().any(|name| name.as_str().starts_with("x-amz-grant-"))
}

fn from_canned(name: &str, owner: &str, bucket_owner: &str) -> Result<Acl> {
    let (grantee, permissions): (_, &[_]) = match name {
        "private" => return Ok(None),
        "bucket-owner-read" | BUCKET_OWNER_FULL_CONTROL if owner == bucket_owner => return Ok(None),
        "bucket-owner-read" => (Grantee::Account(bucket_owner.into()), &[Permission::Read]),
        BUCKET_OWNER_FULL_CONTROL => (Grantee::Account(bucket_owner.into()), &[Permission::FullControl]),
        "public-read" => (Grantee::AllUsers, &[Permission::Read]),
        "public-read-write" => (Grantee::AllUsers, &[Permission::Read, Permission::Write]),
        "authenticated-read" => (Grantee::AuthenticatedUsers, &[Permission::Read]),
        "aws-exec-read" | "log-delivery-write" => {
            return Err(refusal!(NotImplemented, "The ACL {name} names a service of AWS."));
        }
        _ => return Err(refusal!(InvalidArgument, "{name:?} is not a canned ACL.")),
    };
    let others = permissions.iter().map(|&permission| Grant { grantee: grantee.clone(), permission });
    Ok(Some(others.chain([full_control(owner)]).collect()))
}

fn group(uri: &str) -> Result<Grantee> {
    match uri {
        ALL_USERS => Ok(Grantee::AllUsers),
        AUTHENTICATED_USERS => Ok(Grantee::AuthenticatedUsers),
        _ => Err(refusal!(InvalidArgument, "The group {uri:?} does not exist here.")),
    }
}

fn checked(grants: Vec<Grant>, owner: &str) -> Result<Acl> {
    if grants.len() > limits::ACL_GRANTS {
        return Err(refusal!(MalformedACLError, "An ACL may have at most {} grants.", limits::ACL_GRANTS));
    }
    Ok(Some(grants).filter(|grants| *grants != [full_control(owner)]))
}

fn full_control(owner: &str) -> Grant {
    Grant { grantee: Grantee::Account(owner.to_owned()), permission: Permission::FullControl }
}
