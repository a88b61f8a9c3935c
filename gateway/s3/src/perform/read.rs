//! GetObject and HeadObject.

use anabranch_catalog::{Found, Object, Selection};
use anabranch_config::STANDARD_TIER;
use anabranch_engine::ReadOptions;
use http::header::{ACCEPT_RANGES, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, LAST_MODIFIED, RANGE};
use http::{HeaderName, HeaderValue, Method, StatusCode};

use super::draft::{CONTENT_HEADERS, REDIRECT_HEADER};
use super::encryption::Side;
use super::{encryption, lock, write};
use crate::authorise::decision::Gate;
use crate::authorise::question::{Lookup, Question};
use crate::authorise::request::Request;
use crate::policy::action::Action;
use crate::wire::content::Content;
use crate::wire::error::{Error, Result, refusal};
use crate::wire::reply::{Reply, http_date};
use crate::wire::{checksum, conditions};

pub async fn get(request: &Request<'_>) -> Result<Reply> {
    let (head, gate) = (request.head, request.gate().await?);
    let question = Question::new(request.action, &head.key);
    let mut lookup = Lookup {
        selection: selection(request)?,
        with_content: head.method == Method::GET,
        ..request.lookup()?
    };
    let (mut permit, mut found) = gate.find(question, lookup).await?;
    if lookup.selection != Selection::All && conditions::range_is_stale(head, &found.object) {
        lookup.selection = Selection::All;
        (permit, found) = gate.find(question, lookup).await?;
    }
    let Found { object, range, part, content } = found;
    let key = encryption::unlock(request, &permit, &object.attributes, Side::Object)?;
    let mut reply = Reply::with_room().etag(&object.etag).header(LAST_MODIFIED, http_date(object.modified));
    reply = content_headers(write::describe(reply, request, &permit, &object), request, &object)?;
    if !conditions::ON_OBJECT.is_modified(head, &object)? {
        return Ok(reply.status(StatusCode::NOT_MODIFIED));
    }
    let range = range.ok_or_else(|| unsatisfiable(lookup.selection, &object))?;
    if lookup.selection != Selection::All && !range.is_empty() {
        let position = format!("bytes {}-{}/{}", range.start, range.end - 1, object.size);
        reply = reply.status(StatusCode::PARTIAL_CONTENT).header(CONTENT_RANGE, position);
    }
    if head.header("x-amz-checksum-mode").is_some_and(|mode| mode.eq_ignore_ascii_case("ENABLED")) {
        let whole = object.attributes.checksum.as_ref();
        reply = match &part {
            Some(part) => reply.checksum(checksum::of_part(whole, part).as_ref()),
            None => reply.checksum(whole.filter(|_| range == (0..object.size))),
        };
    }
    reply = describe(reply, &gate, question, lookup, &object)
        .optional(
            "x-amz-replication-status",
            object.replication_status(permit.settings().replication.as_ref()),
        )
        .optional("x-amz-mp-parts-count", part.and(object.attributes.parts).map(|count| count.to_string()))
        .header(CONTENT_LENGTH, (range.end - range.start).to_string());
    if let Some(content) = content {
        let reading =
            permit.engine().read(content, ReadOptions { key, profile: request.profile(&permit) }).await?;
        *reply.0.body_mut() = Content::Object(reading);
    }
    Ok(reply)
}

fn selection(request: &Request) -> Result<Selection> {
    match request.part_number()? {
        Some(_) if request.head.headers.contains_key(RANGE) => {
            Err(refusal!(InvalidRequest, "Give a Range or a partNumber, not both."))
        }
        Some(number) => Ok(Selection::Part(number)),
        None => Ok(conditions::range(request.head)),
    }
}

fn unsatisfiable(selection: Selection, object: &Object) -> Error {
    match selection {
        Selection::Part(_) => Error::custom(
            "InvalidPartNumber",
            StatusCode::RANGE_NOT_SATISFIABLE,
            "The object has no such part.",
        ),
        _ => refusal!(InvalidRange, "The requested range is not satisfiable")
            .detail("ActualObjectSize", object.size.to_string())
            .header("content-range", format!("bytes */{}", object.size)),
    }
}

fn content_headers(mut reply: Reply, request: &Request, object: &Object) -> Result<Reply> {
    reply = reply
        .header(CONTENT_TYPE, "binary/octet-stream")
        .optional(REDIRECT_HEADER, object.attributes.headers.get(REDIRECT_HEADER));
    for name in CONTENT_HEADERS {
        let asked = request
            .head
            .query
            .iter()
            .find(|(parameter, _)| parameter.strip_prefix("response-") == Some(name));
        reply = match asked {
            None => reply.optional(name, object.attributes.headers.get(name)),
            // Or any public object could be served as a page of this origin.
            Some(_) if request.caller.account().is_none() => {
                return Err(refusal!(InvalidRequest, "Only a signed request may override response headers."));
            }
            Some((parameter, value)) => {
                let invalid = |_| refusal!(InvalidArgument, "{parameter} is not a valid header value.");
                reply.header(name, HeaderValue::from_bytes(value.as_bytes()).map_err(invalid)?)
            }
        };
    }
    Ok(reply)
}

fn describe(mut reply: Reply, gate: &Gate, question: Question, lookup: Lookup, object: &Object) -> Reply {
    let attributes = &object.attributes;
    for (name, value) in &attributes.metadata {
        if let Ok(name) = HeaderName::try_from(format!("x-amz-meta-{name}")) {
            reply = reply.header(name, value);
        }
    }
    let question = Question { object: Some(object), ..question };
    let shows_tags = !attributes.tags.is_empty()
        && gate.permit(Question { action: Action::GetObjectTagging, ..question }.on(lookup.version)).is_ok();
    lock::describe(reply, gate, question.on(lookup.version), attributes)
        .header(ACCEPT_RANGES, "bytes")
        .optional("x-amz-tagging-count", shows_tags.then(|| attributes.tags.len().to_string()))
        .optional("x-amz-storage-class", Some(object.class()).filter(|class| *class != STANDARD_TIER))
}
