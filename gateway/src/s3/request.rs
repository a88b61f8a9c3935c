//! An authenticated request, as the operations see it.

use std::sync::OnceLock;

use anabranch_catalog::{Selection, Timestamp, UploadId, VersionId};
use s3s::xml::{Deserialize, Serialize};

use super::access::{Lookup, Permit};
use super::auth::Caller;
use super::body::{Payload, Promises};
use super::error::{Result, refusal};
use super::front::Shared;
use super::head::Head;
use super::origin::Origin;
use super::{limits, xml};

#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub front: &'a Shared,
    pub head: &'a Head,
    pub caller: &'a Caller,
    pub origin: Origin,
    /// When it arrived.
    pub now: Timestamp,
    /// The signer and key of a browser upload, for the log. Only its body tells them.
    pub form: &'a OnceLock<(Caller, String)>,
}

impl<'a> Request<'a> {
    pub fn version(&self) -> Result<Option<VersionId>> {
        self.head.parameter("versionId").map(parse_version).transpose()
    }

    /// The version that the request addresses, without its bytes.
    pub fn lookup(&self) -> Result<Lookup<'a>> {
        Ok(Lookup {
            key: &self.head.key,
            version: self.version()?,
            selection: Selection::All,
            with_content: false,
        })
    }

    /// An id that we never issued reads as zero, which no upload has.
    pub fn upload_id(&self) -> UploadId {
        self.head.parameter("uploadId").and_then(parse_upload_id).unwrap_or(0)
    }

    pub fn part_number(&self) -> Result<Option<u32>> {
        match self.head.parsed_parameter("partNumber")? {
            Some(number) if !(1..=limits::PARTS).contains(&number) => {
                Err(refusal!(InvalidArgument, "partNumber must be from 1 to {}.", limits::PARTS))
            }
            number => Ok(number),
        }
    }

    /// The SLA profile of the key, or else of its account, or else of the bucket.
    pub fn profile(&self, permit: &Permit) -> Option<String> {
        let of_key = self.caller.key().and_then(|key| key.sla.as_ref());
        of_key.or_else(|| self.caller.account()?.sla.as_ref()).or(permit.settings().sla.as_ref()).cloned()
    }

    /// The checked body of a request that carries a setting.
    pub async fn body(&self, payload: &mut Payload) -> Result<bytes::Bytes> {
        payload.whole(Promises::of(self.head, payload)?, limits::XML_BYTES).await
    }

    pub async fn document<T: for<'xml> Deserialize<'xml> + Serialize>(
        &self,
        payload: &mut Payload,
    ) -> Result<T> {
        xml::parse(&self.body(payload).await?)
    }
}

pub fn parse_version(text: &str) -> Result<VersionId> {
    text.parse().map_err(|_| refusal!(InvalidArgument, "{text:?} is not a version id."))
}

pub fn format_upload_id(id: UploadId) -> String {
    format!("{id:016x}")
}

pub fn parse_upload_id(text: &str) -> Option<UploadId> {
    UploadId::from_str_radix(text, 16).ok().filter(|id| format_upload_id(*id) == text)
}

/// How many entries a page holds, given what the client asked for.
pub fn page_size(asked: Option<u32>) -> usize {
    asked.map_or(limits::PAGE_ENTRIES, |asked| limits::PAGE_ENTRIES.min(asked as usize))
}
