//! The operations on a bucket's rules for replication, and the writes that another site's rules bring here.

use anabranch_catalog::{BucketSettings, Filter, Replication, ReplicationRule, TargetKind, Versioning};
use http::StatusCode;
use s3s::dto;

use super::notifications::{check_ids, id_or_new};
use super::tagging;
use crate::authorise::decision::Gate;
use crate::authorise::question::Question;
use crate::authorise::request::Request;
use crate::policy::action::Action;
use crate::wire::body::payload::Payload;
use crate::wire::error::{Error, Result, refusal};
use crate::wire::limits;
use crate::wire::reply::Reply;

/// Marks a version or a delete marker as a copy from another site, which is not replicated any further.
pub const REPLICA_HEADER: &str = "x-amz-anabranch-replica";
const BUCKET_ARN: &str = "arn:aws:s3:::";

/// Whether a write says that it is a replica. Not every writer may keep a version from being replicated.
pub fn is_replica(request: &Request, gate: &Gate, key: &str) -> Result<bool> {
    if !request.head.headers.contains_key(REPLICA_HEADER) {
        return Ok(false);
    }
    gate.permit(Question::new(Action::ReplicateObject, key)).map(|_| true)
}

pub async fn get(request: &Request<'_>) -> Result<Reply> {
    let Some(Replication { role, destination, rules, .. }) =
        request.permit().await?.settings().replication.clone()
    else {
        let code = "ReplicationConfigurationNotFoundError";
        return Err(Error::custom(code, StatusCode::NOT_FOUND, "The bucket has no replication rules."));
    };
    let rules = rules.into_iter().map(|rule| show_rule(rule, &destination)).collect();
    Reply::xml(&dto::ReplicationConfiguration { role, rules })
}

pub async fn put(request: &Request<'_>, payload: &mut Payload) -> Result<Reply> {
    let permit = request.permit().await?;
    let dto::ReplicationConfiguration { role, rules } = request.document(payload).await?;
    let Some(first) = rules.first().filter(|_| rules.len() <= limits::REPLICATION_RULES) else {
        return Err(refusal!(MalformedXML, "Give from 1 to {} rules.", limits::REPLICATION_RULES));
    };
    let arn = first.destination.bucket.clone();
    let Some(destination) = arn.strip_prefix(BUCKET_ARN).filter(|name| s3s::path::check_bucket_name(name))
    else {
        return Err(refusal!(InvalidArgument, "Name the bucket at the site as {BUCKET_ARN}NAME."));
    };
    if rules.iter().any(|rule| rule.destination.bucket != arn) {
        return Err(refusal!(NotImplemented, "More than one Destination is not implemented."));
    }
    let rules = rules.into_iter().map(read_rule).collect::<Result<Vec<_>>>()?;
    check_ids(rules.iter().map(|rule| &rule.id))?;
    let replication = Replication { role, destination: destination.into(), rules, place: 0 };
    let site = permit.catalog().target(replication.site().into(), TargetKind::Site).await?;
    let Some(site) = site.filter(|site| request.may_use(&permit, site) && replication.role.len() <= 2048)
    else {
        return Err(refusal!(
            InvalidArgument,
            "The operator has defined no such site for this account. Name it as the Role \
             arn:aws:iam:::role/NAME."
        ));
    };
    if !site.offers(destination) {
        return Err(refusal!(
            InvalidArgument,
            "The site {} does not offer the bucket {destination}.",
            site.name
        ));
    }
    let update = move |settings: &mut BucketSettings| {
        if settings.versioning != Versioning::Enabled {
            return Err(refusal!(
                InvalidRequest,
                "Versioning must be enabled on a bucket that is replicated."
            ));
        }
        settings.replication = Some(replication.clone());
        Ok(())
    };
    permit.update(update).await?;
    Ok(Reply::default())
}

pub async fn delete(request: &Request<'_>) -> Result<Reply> {
    request.permit().await?.set(|settings| settings.replication = None).await?;
    Ok(Reply::no_content())
}

