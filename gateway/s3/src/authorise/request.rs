//! An authenticated request, as the operations see it.

use std::sync::{Arc, OnceLock};

use anabranch_catalog::{Cause, Event, Requester, Selection, Target, Timestamp, VersionId};
use s3s::xml::{Deserialize, Serialize};

use super::permit::Permit;
use super::question::Lookup;
use super::services::Services;
use crate::authenticate::Caller;
use crate::policy::action::Action;
use crate::policy::inquiry::Budget;
use crate::route::operation::Operation;
use crate::wire::body::payload::Payload;
use crate::wire::body::promises::Promises;
use crate::wire::denial::Denial;
use crate::wire::early::Early;
use crate::wire::error::{Result, refusal};
use crate::wire::head::Head;
use crate::wire::origin::Origin;
use crate::wire::reply::Reply;
use crate::wire::upload_name::UploadName;
use crate::wire::{limits, xml};

#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub front: &'a Services,
    pub id: &'a str,
    pub head: &'a Head,
    pub operation: Operation,
    /// What the operation needs to be allowed.
    pub action: Action,
    pub caller: &'a Caller,
    pub origin: Origin,
    /// When it arrived.
    pub now: Timestamp,
    /// The signer and key of a browser upload, for the log. Only its body tells them.
    pub form: &'a OnceLock<(Caller, String)>,
    /// The first denial of a request that is decided key by key, and so may succeed all the same.
    pub partial_denial: &'a OnceLock<Denial>,
    pub budget: &'a Budget,
    pub early: &'a Early,
    /// Whether it has come to the port of websites.
    pub is_website: bool,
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

    pub fn upload_name(&self) -> UploadName<'a> {
        self.head.parameter("uploadId").and_then(UploadName::parse).unwrap_or_default()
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

    /// What a bucket's notifications say of a change that this request makes.
    pub fn cause(&self, permit: &Permit) -> Cause {
        let event = match self.operation {
            Operation::PutObject => Some(Event::Put),
            Operation::PostObject => Some(Event::Post),
            Operation::CopyObject => Some(Event::Copy),
            Operation::CompleteMultipartUpload => Some(Event::Completion),
            Operation::DeleteObject | Operation::DeleteObjects => Some(Event::Delete),
            Operation::PutObjectTagging => Some(Event::PutTags),
            Operation::DeleteObjectTagging => Some(Event::DeleteTags),
            Operation::PutObjectAcl => Some(Event::PutAcl),
            _ => None,
        };
        let requester = (!permit.settings().notifications.is_empty()).then(|| {
            let account = self.caller.account().map(|account| account.id.clone());
            Arc::new(Requester { account, address: self.origin.address, request: self.id.into() })
        });
        Cause { event, requester, is_replica: false }
    }

    /// Whether the operator has defined a webhook or a site for both the bucket's owner and the caller.
    pub fn may_use(&self, permit: &Permit, target: &Target) -> bool {
        let caller = self.caller.account().map_or("", |account| &account.id);
        target.admits(&permit.bucket().owner) && target.admits(caller)
    }

    /// Sends the status and these headers now, ahead of the document.
    pub async fn answer_early(&self, headers: Reply) {
        self.early.send(self.front.complete(headers, Some(self.head), self.id).await);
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

/// How many entries a page holds, given what the client asked for.
pub fn page_size(asked: Option<u32>) -> usize {
    asked.map_or(limits::PAGE_ENTRIES, |asked| limits::PAGE_ENTRIES.min(asked as usize))
}
