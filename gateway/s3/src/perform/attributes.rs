//! GetObjectAttributes.

use std::io::Write;

use anabranch_catalog::Object;
use http::header::LAST_MODIFIED;
use s3s::dto;
use s3s::xml::{SerResult, Serialize, SerializeContent, Serializer};

use super::encryption;
use super::encryption::Side;
use crate::authorise::permit::Permit;
use crate::authorise::question::Question;
use crate::authorise::request::Request;
use crate::authorise::request::page_size;
use crate::policy::action::Action;
use crate::wire::checksum::with_checksum;
use crate::wire::error::{Result, refusal};
use crate::wire::reply::{Reply, http_date};
use crate::wire::{checksum, conditions, xml};

pub async fn get(request: &Request<'_>) -> Result<Reply> {
    let gate = request.gate().await?;
    let (permit, found) = gate.find(Question::new(request.action, ""), request.lookup()?).await?;
    let object = found.object;
    let question =
        Question { object: Some(&object), ..Question::new(Action::GetObjectAttributes, &object.key) };
    gate.tolerate(question.on(request.version()?))?;
    encryption::unlock(request, &permit, &object.attributes, Side::Object)?;
    let reply = |reply: Reply| {
        reply.version(permit.shown_version(&object)).header(LAST_MODIFIED, http_date(object.modified))
    };
    if !conditions::ON_OBJECT.is_modified(request.head, &object)? {
        return Ok(reply(Reply::default()).status(http::StatusCode::NOT_MODIFIED));
    }
    let lists = request.head.headers.get_all("x-amz-object-attributes");
    let wanted: Vec<_> =
        lists.iter().flat_map(|list| list.to_str().unwrap_or("").split(',')).map(str::trim).collect();
    let (mut etag, mut rest) = (None, dto::GetObjectAttributesOutput::default());
    for name in if wanted.is_empty() { vec![""] } else { wanted } {
        match name {
            "ETag" => etag = Some(object.etag.clone()),
            "ObjectSize" => rest.object_size = Some(object.size as i64),
            "StorageClass" => rest.storage_class = Some(object.class().to_owned().into()),
            "ObjectParts" if rest.object_parts.is_some() => {}
            "ObjectParts" => rest.object_parts = parts(request, &permit, &object).await?,
            "Checksum" => {
                rest.checksum = object.attributes.checksum.as_ref().map(|checksum| {
                    let checksum_type = Some(checksum::document_kind(checksum));
                    with_checksum!(Some(checksum), dto::Checksum { checksum_type, ..Default::default() })
                });
            }
            _ => {
                return Err(refusal!(
                    InvalidArgument,
                    "x-amz-object-attributes names no attribute {name:?}."
                ));
            }
        }
    }
    Ok(reply(Reply::xml(&Document { etag, rest })?))
}

async fn parts(
    request: &Request<'_>,
    permit: &Permit<'_>,
    object: &Object,
) -> Result<Option<dto::GetObjectAttributesParts>> {
    let Some(count) = object.attributes.parts else { return Ok(None) };
    let limit = page_size(request.head.parsed_header("x-amz-max-parts")?);
    let after: u16 = request.head.parsed_header("x-amz-part-number-marker")?.unwrap_or(0);
    let mut parts = permit.catalog().parts(object.content, after.into(), limit + 1).await?;
    let is_truncated = parts.len() > limit;
    parts.truncate(limit);
    let entries = parts.iter().map(|part| {
        let entry = dto::ObjectPart {
            part_number: Some(part.number as i32),
            size: Some(part.size as i64),
            ..Default::default()
        };
        with_checksum!(checksum::of_part(object.attributes.checksum.as_ref(), part), entry)
    });
    Ok(Some(dto::GetObjectAttributesParts {
        total_parts_count: Some(count as i32),
        max_parts: Some(limit as i32),
        part_number_marker: Some(after.into()),
        next_part_number_marker: parts.last().map(|part| part.number as i32),
        is_truncated: Some(is_truncated),
        parts: Some(entries.collect()),
    }))
}

/// Here alone S3 gives an ETag without quotes, which `s3s` cannot.
struct Document {
    etag: Option<String>,
    rest: dto::GetObjectAttributesOutput,
}

impl Serialize for Document {
    fn serialize<W: Write>(&self, writer: &mut Serializer<W>) -> SerResult {
        writer.element_with_ns("GetObjectAttributesResponse", xml::NAMESPACE, |writer| {
            self.etag.iter().try_for_each(|etag| writer.content("ETag", etag))?;
            self.rest.serialize_content(writer)
        })
    }
}
