//! CopyObject and UploadPartCopy. Blocks are shared unless the tier or the encryption changes.

use std::ops::Range;

use anabranch_catalog::{Attributes, Content, Encryption, Found, Object, Selection, VersionId};
use anabranch_engine::{Key, ReadOptions, Staged};
use bytes::Bytes;
use futures::{Stream, TryStreamExt};
use http::StatusCode;
use s3s::dto;

use super::draft::Draft;
use super::encryption::Side;
use super::multipart::Target;
use super::{draft, encryption, tagging, write};
use crate::authorise::decision::Gate;
use crate::authorise::permit::Permit;
use crate::authorise::question::{Lookup, Question};
use crate::authorise::request::Request;
use crate::authorise::request::parse_version;
use crate::policy::action::Action;
use crate::wire::body::hashing::{Digests, Hashing};
use crate::wire::checksum::{Algorithm, with_checksum};
use crate::wire::error::{Error, Result, refusal};
use crate::wire::head::Head;
use crate::wire::reply::{Reply, modification_time};
use crate::wire::{checksum, conditions, limits};

pub async fn object(request: &Request<'_>) -> Result<Reply> {
    let head = request.head;
    let source = Source::open(request, Selection::All).await?;
    let old = &source.object.attributes;
    let new_metadata = replaces(head, "x-amz-metadata-directive")?;
    let mut attributes = match new_metadata {
        true => draft::metadata(head)?,
        false => Attributes {
            headers: old.headers.clone(),
            metadata: old.metadata.clone(),
            ..Attributes::default()
        },
    };
    attributes.tags = if replaces(head, "x-amz-tagging-directive")? {
        tagging::from_header(head)?
    } else {
        source.tags()?
    };
    let mut draft = Draft::with(request, attributes).await?;
    let algorithm = Algorithm::requested(head)?;
    let is_itself =
        source.permit.id() == draft.permit.id() && source.object.key == head.key && source.version.is_none();
    let changes = new_metadata || algorithm.is_some() || draft.key.is_some() || source.key.is_some();
    let names_more =
        ["x-amz-storage-class", draft::REDIRECT_HEADER].iter().any(|name| head.headers.contains_key(*name));
    if is_itself && !changes && !names_more {
        return Err(refusal!(
            InvalidRequest,
            "A copy onto itself must change the metadata, storage class or encryption."
        ));
    }

    // Or it would undo a write or a delete that came in between.
    draft.new.condition.if_content = is_itself.then_some(source.object.content);

    let own_algorithm =
        old.checksum.as_ref().map(|checksum| Algorithm::parse(&checksum.algorithm)).transpose()?;
    let same_bytes = draft.new.tier == source.object.tier
        && matches!(
            (&old.encryption, &draft.new.attributes.encryption),
            (None, None) | (Some(Encryption::Managed(_)), Some(Encryption::Managed(_)))
        );
    let (permit, object) = if same_bytes && algorithm.is_none_or(|asked| Some(asked) == own_algorithm) {
        source.lend_to(&mut draft).await?;
        let Draft { permit, new, .. } = draft;
        let put = |content| permit.catalog().put_object(permit.id(), new, content);
        let object = Staged::shared(&source.content).commit(put).await?;
        (permit, object)
    } else {
        write::check_size(source.size())?;
        let size = Some(source.size());
        draft.foresee(size).await?;
        let hashing = Hashing::new(size, false, algorithm.or(own_algorithm));
        let options = draft.options(request, size);
        let rewrite =
            async { write::stage(&draft.permit, source.read(request).await?, hashing, options).await };
        let mut reserved = None;
        let headers = async {
            let versioning = draft.permit.settings().versioning;
            reserved = Some(draft.permit.catalog().reserve_version(versioning).await?);
            let reply = Reply::default().version(reserved.filter(|version| *version != VersionId::Null));
            Ok(source.describe(encryption::describe(reply, head, &draft.new.attributes)))
        };
        let (staged, digests) = keeping_alive(request, rewrite, headers).await?;
        draft.new.reserved = reserved;
        write::publish(head, draft, staged, digests).await?
    };

    let checksum = object.attributes.checksum.as_ref();
    let document = dto::CopyObjectResult {
        e_tag: Some(dto::ETag::Strong(object.etag.clone())),
        last_modified: Some(modification_time(object.modified)),
        checksum_type: checksum.map(checksum::document_kind),
        ..Default::default()
    };
    Ok(source.describe(write::describe(
        Reply::xml(&with_checksum!(checksum, document))?,
        request,
        &permit,
        &object,
    )))
}

pub async fn part(request: &Request<'_>) -> Result<Reply> {
    let target = Target::of(request).await?;
    let selection = match request.head.header("x-amz-copy-source-range").map(conditions::parse_range) {
        None => Selection::All,
        Some(Some(range @ Selection::Range { last: Some(_), .. })) => range,
        Some(_) => {
            return Err(refusal!(InvalidArgument, "x-amz-copy-source-range must read bytes=FIRST-LAST."));
        }
    };
    let source = Source::open(request, selection).await?;
    write::check_size(source.size())?;
    let options = target.options(request, Some(source.size()))?;
    let hashing = Hashing::new(options.size, false, Some(target.algorithm(None)?));
    target.foresee(options.size).await?;
    let is_plain = source.key.is_none() && options.key.is_none();
    let work = async {
        let pieces = source.read(request).await?;
        if is_plain
            && source.object.tier == target.upload.tier
            && matches!(source.content, Content::Extents(_))
        {
            // The part's ETag is the MD5 of its bytes, so they are read even though none is written.
            Ok((Staged::shared(&source.content), digest(pieces, hashing).await?))
        } else {
            write::stage(&target.permit, pieces, hashing, options).await
        }
    };
    let attributes = &target.upload.attributes;
    let describe = |reply| source.describe(encryption::describe(reply, request.head, attributes));
    let (staged, digests) = keeping_alive(request, work, async { Ok(describe(Reply::default())) }).await?;
    let part = target.commit(request.head, staged, digests).await?;
    let document = dto::CopyPartResult {
        e_tag: Some(dto::ETag::Strong(part.etag.clone())),
        last_modified: Some(modification_time(part.modified)),
        ..Default::default()
    };
    Reply::xml(&with_checksum!(checksum::of_part(attributes.checksum.as_ref(), &part), document))
        .map(describe)
}

