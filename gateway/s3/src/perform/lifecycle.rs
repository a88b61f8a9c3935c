//! The operations on a bucket's lifecycle rules. The engine's lifecycle job carries them out.

use std::collections::HashSet;
use std::time::SystemTime;

use anabranch_catalog::{Due, Filter, LifecycleRule, Noncurrent, Object, Timestamp, expiry_of};
use percent_encoding::utf8_percent_encode;
use s3s::dto;

use super::notifications::id_or_new;
use super::{draft, tagging};
use crate::QUERY_ESCAPES;
use crate::authorise::permit::Permit;
use crate::authorise::request::Request;
use crate::wire::body::payload::Payload;
use crate::wire::error::{Result, refusal};
use crate::wire::reply::{Reply, http_date};
use crate::wire::{dates, limits};

pub async fn get(request: &Request<'_>) -> Result<Reply> {
    let rules = request.permit().await?.settings().lifecycle.clone();
    if rules.is_empty() {
        return Err(refusal!(NoSuchLifecycleConfiguration, "The bucket has no lifecycle rules."));
    }
    let document = dto::BucketLifecycleConfiguration { rules: rules.into_iter().map(write_rule).collect() };
    Ok(Reply::xml(&document)?.header(LEAST_SIZE_HEADER, LEAST_SIZE))
}

pub async fn put(request: &Request<'_>, payload: &mut Payload) -> Result<Reply> {
    let permit = request.permit().await?;
    if request.head.header(LEAST_SIZE_HEADER).is_some_and(|value| value != LEAST_SIZE) {
        return Err(refusal!(
            NotImplemented,
            "{LEAST_SIZE_HEADER} can only be {LEAST_SIZE}; use a size filter."
        ));
    }
    let document: dto::BucketLifecycleConfiguration = request.document(payload).await?;
    if document.rules.len() > limits::LIFECYCLE_RULES {
        return Err(refusal!(MalformedXML, "There may be at most {} rules.", limits::LIFECYCLE_RULES));
    }
    let rules = document.rules.into_iter().map(read_rule).collect::<Result<Vec<_>>>()?;
    let mut ids = HashSet::new();
    for rule in &rules {
        if !ids.insert(&rule.id) {
            return Err(refusal!(InvalidArgument, "Two rules have the ID {:?}.", rule.id));
        }
        let noncurrent = rule.noncurrent_transitions.iter().map(|(_, tier)| tier);
        for tier in rule.transitions.iter().map(|(_, tier)| tier).chain(noncurrent) {
            draft::tier_of(&permit, tier)?;
        }
    }
    permit.set(move |settings| settings.lifecycle.clone_from(&rules)).await?;
    Ok(Reply::default().header(LEAST_SIZE_HEADER, LEAST_SIZE))
}

pub async fn delete(request: &Request<'_>) -> Result<Reply> {
    request.permit().await?.set(|settings| settings.lifecycle.clear()).await?;
    Ok(Reply::no_content())
}

/// Says when a rule will expire the object.
pub fn describe(reply: Reply, permit: &Permit, object: &Object) -> Reply {
    let expiry = expiry_of(&permit.settings().lifecycle, object).and_then(|(due, rule)| {
        Some(format!(
            r#"expiry-date="{}", rule-id="{}""#,
            printable(due)?,
            utf8_percent_encode(rule, QUERY_ESCAPES)
        ))
    });
    reply.optional("x-amz-expiration", expiry)
}

/// A rule can put a date beyond the years that HTTP can name.
pub fn printable(due: Timestamp) -> Option<String> {
    dates::from_seconds(due.0 / 1000).map(|_| http_date(due))
}

const LEAST_SIZE_HEADER: &str = "x-amz-transition-default-minimum-object-size";
const LEAST_SIZE: &str = "all_storage_classes_128K";

