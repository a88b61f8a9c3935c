//! The operations on a bucket's rules for notifications.

use std::collections::HashSet;

use anabranch_catalog::{Event, NotificationRule, TargetKind};
use s3s::dto;

use crate::authorise::request::Request;
use crate::wire::body::payload::Payload;
use crate::wire::error::{Result, refusal};
use crate::wire::limits;
use crate::wire::reply::Reply;

/// The starts of the events that AWS has, and that nothing here sets off.
const LACKING: [&str; 5] = [
    "s3:ObjectRestore:",
    "s3:Replication:",
    "s3:ReducedRedundancy",
    "s3:IntelligentTiering",
    "s3:ObjectAnnotation:",
];

pub async fn get(request: &Request<'_>) -> Result<Reply> {
    let rules = request.permit().await?.settings().notifications.clone();
    let queues = rules.into_iter().map(|NotificationRule { id, queue, events, filter }| {
        let filter_rules: Vec<_> = filter
            .into_iter()
            .map(|(name, value)| dto::FilterRule { name: Some(name.into()), value: Some(value) })
            .collect();
        let key = (!filter_rules.is_empty()).then_some(dto::S3KeyFilter { filter_rules: Some(filter_rules) });
        dto::QueueConfiguration {
            id: Some(id),
            queue_arn: queue,
            events: events.into_iter().map(Into::into).collect(),
            filter: key.map(|key| dto::NotificationConfigurationFilter { key: Some(key) }),
        }
    });
    Reply::xml(&dto::NotificationConfiguration {
        queue_configurations: Some(queues.collect()),
        ..Default::default()
    })
}

pub async fn put(request: &Request<'_>, payload: &mut Payload) -> Result<Reply> {
    let permit = request.permit().await?;
    let document: dto::NotificationConfiguration = request.document(payload).await?;
    let others = [
        ("TopicConfiguration", document.topic_configurations.is_some()),
        ("CloudFunctionConfiguration", document.lambda_function_configurations.is_some()),
        ("EventBridgeConfiguration", document.event_bridge_configuration.is_some()),
    ];
    if let Some((name, _)) = others.into_iter().find(|(_, is_given)| *is_given) {
        return Err(refusal!(NotImplemented, "{name} is not implemented; name a webhook as a queue."));
    }
    let queues = document.queue_configurations.unwrap_or_default();
    if queues.len() > limits::NOTIFICATION_RULES {
        return Err(refusal!(InvalidArgument, "There may be at most {} rules.", limits::NOTIFICATION_RULES));
    }
    let rules = queues.into_iter().map(read_rule).collect::<Result<Vec<_>>>()?;
    check_ids(rules.iter().map(|rule| &rule.id))?;
    for name in rules.iter().map(NotificationRule::webhook).collect::<HashSet<_>>() {
        let webhook = permit.catalog().target(name.into(), TargetKind::Webhook).await?;
        if !webhook.is_some_and(|webhook| request.may_use(&permit, &webhook)) {
            return Err(refusal!(
                InvalidArgument,
                "The operator has defined no webhook {name:?} for this account."
            ));
        }
    }
    permit.set(move |settings| settings.notifications.clone_from(&rules)).await?;
    Ok(Reply::default())
}

/// Of the rules of one configuration.
pub fn check_ids<'a>(ids: impl Iterator<Item = &'a String>) -> Result<()> {
    let mut seen = HashSet::new();
    for id in ids {
        if id.chars().count() > limits::RULE_ID_CHARS || !seen.insert(id) {
            let most = limits::RULE_ID_CHARS;
            return Err(refusal!(
                InvalidArgument,
                "Each rule needs an id of its own, of up to {most} characters."
            ));
        }
    }
    Ok(())
}

pub fn id_or_new(given: Option<String>) -> String {
    given.filter(|id| !id.is_empty()).unwrap_or_else(|| hex::encode(rand::random::<[u8; 16]>()))
}

fn read_rule(
    dto::QueueConfiguration { id, queue_arn, events, filter }: dto::QueueConfiguration,
) -> Result<NotificationRule> {
    if !matches!(queue_arn.split(':').collect::<Vec<_>>()[..], ["arn", "aws", "sqs", _, _, _])
        || queue_arn.len() > 256
    {
        return Err(refusal!(InvalidArgument, "Name a webhook as the queue arn:aws:sqs:::NAME."));
    }
    let events: Vec<String> = events.into_iter().map(Into::into).collect();
    if let Some(other) =
        events.iter().find(|wanted| !Event::ALL.iter().any(|event| event.is_meant_by(wanted)))
    {
        return Err(match LACKING.iter().any(|start| other.starts_with(start)) {
            true => refusal!(NotImplemented, "The event {other} is not implemented."),
            false => refusal!(InvalidArgument, "{other:?} is not an event of S3."),
        });
    }
    if events.is_empty() || events.len() > 2 * Event::ALL.len() {
        return Err(refusal!(InvalidArgument, "A rule needs at least one event, and each only once."));
    }
    let mut conditions = Vec::<(String, String)>::new();
    for rule in filter.and_then(|filter| filter.key?.filter_rules).unwrap_or_default() {
        let (name, value) = (
            rule.name.map(|name| name.as_str().to_owned()).unwrap_or_default(),
            rule.value.unwrap_or_default(),
        );
        let is = |other: &str| other.eq_ignore_ascii_case(&name);
        if !(is("prefix") || is("suffix"))
            || conditions.iter().any(|(earlier, _)| is(earlier))
            || value.len() > 1024
        {
            return Err(refusal!(
                InvalidArgument,
                "A filter may have one prefix and one suffix, of up to 1024 bytes."
            ));
        }
        conditions.push((name, value));
    }
    Ok(NotificationRule { id: id_or_new(id), queue: queue_arn, events, filter: conditions })
}
