//! Listings of objects, versions and uploads.

use std::io::Write;

use anabranch_catalog::{ListQuery, Object, Page};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use percent_encoding::utf8_percent_encode;
use s3s::dto;
use s3s::xml::{SerResult, Serialize, SerializeContent, Serializer};

use super::owners::Owners;
use crate::authorise::permit::Permit;
use crate::authorise::request::Request;
use crate::authorise::request::{page_size, parse_version};
use crate::wire::error::{Result, refusal};
use crate::wire::head::{Head, PATH_ESCAPES};
use crate::wire::reply::{Reply, modification_time};
use crate::wire::upload_name::UploadName;
use crate::wire::{checksum, xml};

pub async fn objects(request: &Request<'_>) -> Result<Reply> {
    let permit = request.permit().await?;
    let listing = Listing::of(request.head, "max-keys", request.head.parameter("marker"))?;
    let page = permit.catalog().list_objects(permit.id(), listing.query.clone()).await?;
    let owners = Owners::load(permit.catalog()).await?;
    Reply::xml(&dto::ListObjectsOutput {
        name: Some(request.head.bucket.clone()),
        // AWS's own clients do not decode this one field.
        prefix: Some(listing.query.prefix.clone()),
        delimiter: listing.delimiter(),
        encoding_type: listing.encoding_type(),
        max_keys: Some(listing.query.limit as i32),
        marker: Some(listing.encode(&listing.query.after)),
        is_truncated: Some(page.next.is_some()),
        next_marker: page.next.as_ref().map(|next| listing.encode(next)),
        common_prefixes: listing.common_prefixes(&page),
        contents: Some(
            page.entries.into_iter().map(|object| listing.entry(object, &permit, Some(&owners))).collect(),
        ),
        request_charged: None,
    })
}

pub async fn objects_v2(request: &Request<'_>) -> Result<Reply> {
    let (head, permit) = (request.head, request.permit().await?);
    if head.parameter("list-type") != Some("2") {
        return Err(refusal!(InvalidArgument, "list-type must be 2."));
    }
    let (token, start_after) = (head.parameter("continuation-token"), head.parameter("start-after"));
    let resumed = token.filter(|token| !token.is_empty()).map(|token| {
        let key = BASE64_URL_SAFE_NO_PAD.decode(token).ok().and_then(|key| String::from_utf8(key).ok());
        key.ok_or_else(|| refusal!(InvalidArgument, "The continuation token is not one of ours."))
    });
    let listing = Listing::of(head, "max-keys", resumed.transpose()?.as_deref().or(start_after))?;
    let page = permit.catalog().list_objects(permit.id(), listing.query.clone()).await?;
    let fetch_owner = head.parameter("fetch-owner").is_some_and(|value| value.eq_ignore_ascii_case("true"));
    let owners = if fetch_owner { Some(Owners::load(permit.catalog()).await?) } else { None };
    Reply::xml(&dto::ListObjectsV2Output {
        name: Some(head.bucket.clone()),
        prefix: Some(listing.encode(&listing.query.prefix)),
        delimiter: listing.delimiter(),
        encoding_type: listing.encoding_type(),
        max_keys: Some(listing.query.limit as i32),
        key_count: Some((page.entries.len() + page.prefixes.len()) as i32),
        start_after: start_after.map(|key| listing.encode(key)),
        continuation_token: token.map(str::to_owned),
        is_truncated: Some(page.next.is_some()),
        next_continuation_token: page.next.as_ref().map(|next| BASE64_URL_SAFE_NO_PAD.encode(next)),
        common_prefixes: listing.common_prefixes(&page),
        contents: Some(
            page.entries.into_iter().map(|object| listing.entry(object, &permit, owners.as_ref())).collect(),
        ),
        request_charged: None,
    })
}

pub async fn versions(request: &Request<'_>) -> Result<Reply> {
    let (head, permit) = (request.head, request.permit().await?);
    let listing = Listing::of(head, "max-keys", head.parameter("key-marker"))?;
    let marker = head.parameter("version-id-marker").filter(|marker| !marker.is_empty());
    if marker.is_some() && listing.query.after.is_empty() {
        return Err(refusal!(InvalidArgument, "A version-id-marker needs a key-marker."));
    }
    let after = marker.map(parse_version).transpose()?;
    let page = permit.catalog().list_versions(permit.id(), listing.query.clone(), after).await?;
    let owners = Owners::load(permit.catalog()).await?;
    let last = page.entries.last().filter(|last| Some(&last.key) == page.next.as_ref());
    let frame = dto::ListObjectVersionsOutput {
        name: Some(head.bucket.clone()),
        prefix: Some(listing.encode(&listing.query.prefix)),
        delimiter: listing.delimiter(),
        encoding_type: listing.encoding_type(),
        max_keys: Some(listing.query.limit as i32),
        key_marker: Some(listing.encode(&listing.query.after)),
        version_id_marker: Some(marker.unwrap_or("").to_owned()),
        is_truncated: Some(page.next.is_some()),
        next_key_marker: page.next.as_ref().map(|next| listing.encode(next)),
        next_version_id_marker: last.map(|last| last.version.to_string()),
        common_prefixes: listing.common_prefixes(&page),
        ..Default::default()
    };
    let entries = page.entries.into_iter().map(|object| {
        let (is_marker, version_id) = (object.delete_marker, Some(object.version.to_string()));
        let is_latest = Some(object.superseded.is_none());
        let dto::Object {
            key,
            last_modified,
            owner,
            e_tag,
            size,
            storage_class,
            checksum_algorithm,
            checksum_type,
            ..
        } = listing.entry(object, &permit, Some(&owners));
        let common =
            dto::ObjectVersion { key, version_id, is_latest, last_modified, owner, ..Default::default() };
        if is_marker {
            return ("DeleteMarker", common);
        }
        let storage_class = storage_class.map(|class| class.as_str().to_owned().into());
        (
            "Version",
            dto::ObjectVersion { e_tag, size, storage_class, checksum_algorithm, checksum_type, ..common },
        )
    });
    Reply::xml(&Versions { frame, entries: entries.collect() })
}