pub fn read_rule(rule: dto::LifecycleRule) -> Result<LifecycleRule> {
    let id = id_or_new(rule.id);
    if id.chars().count() > limits::RULE_ID_CHARS {
        return Err(refusal!(
            InvalidArgument,
            "A rule's ID may have at most {} characters.",
            limits::RULE_ID_CHARS
        ));
    }
    let enabled = match rule.status.as_str() {
        "Enabled" => true,
        "Disabled" => false,
        _ => return Err(refusal!(MalformedXML, "Status must be Enabled or Disabled.")),
    };
    let spares_markers = rule
        .expiration
        .as_ref()
        .is_some_and(|expiration| expiration.expired_object_delete_marker == Some(false));
    let (expiry, expire_markers) = match rule.expiration {
        None => (None, false),
        Some(dto::LifecycleExpiration { days: None, date: None, expired_object_delete_marker: Some(on) }) => {
            (None, on)
        }
        Some(dto::LifecycleExpiration { expired_object_delete_marker: Some(true), .. }) => {
            return Err(refusal!(MalformedXML, "ExpiredObjectDeleteMarker does not go with Days or Date."));
        }
        Some(expiration) => (Some(read_due(expiration.days, expiration.date, 1)?), false),
    };
    let transitions = rule.transitions.into_iter().flatten();
    let transitions =
        transitions.map(|step| Ok((read_due(step.days, step.date, 0)?, read_tier(step.storage_class)?)));
    let noncurrent_transitions = rule.noncurrent_version_transitions.into_iter().flatten().map(|step| {
        Ok((
            read_noncurrent(step.noncurrent_days, step.newer_noncurrent_versions, 0)?,
            read_tier(step.storage_class)?,
        ))
    });
    let noncurrent = rule.noncurrent_version_expiration;
    let abort = rule.abort_incomplete_multipart_upload;
    let rule = LifecycleRule {
        id,
        enabled,
        filter: read_filter(rule.prefix, rule.filter)?,
        expiry,
        expire_markers,
        spares_markers,
        transitions: transitions.collect::<Result<_>>()?,
        noncurrent_expiry: noncurrent
            .map(|step| read_noncurrent(step.noncurrent_days, step.newer_noncurrent_versions, 1))
            .transpose()?,
        noncurrent_transitions: noncurrent_transitions.collect::<Result<_>>()?,
        abort_after_days: abort
            .map(|abort| at_least(1, abort.days_after_initiation, "DaysAfterInitiation"))
            .transpose()?,
    };
    if rule
        == (LifecycleRule { id: rule.id.clone(), enabled, filter: rule.filter.clone(), ..Default::default() })
    {
        return Err(refusal!(InvalidRequest, "A rule needs at least one action."));
    }
    let needs_object =
        !rule.filter.tags.is_empty() || rule.filter.larger_than.or(rule.filter.smaller_than).is_some();
    if needs_object && (rule.expire_markers || rule.abort_after_days.is_some()) {
        return Err(refusal!(
            InvalidRequest,
            "Delete markers and uploads cannot be filtered by tags or size."
        ));
    }
    Ok(rule)
}

fn read_filter(bare: Option<String>, filter: Option<dto::LifecycleRuleFilter>) -> Result<Filter> {
    let filter = match (bare, filter) {
        (prefix @ Some(_), None) => return Ok(Filter { prefix, bare_prefix: true, ..Filter::default() }),
        (None, Some(filter)) => filter,
        _ => return Err(refusal!(MalformedXML, "A rule needs either a Filter or a Prefix.")),
    };
    let dto::LifecycleRuleFilter { and, prefix, tag, object_size_greater_than, object_size_less_than } =
        filter;
    let tags = tag.map(|tag| vec![tag]);
    let direct =
        dto::LifecycleRuleAndOperator { prefix, tags, object_size_greater_than, object_size_less_than };
    if count_tests(&direct) + usize::from(and.is_some()) > 1 {
        return Err(refusal!(MalformedXML, "A Filter with several tests must wrap them in And."));
    }
    let wrapped = and.is_some();
    let tests = and.unwrap_or(direct);
    let size = |bound: Option<i64>| {
        bound
            .map(u64::try_from)
            .transpose()
            .map_err(|_| refusal!(InvalidArgument, "A size cannot be negative."))
    };
    let (larger_than, smaller_than) =
        (size(tests.object_size_greater_than)?, size(tests.object_size_less_than)?);
    if larger_than.zip(smaller_than).is_some_and(|(least, most)| least >= most) {
        return Err(refusal!(InvalidArgument, "ObjectSizeGreaterThan must be below ObjectSizeLessThan."));
    }
    let tags = tagging::from_list(tests.tags.unwrap_or_default(), limits::OBJECT_TAGS)?;
    Ok(Filter { prefix: tests.prefix, tags, larger_than, smaller_than, bare_prefix: false, wrapped })
}

fn count_tests(tests: &dto::LifecycleRuleAndOperator) -> usize {
    let sizes = tests.object_size_greater_than.iter().chain(&tests.object_size_less_than);
    tests.prefix.iter().count() + tests.tags.iter().flatten().count() + sizes.count()
}

