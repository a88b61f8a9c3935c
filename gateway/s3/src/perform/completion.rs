//! CompleteMultipartUpload: holds the client's list against the stored parts, and publishes them as one object.

use anabranch_catalog::{Attributes, Checksum, NewObject, Object, Part, Upload};
use s3s::dto;

use super::encryption::Side;
use super::{encryption, lock, write};
use crate::authorise::permit::Permit;
use crate::authorise::request::Request;
use crate::wire::body::payload::Payload;
use crate::wire::body::promises::Promises;
use crate::wire::checksum::{Algorithm, Hasher, with_checksum};
use crate::wire::error::{Error, Result, refusal};
use crate::wire::head::Head;
use crate::wire::reply::Reply;
use crate::wire::{checksum, conditions, limits, xml};

pub async fn complete(request: &Request<'_>, payload: &mut Payload) -> Result<Reply> {
    let (head, gate) = (request.head, request.gate().await?);
    let (permit, upload) = gate.upload_or_its_object().await?;
    let (id, condition) = (upload.id, conditions::of_write(head)?);
    if conditions::compares_etag(&condition) {
        gate.permit_comparison(&head.key, None).await?;
    }
    lock::require_unchanged(request, &upload.attributes)?;
    if encryption::is_named(head) {
        encryption::unlock(request, &permit, &upload.attributes, Side::Object)?;
    }
    let body = payload.whole(Promises::without_checksum(head, payload)?, limits::XML_LIST_BYTES).await?;
    let listed = xml::parse::<dto::CompletedMultipartUpload>(&body)?.parts.unwrap_or_default();
    let parts = choose(&listed, permit.catalog().parts(id, 0, limits::PARTS as usize).await?)?;
    let size = parts.iter().map(|part| part.size).sum();
    if size > limits::OBJECT_BYTES {
        return Err(refusal!(EntityTooLarge, "An object may have at most {} bytes.", limits::OBJECT_BYTES));
    }
    if head.parsed_header("x-amz-mp-object-size")?.is_some_and(|stated: u64| stated != size) {
        return Err(refusal!(
            InvalidRequest,
            "The parts add up to {size} bytes, not to x-amz-mp-object-size."
        ));
    }
    let checksum = checksum_of(head, upload.attributes.checksum.as_ref(), &parts)?;
    let Upload { key, owner, tier, attributes, .. } = upload;
    let attributes = Attributes { checksum, opening: None, ..attributes };
    let etag = etag_of(&parts)?;
    let new = NewObject {
        key,
        size,
        etag,
        owner,
        tier,
        attributes,
        parts,
        condition,
        reserved: None,
        cause: request.cause(&permit),
    };
    let object = permit.catalog().complete_upload(permit.id(), id, new).await?;
    reply(request, &permit, &object)
}

fn choose(listed: &[dto::CompletedPart], stored: Vec<Part>) -> Result<Vec<Part>> {
    if listed.is_empty() || listed.iter().any(|part| part.part_number.is_none() || part.e_tag.is_none()) {
        return Err(refusal!(MalformedXML, "List at least one part, each with its PartNumber and ETag."));
    }
    if !listed.is_sorted_by(|a, b| a.part_number < b.part_number) {
        return Err(refusal!(InvalidPartOrder, "The parts must be listed in rising order, each once."));
    }
    let mut stored = stored.into_iter();
    let chosen = listed.iter().map(|named| {
        let number = named.part_number.unwrap_or(0);
        let dto::CompletedPart {
            checksum_crc32,
            checksum_crc32c,
            checksum_crc64nvme,
            checksum_sha1,
            checksum_sha256,
            ..
        } = named;
        let checksums = [checksum_crc32, checksum_crc32c, checksum_crc64nvme, checksum_sha1, checksum_sha256];
        let agrees = |part: &Part| {
            named.e_tag.as_ref().is_some_and(|tag| tag.value().trim_matches('"') == part.etag)
                && checksums
                    .iter()
                    .all(|named| named.as_deref().is_none_or(str::is_empty) || **named == part.checksum)
        };
        let part = stored.find(|part| part.number as i32 == number).filter(agrees);
        part.ok_or_else(|| {
            refusal!(InvalidPart, "Part {number} was not uploaded, or has another ETag or checksum.")
        })
    });
    let chosen = chosen.collect::<Result<Vec<_>>>()?;
    if let Some(small) = chosen.iter().rev().skip(1).find(|part| part.size < limits::LEAST_PART_BYTES) {
        let (number, least) = (small.number, limits::LEAST_PART_BYTES);
        return Err(refusal!(
            EntityTooSmall,
            "Part {number} is not the last, so it needs {least} bytes or more."
        ));
    }
    Ok(chosen)
}

fn etag_of(parts: &[Part]) -> Result<String> {
    let mut md5 = Hasher::md5();
    for part in parts {
        md5.update(&hex::decode(&part.etag).map_err(Error::internal)?);
    }
    Ok(format!("{}-{}", hex::encode(md5.finish()), parts.len()))
}

/// In the algorithm that the upload was started with, or else in the one that this request states.
fn checksum_of(head: &Head, chosen: Option<&Checksum>, parts: &[Part]) -> Result<Option<Checksum>> {
    let (stated, kind) = (Algorithm::stated(head)?, head.header("x-amz-checksum-type"));
    let checksum = match (chosen, stated) {
        (Some(chosen), _) => Algorithm::parse(&chosen.algorithm)?.combine(parts, chosen.composite)?,
        (None, Some((algorithm, value))) => {
            let implied = if value.contains('-') { "COMPOSITE" } else { "FULL_OBJECT" };
            algorithm.combine(parts, algorithm.is_composite(kind.or(Some(implied)))?)?
        }
        (None, None) => return Ok(None),
    };
    if kind.is_some_and(|kind| kind != checksum::kind(&checksum)) {
        return Err(refusal!(InvalidRequest, "The upload was started with another x-amz-checksum-type."));
    }
    let agrees = |(algorithm, value): (Algorithm, &str)| {
        let without_count = checksum.value.split('-').next();
        algorithm.name() == checksum.algorithm && (value == checksum.value || Some(value) == without_count)
    };
    if !stated.is_none_or(agrees) {
        return Err(refusal!(BadDigest, "The parts do not add up to the stated checksum."));
    }
    Ok(Some(checksum))
}

fn reply(request: &Request, permit: &Permit, object: &Object) -> Result<Reply> {
    let checksum = object.attributes.checksum.as_ref();
    let document = dto::CompleteMultipartUploadOutput {
        location: Some(write::location(request)),
        bucket: Some(request.head.bucket.clone()),
        key: Some(object.key.clone()),
        e_tag: Some(dto::ETag::Strong(object.etag.clone())),
        checksum_type: checksum.map(checksum::document_kind),
        ..Default::default()
    };
    Ok(write::describe(Reply::xml(&with_checksum!(checksum, document))?, request, permit, object))
}