pub async fn uploads(request: &Request<'_>) -> Result<Reply> {
    let (head, permit) = (request.head, request.permit().await?);
    let listing = Listing::of(head, "max-uploads", head.parameter("key-marker"))?;
    let marker = head
        .parameter("upload-id-marker")
        .filter(|marker| !marker.is_empty() && !listing.query.after.is_empty());
    let after = marker.map(|id| {
        UploadName::parse(id)
            .map(|name| name.id)
            .ok_or_else(|| refusal!(InvalidArgument, "{id:?} is not an upload id."))
    });
    let page = permit.catalog().list_uploads(permit.id(), listing.query.clone(), after.transpose()?).await?;
    let owners = Owners::load(permit.catalog()).await?;
    let last = page.entries.last().filter(|last| Some(&last.key) == page.next.as_ref());
    let entries = page.entries.iter().map(|upload| dto::MultipartUpload {
        key: Some(listing.encode(&upload.key)),
        upload_id: Some(UploadName::of(upload).to_string()),
        initiated: Some(modification_time(upload.initiated)),
        initiator: Some(owners.initiator(upload)),
        owner: Some(owners.owner(permit.owner_of(&upload.owner))),
        storage_class: Some(upload.class().to_owned().into()),
        checksum_algorithm: upload
            .attributes
            .checksum
            .as_ref()
            .map(|checksum| checksum.algorithm.clone().into()),
        checksum_type: upload.attributes.checksum.as_ref().map(checksum::document_kind),
    });
    Reply::xml(&dto::ListMultipartUploadsOutput {
        bucket: Some(head.bucket.clone()),
        prefix: Some(listing.encode(&listing.query.prefix)),
        delimiter: listing.delimiter(),
        encoding_type: listing.encoding_type(),
        max_uploads: Some(listing.query.limit as i32),
        key_marker: Some(listing.encode(&listing.query.after)),
        upload_id_marker: Some(marker.unwrap_or("").to_owned()),
        is_truncated: Some(page.next.is_some()),
        next_key_marker: page.next.as_ref().map(|next| listing.encode(next)),
        next_upload_id_marker: last.map(|last| UploadName::of(last).to_string()),
        common_prefixes: listing.common_prefixes(&page),
        uploads: Some(entries.collect()),
        request_charged: None,
    })
}

/// The parameters that all listings share.
struct Listing {
    query: ListQuery,
    url_encoded: bool,
}

impl Listing {
    fn of(head: &Head, limit_parameter: &str, after: Option<&str>) -> Result<Self> {
        let url_encoded = match head.parameter("encoding-type") {
            None => false,
            Some("url") => true,
            Some(_) => return Err(refusal!(InvalidArgument, "encoding-type must be url.")),
        };
        let query = ListQuery {
            prefix: head.parameter("prefix").unwrap_or("").to_owned(),
            delimiter: head.parameter("delimiter").unwrap_or("").to_owned(),
            after: after.unwrap_or("").to_owned(),
            limit: page_size(head.parsed_parameter(limit_parameter)?),
        };
        Ok(Self { query, url_encoded })
    }

    fn encode(&self, key: &str) -> String {
        if self.url_encoded { utf8_percent_encode(key, PATH_ESCAPES).to_string() } else { key.to_owned() }
    }

    fn encoding_type(&self) -> Option<dto::EncodingType> {
        self.url_encoded.then(|| dto::EncodingType::from_static("url"))
    }

    fn delimiter(&self) -> Option<String> {
        (!self.query.delimiter.is_empty()).then(|| self.encode(&self.query.delimiter))
    }

    fn common_prefixes<T>(&self, page: &Page<T>) -> Option<Vec<dto::CommonPrefix>> {
        Some(
            page.prefixes
                .iter()
                .map(|prefix| dto::CommonPrefix { prefix: Some(self.encode(prefix)) })
                .collect(),
        )
    }

    fn entry(&self, object: Object, permit: &Permit, owners: Option<&Owners>) -> dto::Object {
        dto::Object {
            key: Some(self.encode(&object.key)),
            storage_class: Some(object.class().to_owned().into()),
            last_modified: Some(modification_time(object.modified)),
            owner: owners.map(|owners| owners.owner(permit.owner_of(&object.owner))),
            e_tag: Some(dto::ETag::Strong(object.etag)),
            size: Some(object.size as i64),
            checksum_type: object.attributes.checksum.as_ref().map(checksum::document_kind),
            checksum_algorithm: object.attributes.checksum.map(|checksum| vec![checksum.algorithm.into()]),
            restore_status: None,
        }
    }
}

/// `s3s` would list all delete markers before all versions, and lose the order of a key's history.
struct Versions {
    frame: dto::ListObjectVersionsOutput,
    /// Each with the name of its element.
    entries: Vec<(&'static str, dto::ObjectVersion)>,
}

impl Serialize for Versions {
    fn serialize<W: Write>(&self, writer: &mut Serializer<W>) -> SerResult {
        writer.element_with_ns("ListVersionsResult", xml::NAMESPACE, |writer| {
            self.frame.serialize_content(writer)?;
            self.entries.iter().try_for_each(|(name, entry)| writer.content(name, entry))
        })
    }
}