fn read_due(days: Option<i32>, date: Option<dto::Timestamp>, least_days: u32) -> Result<Due> {
    match (days, date) {
        (Some(_), None) => at_least(least_days, days, "Days").map(Due::Days),
        (None, Some(date)) => {
            let date =
                dates::from_document(date).map(Timestamp::from).filter(|date| date.0 % 86_400_000 == 0);
            date.map(Due::Date).ok_or_else(|| refusal!(InvalidArgument, "Date must be at midnight UTC."))
        }
        _ => Err(refusal!(MalformedXML, "Give either Days or Date.")),
    }
}

fn read_noncurrent(days: Option<i32>, keep: Option<i32>, least_days: u32) -> Result<Noncurrent> {
    let keep = keep.map(|_| at_least(1, keep, "NewerNoncurrentVersions")).transpose()?;
    Ok(Noncurrent { days: at_least(least_days, days, "NoncurrentDays")?, keep })
}

fn read_tier(class: Option<dto::TransitionStorageClass>) -> Result<String> {
    class
        .map(|class| class.as_str().to_owned())
        .ok_or_else(|| refusal!(MalformedXML, "A transition needs a StorageClass."))
}

fn at_least(least: u32, number: Option<i32>, name: &str) -> Result<u32> {
    let number = number.and_then(|number| u32::try_from(number).ok()).filter(|number| *number >= least);
    number.ok_or_else(|| refusal!(InvalidArgument, "{name} must be {least} or more."))
}

fn write_rule(rule: LifecycleRule) -> dto::LifecycleRule {
    let (days, date) = rule.expiry.map(write_due).unwrap_or_default();
    let expiration = dto::LifecycleExpiration {
        days,
        date,
        expired_object_delete_marker: (rule.expire_markers || rule.spares_markers)
            .then_some(rule.expire_markers),
    };
    let transitions = rule.transitions.into_iter().map(|(due, tier)| {
        let (days, date) = write_due(due);
        dto::Transition { days, date, storage_class: Some(tier.into()) }
    });
    let noncurrent_transitions =
        rule.noncurrent_transitions.into_iter().map(|(step, tier)| dto::NoncurrentVersionTransition {
            noncurrent_days: Some(step.days as i32),
            newer_noncurrent_versions: step.keep.map(|keep| keep as i32),
            storage_class: Some(tier.into()),
        });
    dto::LifecycleRule {
        id: Some(rule.id),
        status: dto::ExpirationStatus::from_static(if rule.enabled { "Enabled" } else { "Disabled" }),
        prefix: rule.filter.prefix.clone().filter(|_| rule.filter.bare_prefix),
        filter: (!rule.filter.bare_prefix).then(|| write_filter(rule.filter)),
        expiration: (rule.expiry.is_some() || rule.expire_markers || rule.spares_markers)
            .then_some(expiration),
        transitions: Some(transitions.collect()),
        noncurrent_version_expiration: rule.noncurrent_expiry.map(|step| dto::NoncurrentVersionExpiration {
            noncurrent_days: Some(step.days as i32),
            newer_noncurrent_versions: step.keep.map(|keep| keep as i32),
        }),
        noncurrent_version_transitions: Some(noncurrent_transitions.collect()),
        abort_incomplete_multipart_upload: rule
            .abort_after_days
            .map(|days| dto::AbortIncompleteMultipartUpload { days_after_initiation: Some(days as i32) }),
    }
}

fn write_filter(filter: Filter) -> dto::LifecycleRuleFilter {
    let tests = dto::LifecycleRuleAndOperator {
        prefix: filter.prefix,
        tags: Some(tagging::to_list(&filter.tags)),
        object_size_greater_than: filter.larger_than.map(|size| size as i64),
        object_size_less_than: filter.smaller_than.map(|size| size as i64),
    };
    if filter.wrapped || count_tests(&tests) > 1 {
        return dto::LifecycleRuleFilter { and: Some(tests), ..Default::default() };
    }
    let dto::LifecycleRuleAndOperator { prefix, tags, object_size_greater_than, object_size_less_than } =
        tests;
    let tag = tags.into_iter().flatten().next();
    dto::LifecycleRuleFilter { and: None, prefix, tag, object_size_greater_than, object_size_less_than }
}

fn write_due(due: Due) -> (Option<i32>, Option<dto::Timestamp>) {
    match due {
        Due::Days(days) => (Some(days as i32), None),
        Due::Date(date) => (None, Some(SystemTime::from(date).into())),
    }
}
