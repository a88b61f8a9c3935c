//! DeleteObject and DeleteObjects.

use anabranch_catalog::{Cause, Condition, Deleted, Deletion, EtagMatch, Timestamp, VersionId};
use http::header::IF_MATCH;
use s3s::dto;

use super::{lock, replication};
use crate::authorise::decision::Gate;
use crate::authorise::permit::Permit;
use crate::authorise::question::Question;
use crate::authorise::request::Request;
use crate::authorise::request::parse_version;
use crate::wire::body::payload::Payload;
use crate::wire::body::promises::Promises;
use crate::wire::error::{Error, Result, refusal};
use crate::wire::reply::Reply;
use crate::wire::{conditions, dates, head, limits, xml};

pub async fn one(request: &Request<'_>) -> Result<Reply> {
    let head = request.head;
    let condition = Condition {
        if_size: head.parsed_header("x-amz-if-match-size")?,
        if_modified: conditions::time_header(head, "x-amz-if-match-last-modified-time")?,
        ..conditions::of_write(head)?
    };
    let (permit, deletion) =
        authorise(request, &request.gate().await?, &head.key, request.version()?, condition).await?;
    let outcome = permit.catalog().delete_objects(permit.id(), vec![deletion]).await?.pop();
    let Deleted { version, delete_marker } =
        outcome.ok_or_else(|| Error::internal("a deletion has no outcome"))??;
    Ok(Reply::no_content().version(version).optional("x-amz-delete-marker", delete_marker.then_some("true")))
}

pub async fn batch(request: &Request<'_>, payload: &mut Payload) -> Result<Reply> {
    let gate = request.gate().await?;
    let body = payload.whole(Promises::of(request.head, payload)?, limits::XML_LIST_BYTES).await?;
    let dto::Delete { objects, quiet } = xml::parse(&body)?;
    if objects.len() > limits::DELETE_KEYS {
        return Err(refusal!(MalformedXML, "A request may delete at most {} keys.", limits::DELETE_KEYS));
    }
    let (mut permit, mut deletions, mut accepted, mut errors) = (None, Vec::new(), Vec::new(), Vec::new());
    for named in objects {
        let outcome = async {
            let (version, condition) = parse(&named)?;
            authorise(request, &gate, &named.key, version, condition).await
        };
        match outcome.await {
            Ok((granted, deletion)) => {
                permit = Some(granted);
                deletions.push(deletion);
                accepted.push(named);
            }
            Err(error) => errors.push(failure(request, named, &error)),
        }
    }
    let outcomes = match permit {
        Some(permit) => permit.catalog().delete_objects(permit.id(), deletions).await?,
        None if errors.iter().all(|error| error.code.as_deref() == Some("AccessDenied")) => {
            return Err(refusal!(AccessDenied, "Access Denied"));
        }
        None => Vec::new(),
    };
    let mut deleted = Vec::new();
    for (named, outcome) in accepted.into_iter().zip(outcomes) {
        match outcome {
            Ok(_) if quiet == Some(true) => {}
            Ok(Deleted { version, delete_marker }) => deleted.push(dto::DeletedObject {
                key: Some(named.key),
                version_id: named.version_id,
                delete_marker: delete_marker.then_some(true),
                delete_marker_version_id: version
                    .filter(|_| delete_marker)
                    .map(|version| version.to_string()),
            }),
            Err(error) => errors.push(failure(request, named, &error.into())),
        }
    }
    Reply::xml(&dto::DeleteObjectsOutput {
        deleted: Some(deleted),
        errors: Some(errors),
        request_charged: None,
    })
}

async fn authorise<'a>(
    request: &Request<'_>,
    gate: &Gate<'a>,
    key: &str,
    version: Option<VersionId>,
    condition: Condition,
) -> Result<(Permit<'a>, Deletion)> {
    let if_match = condition.if_match.as_ref().map(|wanted| match wanted {
        EtagMatch::Any => "*",
        EtagMatch::Tag(tag) => tag,
    });
    let if_match = request.head.header(IF_MATCH).or(if_match);
    let permit = gate.permit(Question { if_match, ..Question::new(request.action, key) }.on(version))?;
    if conditions::compares_etag(&condition) {
        gate.permit_comparison(key, version).await?;
    }
    let owner = request.caller.account().map_or(&permit.bucket().owner, |account| &account.id).clone();
    let bypass_governance = lock::bypasses(request, gate, key, version)?;
    let cause = Cause { is_replica: replication::is_replica(request, gate, key)?, ..request.cause(&permit) };
    Ok((permit, Deletion { key: key.to_owned(), version, condition, bypass_governance, owner, cause }))
}

fn parse(named: &dto::ObjectIdentifier) -> Result<(Option<VersionId>, Condition)> {
    head::check_key(&named.key)?;
    if named.key.is_empty() {
        return Err(refusal!(UserKeyMustBeSpecified, "The key is empty."));
    }
    let condition = Condition {
        if_match: named.e_tag.as_ref().map(|tag| conditions::etag_match(tag.value())).transpose()?,
        if_size: named.size.map(|size| u64::try_from(size).unwrap_or(u64::MAX)),
        if_modified: named
            .last_modified_time
            .clone()
            .map(|time| dates::from_document(time).map_or(Timestamp(0), Into::into)),
        ..Condition::default()
    };
    let version = named.version_id.as_deref().filter(|id| !id.is_empty()).map(parse_version).transpose()?;
    Ok((version, condition))
}

fn failure(request: &Request, named: dto::ObjectIdentifier, error: &Error) -> dto::Error {
    if let Some(denial) = error.denial() {
        request.partial_denial.get_or_init(|| denial);
    }
    let (code, message) = (Some(error.code().to_owned()), Some(error.message().to_owned()));
    dto::Error { key: Some(named.key), version_id: named.version_id, code, message }
}
