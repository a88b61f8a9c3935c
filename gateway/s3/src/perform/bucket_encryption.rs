//! A bucket's encryption settings.

use anabranch_catalog::BucketSettings;
use http::StatusCode;
use serde::Deserialize;

use super::encryption::{AES256, check_algorithm};
use crate::authorise::request::Request;
use crate::wire::body::payload::Payload;
use crate::wire::error::{Error, Result, refusal};
use crate::wire::reply::Reply;
use crate::wire::xml;

/// `s3s` knows it only in part.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Configuration {
    rule: Rule,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct Rule {
    apply_server_side_encryption_by_default: Option<ByDefault>,
    bucket_key_enabled: Option<bool>,
    blocked_encryption_types: Option<Blocked>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ByDefault {
    #[serde(rename = "SSEAlgorithm")]
    algorithm: String,
    #[serde(rename = "KMSMasterKeyID", default)]
    kms_key: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct Blocked {
    #[serde(default)]
    encryption_type: Vec<String>,
}

pub async fn get(request: &Request<'_>) -> Result<Reply> {
    let permit = request.permit().await?;
    let BucketSettings { encrypted, bucket_key, blocks_customer_keys, .. } = permit.settings();
    let element = |name, content: &str| format!("<{name}>{content}</{name}>");
    let rule = [
        encrypted.then(|| element("ApplyServerSideEncryptionByDefault", &element("SSEAlgorithm", AES256))),
        bucket_key.map(|on| element("BucketKeyEnabled", &on.to_string())),
        blocks_customer_keys.map(|blocks| {
            element(
                "BlockedEncryptionTypes",
                &element("EncryptionType", if blocks { "SSE-C" } else { "NONE" }),
            )
        }),
    ];
    let rule: String = rule.into_iter().flatten().collect();
    if rule.is_empty() {
        let message = "The bucket has no default encryption.";
        return Err(Error::custom(
            "ServerSideEncryptionConfigurationNotFoundError",
            StatusCode::NOT_FOUND,
            message,
        ));
    }
    Ok(Reply::element(ROOT, &element("Rule", &rule)))
}

pub async fn put(request: &Request<'_>, payload: &mut Payload) -> Result<Reply> {
    let permit = request.permit().await?;
    let Configuration { rule } = xml::parse_own(ROOT, &request.body(payload).await?)?;
    let default = rule.apply_server_side_encryption_by_default;
    if let Some(default) = &default {
        check_algorithm(&default.algorithm)?;
        if !default.kms_key.is_empty() {
            return Err(refusal!(InvalidArgument, "A KMS key does not go with {AES256}."));
        }
    }
    let blocked = rule.blocked_encryption_types.map(|blocked| blocked.encryption_type).unwrap_or_default();
    let blocks = match &blocked[..] {
        [] => None,
        [kind] if kind == "NONE" || kind == "SSE-C" => Some(kind == "SSE-C"),
        _ => return Err(refusal!(MalformedXML, "BlockedEncryptionTypes takes either SSE-C or NONE.")),
    };
    if default.is_none() && blocks.is_none() {
        return Err(refusal!(MalformedXML, "The rule needs ApplyServerSideEncryptionByDefault."));
    }
    let set = move |settings: &mut BucketSettings| {
        // A rule that only blocks must not end the encryption, which on AWS cannot be ended.
        settings.encrypted |= default.is_some();
        settings.bucket_key = rule.bucket_key_enabled;
        settings.blocks_customer_keys = blocks.or(settings.blocks_customer_keys);
    };
    permit.set(set).await?;
    Ok(Reply::default())
}

pub async fn delete(request: &Request<'_>) -> Result<Reply> {
    let reset = |settings: &mut BucketSettings| {
        (settings.encrypted, settings.bucket_key, settings.blocks_customer_keys) = (false, None, None);
    };
    request.permit().await?.set(reset).await?;
    Ok(Reply::no_content())
}

const ROOT: &str = "ServerSideEncryptionConfiguration";
