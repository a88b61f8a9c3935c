//! Starting, feeding, listing and aborting multipart uploads.

use anabranch_catalog::{Checksum, Opening, Part, Upload, abort_of};
use anabranch_engine::{Staged, WriteOptions};
use s3s::dto;

use super::draft::Draft;
use super::encryption::Side;
use super::owners::Owners;
use super::{encryption, lifecycle, lock, write};
use crate::authorise::permit::Permit;
use crate::authorise::request::Request;
use crate::authorise::request::page_size;
use crate::policy::fact::Fact;
use crate::wire::body::hashing::Digests;
use crate::wire::body::payload::Payload;
use crate::wire::body::promises::Promises;
use crate::wire::checksum::{Algorithm, with_checksum};
use crate::wire::error::{Result, refusal};
use crate::wire::head::Head;
use crate::wire::reply::{Reply, modification_time};
use crate::wire::upload_name::UploadName;
use crate::wire::{checksum, conditions};

pub async fn create(request: &Request<'_>) -> Result<Reply> {
    let head = request.head;
    let Draft { permit, mut new, .. } = Draft::of(request).await?;
    new.attributes.checksum = match (Algorithm::requested(head)?, head.header("x-amz-checksum-type")) {
        (None, None) => None,
        (None, Some(_)) => {
            return Err(refusal!(InvalidRequest, "x-amz-checksum-type needs x-amz-checksum-algorithm."));
        }
        (Some(algorithm), kind) => {
            Some(Checksum { composite: algorithm.is_composite(kind)?, ..algorithm.checksum(&[]) })
        }
    };
    let names = head.headers.keys().map(|name| name.as_str()).filter(|name| Fact::describes_object(name));
    new.attributes.opening = Some(Opening {
        initiator: request.caller.account().map(|account| account.id.clone()),
        headers: names.filter_map(|name| Some((name.to_owned(), head.header(name)?.to_owned()))).collect(),
        token: UploadName::new_token(),
    });
    let id = permit.catalog().create_upload(permit.id(), new.clone()).await?;
    let upload = Upload {
        key: new.key,
        id,
        initiated: request.now,
        owner: new.owner,
        tier: new.tier,
        attributes: new.attributes,
    };
    let reply = Reply::xml(&dto::CreateMultipartUploadOutput {
        bucket: Some(head.bucket.clone()),
        key: Some(head.key.clone()),
        upload_id: Some(UploadName::of(&upload).to_string()),
        ..Default::default()
    })?;
    let checksum = upload.attributes.checksum.as_ref();
    let reply = reply.optional("x-amz-checksum-algorithm", checksum.map(|checksum| &checksum.algorithm));
    let reply = reply.optional("x-amz-checksum-type", checksum.map(checksum::kind));
    Ok(describe_abort(encryption::describe(reply, head, &upload.attributes), &permit, &upload))
}

pub async fn put_part(request: &Request<'_>, payload: &mut Payload) -> Result<Reply> {
    let target = Target::of(request).await?;
    let mut promises = Promises::of(request.head, payload)?;
    let is_asked = promises.algorithm.is_some() || target.upload.attributes.checksum.is_some();
    promises.algorithm = Some(target.algorithm(promises.algorithm)?);
    let options = target.options(request, write::stated_size(request.head, payload)?)?;
    target.foresee(options.size).await?;
    let (staged, digests) =
        write::stage(&target.permit, payload.pieces(), promises.hashing(options.size), options).await?;
    promises.check(&digests, payload.trailer())?;
    let part = target.commit(request.head, staged, digests).await?;
    let checksum = promises.algorithm.zip(part.checksum).filter(|_| is_asked);
    let reply = checksum
        .into_iter()
        .fold(Reply::default(), |reply, (algorithm, value)| reply.header(algorithm.header(), value));
    Ok(encryption::describe(reply.etag(&part.etag), request.head, &target.upload.attributes))
}

