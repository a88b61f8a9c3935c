//! The operations on a bucket's CORS rules.

use anabranch_catalog::CorsRule;
use http::HeaderName;
use s3s::dto;

use crate::authorise::request::Request;
use crate::wire::body::payload::Payload;
use crate::wire::error::{Result, refusal};
use crate::wire::limits;
use crate::wire::reply::Reply;

pub async fn get(request: &Request<'_>) -> Result<Reply> {
    let rules = request.permit().await?.settings().cors.clone();
    if rules.is_empty() {
        return Err(refusal!(NoSuchCORSConfiguration, "The bucket has no CORS rules."));
    }
    let rules = rules.into_iter().map(|rule| dto::CORSRule {
        id: rule.id,
        allowed_origins: rule.origins,
        allowed_methods: rule.methods,
        allowed_headers: Some(rule.headers),
        expose_headers: Some(rule.exposed),
        max_age_seconds: rule.max_age_seconds,
    });
    Reply::xml(&dto::GetBucketCorsOutput { cors_rules: Some(rules.collect()) })
}

pub async fn put(request: &Request<'_>, payload: &mut Payload) -> Result<Reply> {
    let permit = request.permit().await?;
    let document: dto::CORSConfiguration = request.document(payload).await?;
    if document.cors_rules.len() > limits::CORS_RULES {
        return Err(refusal!(MalformedXML, "There may be at most {} CORS rules.", limits::CORS_RULES));
    }
    let rules = document.cors_rules.into_iter().map(checked).collect::<Result<Vec<_>>>()?;
    permit.set(move |settings| settings.cors.clone_from(&rules)).await?;
    Ok(Reply::default())
}

pub async fn delete(request: &Request<'_>) -> Result<Reply> {
    request.permit().await?.set(|settings| settings.cors.clear()).await?;
    Ok(Reply::no_content())
}

pub fn checked(rule: dto::CORSRule) -> Result<CorsRule> {
    let rule = CorsRule {
        id: rule.id,
        origins: rule.allowed_origins,
        methods: rule.allowed_methods,
        headers: rule.allowed_headers.unwrap_or_default(),
        exposed: rule.expose_headers.unwrap_or_default(),
        max_age_seconds: rule.max_age_seconds,
    };
    check_rule(&rule).map_err(|problem| refusal!(InvalidRequest, "{problem}."))?;
    Ok(rule)
}

/// Says what is wrong with a rule, wherever it comes from.
pub fn check_rule(rule: &CorsRule) -> Result<(), String> {
    let is_method = |method: &str| ["GET", "HEAD", "PUT", "POST", "DELETE"].contains(&method);
    if let Some(method) = rule.methods.iter().find(|method| !is_method(method)) {
        return Err(format!("{method:?} is not a method that CORS rules can allow"));
    }
    let is_vague = |pattern: &&String| pattern.matches('*').count() > 1 || pattern.contains('?');
    if let Some(pattern) = rule.origins.iter().chain(&rule.headers).find(is_vague) {
        return Err(format!("{pattern:?} may have one * and no other wildcard"));
    }
    if let Some(name) = rule.exposed.iter().find(|name| HeaderName::try_from(*name).is_err()) {
        return Err(format!("{name:?} is not the name of a header"));
    }
    Ok(())
}