/// If `work` takes long, sends `headers` ahead, so that the client does not give up.
async fn keeping_alive<T>(
    request: &Request<'_>,
    work: impl Future<Output = Result<T>>,
    headers: impl Future<Output = Result<Reply>>,
) -> Result<T> {
    let mut work = std::pin::pin!(work);
    if let Ok(outcome) = tokio::time::timeout(limits::COPY_SILENCE, &mut work).await {
        return outcome;
    }
    let announce = async {
        request.answer_early(headers.await?).await;
        Ok(())
    };
    Ok(tokio::try_join!(work, announce)?.0)
}

/// What is being copied, once the caller has been allowed to read it.
struct Source<'a> {
    gate: Gate<'a>,
    permit: Permit<'a>,
    /// As the request names it.
    version: Option<VersionId>,
    object: Object,
    range: Range<u64>,
    content: Content,
    key: Option<Key>,
}

impl<'a> Source<'a> {
    async fn open(request: &'a Request<'a>, selection: Selection) -> Result<Self> {
        let (bucket, key, version) = parse_source(request.head)?;
        let gate = request.gate_of(&bucket, "x-amz-source-expected-bucket-owner").await?;
        let lookup = Lookup { key: &key, version, selection, with_content: true };
        let (permit, found) =
            gate.find(Question::new(Action::GetObject, ""), lookup).await.map_err(|error| {
                match error.code() {
                    "MethodNotAllowed" => {
                        refusal!(InvalidRequest, "The source of a copy cannot be a delete marker.")
                    }
                    _ => error,
                }
            })?;
        let Found { object, range, content, .. } = found;
        conditions::ON_COPY_SOURCE.require_modified(request.head, &object)?;
        let is_within =
            !matches!(selection, Selection::Range { last: Some(last), .. } if last >= object.size);
        let Some((range, content)) = range.zip(content).filter(|_| is_within) else {
            let message = format!("The range does not lie within the source's {} bytes.", object.size);
            return Err(Error::custom("InvalidRange", StatusCode::BAD_REQUEST, message));
        };
        let key = encryption::unlock(request, &permit, &object.attributes, Side::CopySource)?;
        Ok(Self { gate, permit, version, object, range, content, key })
    }

    fn size(&self) -> u64 {
        self.range.end - self.range.start
    }

    fn tags(&self) -> Result<anabranch_catalog::Tags> {
        if !self.object.attributes.tags.is_empty() {
            let question = Question {
                object: Some(&self.object),
                ..Question::new(Action::GetObjectTagging, &self.object.key)
            };
            self.gate.permit(question.on(self.version))?;
        }
        Ok(self.object.attributes.tags.clone())
    }

    /// Gives a draft all that follows from having the same stored bytes.
    async fn lend_to(&self, draft: &mut Draft<'_>) -> Result<()> {
        let Object { size, etag, attributes, content, .. } = self.object.clone();
        let Attributes { checksum, parts, encryption, .. } = attributes;
        if let Some(count) = parts {
            draft.new.parts = self.permit.catalog().parts(content, 0, limits::PARTS as usize).await?;
            if draft.new.parts.len() != count as usize {
                return Err(refusal!(
                    ServiceUnavailable,
                    "The source was replaced during the copy. Try again."
                ));
            }
        }
        (draft.new.size, draft.new.etag) = (size, etag);
        draft.new.attributes =
            Attributes { checksum, parts, encryption, ..std::mem::take(&mut draft.new.attributes) };
        Ok(())
    }

    async fn read(&self, request: &Request<'_>) -> Result<impl Stream<Item = Result<Bytes>> + Send + use<>> {
        let options = ReadOptions { key: self.key.clone(), profile: request.profile(&self.permit) };
        Ok(self.permit.engine().read(self.content.clone(), options).await?.err_into())
    }

    fn describe(&self, reply: Reply) -> Reply {
        let version = self.permit.shown_version(&self.object);
        reply.optional("x-amz-copy-source-version-id", version.map(|version| version.to_string()))
    }
}

fn parse_source(head: &Head) -> Result<(Box<str>, Box<str>, Option<VersionId>)> {
    match dto::CopySource::parse(&head.copy_source().unwrap_or_default()) {
        Ok(dto::CopySource::Bucket { bucket, key, version_id }) if !key.is_empty() => {
            Ok((bucket, key, version_id.as_deref().map(parse_version).transpose()?))
        }
        _ => Err(refusal!(InvalidArgument, "x-amz-copy-source must read BUCKET/KEY, URL-encoded.")),
    }
}

fn replaces(head: &Head, directive: &str) -> Result<bool> {
    match head.header(directive) {
        None | Some("COPY") => Ok(false),
        Some("REPLACE") => Ok(true),
        Some(_) => Err(refusal!(InvalidArgument, "{directive} must be COPY or REPLACE.")),
    }
}

async fn digest(pieces: impl Stream<Item = Result<Bytes>>, mut hashing: Hashing) -> Result<Digests> {
    let mut pieces = std::pin::pin!(pieces);
    while let Some(piece) = pieces.try_next().await? {
        hashing.update(&piece).await?;
    }
    hashing.finish().await
}
