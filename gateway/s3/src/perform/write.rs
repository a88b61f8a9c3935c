//! PutObject, and the steps that it shares with the other writes.

use anabranch_catalog::{Object, VersionId};
use anabranch_engine::{Staged, WriteOptions};
use bytes::Bytes;
use futures::{Stream, TryStreamExt};
use http::header::HOST;
use percent_encoding::utf8_percent_encode;

use super::draft::Draft;
use super::{encryption, lifecycle};
use crate::authorise::permit::Permit;
use crate::authorise::request::Request;
use crate::wire::body::hashing::{Digests, Hashing};
use crate::wire::body::payload::Payload;
use crate::wire::body::promises::Promises;
use crate::wire::error::{Error, Result, refusal};
use crate::wire::head::{Head, PATH_ESCAPES};
use crate::wire::limits;
use crate::wire::reply::Reply;

pub async fn put(request: &Request<'_>, payload: &mut Payload) -> Result<Reply> {
    let draft = Draft::of(request).await?;
    let promises = Promises::of(request.head, payload)?;
    let options = draft.options(request, stated_size(request.head, payload)?);
    draft.foresee(options.size).await?;
    let (staged, digests) =
        stage(&draft.permit, payload.pieces(), promises.hashing(options.size), options).await?;
    promises.check(&digests, payload.trailer())?;
    let (permit, object) = publish(request.head, draft, staged, digests).await?;
    let reply = Reply::default().etag(&object.etag).checksum(object.attributes.checksum.as_ref());
    Ok(describe(reply, request, &permit, &object))
}

/// The size of a body, or `None` if HTTP's own chunks will tell.
pub fn stated_size(head: &Head, payload: &Payload) -> Result<Option<u64>> {
    if !["content-length", "transfer-encoding"].iter().any(|name| head.headers.contains_key(*name)) {
        return Err(refusal!(MissingContentLength, "The request needs a Content-Length."));
    }
    payload.length().map(|size| check_size(size).map(|()| size)).transpose()
}

pub fn check_size(size: u64) -> Result<()> {
    if size > limits::UPLOAD_BYTES {
        let limit = limits::UPLOAD_BYTES;
        return Err(refusal!(
            EntityTooLarge,
            "One request may write at most {limit} bytes; use a multipart upload."
        ));
    }
    Ok(())
}

/// Hashes bytes and sends them to the nodes. Nothing is visible until the result is committed.
pub async fn stage(
    permit: &Permit<'_>,
    pieces: impl Stream<Item = Result<Bytes>> + Send,
    mut hashing: Hashing,
    options: WriteOptions,
) -> Result<(Staged, Digests)> {
    let pieces = std::pin::pin!(pieces);
    let hashed = futures::stream::try_unfold((pieces, &mut hashing), |(mut pieces, hashing)| async move {
        let Some(piece) = pieces.try_next().await? else { return Ok::<_, Error>(None) };
        hashing.update(&piece).await?;
        check_size(hashing.size())?;
        Ok(Some((piece, (pieces, hashing))))
    });
    let staged = permit.engine().write(hashed.err_into(), options).await?;
    Ok((staged, hashing.finish().await?))
}

pub async fn publish<'a>(
    head: &Head,
    draft: Draft<'a>,
    staged: Staged,
    digests: Digests,
) -> Result<(Permit<'a>, Object)> {
    let Draft { permit, mut new, .. } = draft;
    new.size = digests.size;
    new.etag = encryption::etag(&digests.md5, new.attributes.encryption.as_ref(), head);
    new.attributes.checksum = digests.checksum;
    let object = staged.commit(|content| permit.catalog().put_object(permit.id(), new, content)).await?;
    Ok((permit, object))
}

/// Adds the headers that both the writer and the readers of a version get.
pub fn describe(reply: Reply, request: &Request, permit: &Permit, object: &Object) -> Reply {
    // Only a reader is told of a null version.
    let is_told = |version: &VersionId| *version != VersionId::Null || request.head.method.is_safe();
    let reply = reply.version(permit.shown_version(object).filter(is_told));
    let reply = encryption::describe(reply, request.head, &object.attributes);
    lifecycle::describe(reply, permit, object)
}

/// The URL of the request's object.
pub fn location(request: &Request) -> String {
    let (head, scheme) = (request.head, if request.origin.secure { "https" } else { "http" });
    let bucket = if head.virtual_host { String::new() } else { format!("/{}", head.bucket) };
    let key = utf8_percent_encode(&head.key, PATH_ESCAPES);
    format!("{scheme}://{}{bucket}/{key}", head.header(HOST).unwrap_or("localhost"))
}
