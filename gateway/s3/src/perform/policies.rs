//! The operations on bucket policies and the public access block.

use anabranch_catalog::{BucketSettings, PublicAccessBlock};
use http::StatusCode;
use s3s::dto;

use super::grants;
use crate::Policy;
use crate::authorise::request::Request;
use crate::wire::body::payload::Payload;
use crate::wire::error::{Error, Result, refusal};
use crate::wire::reply::Reply;

pub async fn get(request: &Request<'_>) -> Result<Reply> {
    let text = request.permit().await?.settings().policy.clone();
    let text = text.ok_or_else(|| refusal!(NoSuchBucketPolicy, "The bucket has no policy."))?;
    Ok(Reply::document("application/json", text.into_bytes()))
}

pub async fn put(request: &Request<'_>, payload: &mut Payload) -> Result<Reply> {
    let permit = request.permit().await?;
    let text = decode(&request.body(payload).await?)
        .ok_or_else(|| refusal!(MalformedPolicy, "The policy is not UTF-8."))?;
    let policy = Policy::for_bucket(&text, &request.head.bucket)
        .map_err(|error| refusal!(MalformedPolicy, "{error}"))?;
    let is_public = policy.is_public();
    let update = move |settings: &mut BucketSettings| {
        if is_public && settings.public_access.is_some_and(|block| block.block_public_policy) {
            return Err(refusal!(AccessDenied, "The bucket blocks public policies."));
        }
        settings.policy = Some(text.clone());
        settings.former_accounts.clear();
        Ok(())
    };
    permit.update(update).await?;
    Ok(Reply::no_content())
}

pub async fn delete(request: &Request<'_>) -> Result<Reply> {
    request.permit().await?.set(|settings| settings.policy = None).await?;
    Ok(Reply::no_content())
}

pub async fn status(request: &Request<'_>) -> Result<Reply> {
    let permit = request.permit().await?;
    let BucketSettings { policy, acl, .. } = permit.settings();
    let policy = policy.as_ref().map(|text| Policy::for_bucket(text, &request.head.bucket));
    let by_policy = policy.transpose().map_err(Error::internal)?.is_some_and(|policy| policy.is_public());
    Reply::xml(&dto::PolicyStatus { is_public: Some(by_policy || grants::is_public(acl)) })
}

pub async fn get_block(request: &Request<'_>) -> Result<Reply> {
    let Some(block) = request.permit().await?.settings().public_access else {
        let message = "The bucket has no public access block.";
        return Err(Error::custom("NoSuchPublicAccessBlockConfiguration", StatusCode::NOT_FOUND, message));
    };
    Reply::xml(&dto::PublicAccessBlockConfiguration {
        block_public_acls: Some(block.block_public_acls),
        ignore_public_acls: Some(block.ignore_public_acls),
        block_public_policy: Some(block.block_public_policy),
        restrict_public_buckets: Some(block.restrict_public_buckets),
    })
}

pub async fn put_block(request: &Request<'_>, payload: &mut Payload) -> Result<Reply> {
    let permit = request.permit().await?;
    let document: dto::PublicAccessBlockConfiguration = request.document(payload).await?;
    let block = PublicAccessBlock {
        block_public_acls: document.block_public_acls == Some(true),
        ignore_public_acls: document.ignore_public_acls == Some(true),
        block_public_policy: document.block_public_policy == Some(true),
        restrict_public_buckets: document.restrict_public_buckets == Some(true),
    };
    permit.set(move |settings| settings.public_access = Some(block)).await?;
    Ok(Reply::default())
}

pub async fn delete_block(request: &Request<'_>) -> Result<Reply> {
    request.permit().await?.set(|settings| settings.public_access = None).await?;
    Ok(Reply::no_content())
}

/// A policy is often a file that someone saved by hand, perhaps with a byte-order mark or as UTF-16.
fn decode(body: &[u8]) -> Option<String> {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, []) = rest.as_chunks() else { return None };
        char::decode_utf16(pairs.iter().map(|pair| unit(*pair))).collect::<Result<_, _>>().ok()
    };
    match body {
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xEF, 0xBB, 0xBF, rest @ ..] | rest => String::from_utf8(rest.to_vec()).ok(),
    }
}