pub async fn list_parts(request: &Request<'_>) -> Result<Reply> {
    let (permit, upload) = request.permit_upload().await?;
    if encryption::has_customer_key(request.head) {
        encryption::unlock(request, &permit, &upload.attributes, Side::Object)?;
    }
    let limit = page_size(request.head.parsed_parameter("max-parts")?);
    let after: u16 = request.head.parsed_parameter("part-number-marker")?.unwrap_or(0);
    let mut parts = permit.catalog().parts(upload.id, after.into(), limit + 1).await?;
    let is_truncated = parts.len() > limit;
    parts.truncate(limit);
    let (owners, checksum) = (Owners::load(permit.catalog()).await?, upload.attributes.checksum.as_ref());
    let entries = parts.iter().map(|part| {
        let entry = dto::Part {
            part_number: Some(part.number as i32),
            size: Some(part.size as i64),
            e_tag: Some(dto::ETag::Strong(part.etag.clone())),
            last_modified: Some(modification_time(part.modified)),
            ..Default::default()
        };
        with_checksum!(checksum::of_part(checksum, part), entry)
    });
    let reply = Reply::xml(&dto::ListPartsOutput {
        bucket: Some(request.head.bucket.clone()),
        key: Some(upload.key.clone()),
        upload_id: Some(UploadName::of(&upload).to_string()),
        initiator: Some(owners.initiator(&upload)),
        owner: Some(owners.owner(permit.owner_of(&upload.owner))),
        storage_class: Some(upload.class().to_owned().into()),
        checksum_algorithm: checksum.map(|checksum| checksum.algorithm.clone().into()),
        checksum_type: checksum.map(checksum::document_kind),
        max_parts: Some(limit as i32),
        part_number_marker: Some(after.into()),
        next_part_number_marker: Some(parts.last().map_or(after.into(), |part| part.number as i32)),
        is_truncated: Some(is_truncated),
        parts: Some(entries.collect()),
        ..Default::default()
    })?;
    Ok(describe_abort(reply, &permit, &upload))
}

pub async fn abort(request: &Request<'_>) -> Result<Reply> {
    let (permit, upload) = request.permit_upload().await?;
    let stated = conditions::time_header(request.head, "x-amz-if-match-initiated-time")?;
    if stated.is_some_and(|stated| stated.0 / 1000 != upload.initiated.0 / 1000) {
        return Err(anabranch_catalog::Error::PreconditionFailed.into());
    }
    permit.catalog().abort_upload(permit.id(), upload.key, upload.id).await?;
    Ok(Reply::no_content())
}

/// The part that a request is about to write.
pub struct Target<'a> {
    pub permit: Permit<'a>,
    pub upload: Upload,
    number: u32,
}

impl<'a> Target<'a> {
    pub async fn of(request: &'a Request<'a>) -> Result<Self> {
        let number = request
            .part_number()?
            .ok_or_else(|| refusal!(InvalidArgument, "The request needs a partNumber."))?;
        let (permit, upload) = request.permit_upload().await?;
        lock::require_unchanged(request, &upload.attributes)?;
        encryption::refuse_blocked(&permit, upload.attributes.encryption.as_ref())?;
        Ok(Self { permit, upload, number })
    }

    /// Spares the client the sending of a part that is sure to be refused.
    pub async fn foresee(&self, size: Option<u64>) -> Result<()> {
        let Some(size) = size.filter(|_| self.permit.settings().quota_bytes.is_some()) else { return Ok(()) };
        Ok(self.permit.catalog().foresee_part(self.permit.id(), self.upload.id, self.number, size).await?)
    }

    /// Where nobody names one it is CRC64NVME, as on AWS, since the completion may still state that of the whole.
    pub fn algorithm(&self, carried: Option<Algorithm>) -> Result<Algorithm> {
        let chosen =
            self.upload.attributes.checksum.as_ref().map(|checksum| Algorithm::parse(&checksum.algorithm));
        match (chosen.transpose()?, carried) {
            (Some(chosen), Some(carried)) if chosen != carried => Err(refusal!(
                InvalidRequest,
                "The upload's checksums are {}, not {}.",
                chosen.name(),
                carried.name()
            )),
            (chosen, carried) => Ok(chosen.or(carried).unwrap_or(Algorithm::Crc64Nvme)),
        }
    }

    pub fn options(&self, request: &Request, size: Option<u64>) -> Result<WriteOptions> {
        let key = encryption::unlock(request, &self.permit, &self.upload.attributes, Side::Object)?;
        let (tier, profile) = (Some(self.upload.tier.clone()), request.profile(&self.permit));
        Ok(WriteOptions { size, part_number: Some(self.number), tier, key, profile })
    }

    pub async fn commit(&self, head: &Head, staged: Staged, digests: Digests) -> Result<Part> {
        let Self { permit, upload, number } = self;
        let part = Part {
            number: *number,
            size: digests.size,
            etag: encryption::etag(&digests.md5, upload.attributes.encryption.as_ref(), head),
            checksum: digests.checksum.map(|checksum| checksum.value),
            ..Part::default()
        };
        let put =
            |content| permit.catalog().put_part(permit.id(), upload.key.clone(), upload.id, part, content);
        Ok(staged.commit(put).await?)
    }
}

fn describe_abort(reply: Reply, permit: &Permit, upload: &Upload) -> Reply {
    let Some((due, rule)) = abort_of(&permit.settings().lifecycle, upload) else { return reply };
    reply.optional("x-amz-abort-date", lifecycle::printable(due)).header("x-amz-abort-rule-id", rule)
}