fn read_rule(rule: dto::ReplicationRule) -> Result<ReplicationRule> {
    let (to, source) = (rule.destination, rule.source_selection_criteria.unwrap_or_default());
    let lacking = [
        ("AccessControlTranslation", to.access_control_translation.is_some()),
        ("Account", to.account.is_some()),
        ("EncryptionConfiguration", to.encryption_configuration.is_some()),
        ("Metrics", to.metrics.is_some_and(|it| it.status.as_str() != "Disabled")),
        ("ReplicationTime", to.replication_time.is_some_and(|it| it.status.as_str() != "Disabled")),
        (
            "ReplicaModifications",
            source.replica_modifications.is_some_and(|it| it.status.as_str() != "Disabled"),
        ),
        (
            "SseKmsEncryptedObjects",
            source.sse_kms_encrypted_objects.is_some_and(|it| it.status.as_str() != "Disabled"),
        ),
    ];
    if let Some((name, _)) = lacking.into_iter().find(|(_, is_asked)| *is_asked) {
        return Err(refusal!(NotImplemented, "{name} is not implemented."));
    }
    let filter = match (rule.prefix, rule.filter) {
        (prefix, None) => Filter { prefix, bare_prefix: true, ..Filter::default() },
        (None, Some(filter)) => read_filter(filter)?,
        (Some(_), Some(_)) => {
            return Err(refusal!(MalformedXML, "A rule has a Prefix or a Filter, not both."));
        }
    };
    let markers = rule
        .delete_marker_replication
        .and_then(|it| it.status)
        .map(|it| is_enabled(it.as_str()))
        .transpose()?;
    if markers == Some(true) && !filter.tags.is_empty() {
        return Err(refusal!(InvalidRequest, "A rule that filters by tags cannot replicate delete markers."));
    }
    let class = to.storage_class.map(|class| class.as_str().to_owned());
    if class.as_ref().is_some_and(|class| anabranch_config::check_name("", class).is_err()) {
        return Err(refusal!(InvalidStorageClass, "The StorageClass is not a name."));
    }
    Ok(ReplicationRule {
        id: id_or_new(rule.id),
        enabled: is_enabled(rule.status.as_str())?,
        priority: rule.priority,
        filter,
        delete_markers: markers,
        existing: rule.existing_object_replication.map(|it| is_enabled(it.status.as_str())).transpose()?,
        class,
    })
}

fn read_filter(
    dto::ReplicationRuleFilter { and, prefix, tag }: dto::ReplicationRuleFilter,
) -> Result<Filter> {
    let (wrapped, prefix, tags) = match (and, prefix, tag) {
        (Some(and), None, None) => (true, and.prefix, and.tags.unwrap_or_default()),
        (None, prefix, None) => (false, prefix, Vec::new()),
        (None, None, Some(tag)) => (false, None, vec![tag]),
        _ => return Err(refusal!(MalformedXML, "A Filter has one of Prefix, Tag and And.")),
    };
    Ok(Filter { prefix, tags: tagging::from_list(tags, limits::OBJECT_TAGS)?, wrapped, ..Filter::default() })
}

fn is_enabled(status: &str) -> Result<bool> {
    match status {
        "Enabled" | "Disabled" => Ok(status == "Enabled"),
        _ => Err(refusal!(MalformedXML, "Status must be Enabled or Disabled.")),
    }
}

fn show_rule(rule: ReplicationRule, destination: &str) -> dto::ReplicationRule {
    let status = |is_on: bool| if is_on { "Enabled" } else { "Disabled" }.to_owned();
    let Filter { prefix, tags, bare_prefix, wrapped, .. } = rule.filter;
    let mut tags = tagging::to_list(&tags);
    let filter = match wrapped {
        true => {
            let and = dto::ReplicationRuleAndOperator { prefix: prefix.clone(), tags: Some(tags) };
            dto::ReplicationRuleFilter { and: Some(and), prefix: None, tag: None }
        }
        false => dto::ReplicationRuleFilter { and: None, prefix: prefix.clone(), tag: tags.pop() },
    };
    dto::ReplicationRule {
        id: Some(rule.id),
        status: status(rule.enabled).into(),
        priority: rule.priority,
        prefix: prefix.filter(|_| bare_prefix),
        filter: (!bare_prefix).then_some(filter),
        delete_marker_replication: rule
            .delete_markers
            .map(|it| dto::DeleteMarkerReplication { status: Some(status(it).into()) }),
        existing_object_replication: rule
            .existing
            .map(|it| dto::ExistingObjectReplication { status: status(it).into() }),
        source_selection_criteria: None,
        destination: dto::Destination {
            bucket: format!("{BUCKET_ARN}{destination}"),
            storage_class: rule.class.map(Into::into),
            ..Default::default()
        },
    }
}
