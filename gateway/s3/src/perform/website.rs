//! The operations on a bucket's settings as a website.

use anabranch_catalog::{Redirect, RoutingRule, Website};
use http::StatusCode;
use http::uri::Authority;
use s3s::dto;

use crate::authorise::request::Request;
use crate::wire::body::payload::Payload;
use crate::wire::error::{Error, Result, refusal};
use crate::wire::limits;
use crate::wire::reply::Reply;

pub async fn get(request: &Request<'_>) -> Result<Reply> {
    let Some(Website { index, error, redirect_all, rules }) =
        request.permit().await?.settings().website.clone()
    else {
        return Err(Error::custom(
            "NoSuchWebsiteConfiguration",
            StatusCode::NOT_FOUND,
            "The bucket is not set up as a website.",
        ));
    };
    let all = |to: Redirect| dto::RedirectAllRequestsTo {
        host_name: to.host.unwrap_or_default(),
        protocol: to.protocol.map(Into::into),
    };
    Reply::xml(&dto::WebsiteConfiguration {
        index_document: index.map(|suffix| dto::IndexDocument { suffix }),
        error_document: error.map(|key| dto::ErrorDocument { key }),
        redirect_all_requests_to: redirect_all.map(all),
        routing_rules: (!rules.is_empty()).then(|| rules.into_iter().map(show_rule).collect()),
    })
}

pub async fn put(request: &Request<'_>, payload: &mut Payload) -> Result<Reply> {
    let permit = request.permit().await?;
    let document: dto::WebsiteConfiguration = request.document(payload).await?;
    let all = |to: dto::RedirectAllRequestsTo| {
        checked(Redirect {
            host: Some(to.host_name),
            protocol: to.protocol.map(|it| it.as_str().into()),
            ..Redirect::default()
        })
    };
    let website = Website {
        index: document.index_document.map(|index| index.suffix),
        error: document.error_document.map(|error| error.key),
        redirect_all: document.redirect_all_requests_to.map(all).transpose()?,
        rules: document.routing_rules.into_iter().flatten().map(read_rule).collect::<Result<_>>()?,
    };
    let is_key = |text: &String| !text.is_empty() && is_text(text);
    let fault = match &website {
        Website { redirect_all: Some(_), index: None, error: None, rules } if rules.is_empty() => None,
        Website { redirect_all: Some(_), .. } => {
            Some("RedirectAllRequestsTo goes with no other setting.".into())
        }
        Website { index, .. }
            if !index.as_ref().is_some_and(|index| is_key(index) && !index.contains('/')) =>
        {
            Some("Give an IndexDocument whose Suffix is a name without a slash.".into())
        }
        Website { error: Some(error), .. } if !is_key(error) => Some("The ErrorDocument needs a Key.".into()),
        Website { rules, .. } => (rules.len() > limits::ROUTING_RULES)
            .then(|| format!("There may be at most {} rules.", limits::ROUTING_RULES)),
    };
    fault.map_or(Ok(()), |fault: String| Err(refusal!(InvalidArgument, "{fault}")))?;
    permit.set(move |settings| settings.website = Some(website.clone())).await?;
    Ok(Reply::default())
}

pub async fn delete(request: &Request<'_>) -> Result<Reply> {
    request.permit().await?.set(|settings| settings.website = None).await?;
    Ok(Reply::no_content())
}

fn read_rule(dto::RoutingRule { condition, redirect }: dto::RoutingRule) -> Result<RoutingRule> {
    let status = |text: Option<String>, is_fit: fn(&u16) -> bool, rule: &str| {
        let parse = |text: String| {
            text.parse().ok().filter(is_fit).ok_or_else(|| refusal!(InvalidArgument, "{rule}"))
        };
        text.map(parse).transpose()
    };
    let (prefix, on_status) =
        condition.map(|it| (it.key_prefix_equals, it.http_error_code_returned_equals)).unwrap_or_default();
    let redirect = Redirect {
        protocol: redirect.protocol.map(|it| it.as_str().into()),
        host: redirect.host_name,
        key: redirect.replace_key_with,
        prefix: redirect.replace_key_prefix_with,
        status: status(
            redirect.http_redirect_code,
            |status| matches!(status, 301..=303 | 307 | 308),
            "HttpRedirectCode must be 301, 302, 303, 307 or 308.",
        )?,
    };
    if redirect == Redirect::default() || (redirect.key.is_some() && redirect.prefix.is_some()) {
        return Err(refusal!(
            InvalidArgument,
            "A Redirect must change something, and not both the key and its prefix."
        ));
    }
    if ![&prefix, &redirect.key, &redirect.prefix].into_iter().flatten().all(|text| is_text(text)) {
        return Err(refusal!(
            InvalidArgument,
            "A rule has a key or a prefix that is too long, or has a control character."
        ));
    }
    let on_status = status(
        on_status,
        |status| (400..600).contains(status),
        "HttpErrorCodeReturnedEquals must be from 400 to 599.",
    )?;
    Ok(RoutingRule { prefix, on_status, redirect: checked(redirect)? })
}

fn checked(redirect: Redirect) -> Result<Redirect> {
    if redirect.protocol.as_deref().is_some_and(|protocol| !matches!(protocol, "http" | "https")) {
        return Err(refusal!(InvalidArgument, "The Protocol must be http or https."));
    }
    // AWS takes a path after the name, and sites rely on that.
    let is_host =
        |host: &str| is_text(host) && Authority::try_from(host.split('/').next().unwrap_or_default()).is_ok();
    if redirect.host.as_deref().is_some_and(|host| !is_host(host) || host.contains("://")) {
        return Err(refusal!(InvalidArgument, "Write the HostName like example.com, without a protocol."));
    }
    Ok(redirect)
}

fn is_text(text: &str) -> bool {
    text.len() <= limits::KEY_BYTES && !text.contains(char::is_control)
}

fn show_rule(RoutingRule { prefix, on_status, redirect }: RoutingRule) -> dto::RoutingRule {
    let condition = (prefix.is_some() || on_status.is_some()).then(|| dto::Condition {
        key_prefix_equals: prefix,
        http_error_code_returned_equals: on_status.map(|status| status.to_string()),
    });
    let redirect = dto::Redirect {
        host_name: redirect.host,
        http_redirect_code: redirect.status.map(|status| status.to_string()),
        protocol: redirect.protocol.map(Into::into),
        replace_key_prefix_with: redirect.prefix,
        replace_key_with: redirect.key,
    };
    dto::RoutingRule { condition, redirect }
}
