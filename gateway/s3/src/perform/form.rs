//! PostObject: an upload from an HTML form, streamed.

use anabranch_catalog::Attributes;
use futures::StreamExt;
use http::header::{CONTENT_TYPE, HOST, LOCATION};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use quick_xml::escape::escape;
use s3s::dto;

use super::draft::{CONTENT_HEADERS, Draft, metadata};
use super::{form_policy, tagging, write};
use crate::authenticate::Caller;
use crate::authorise::request::Request;
use crate::route;
use crate::route::vetting;
use crate::wire::body::form;
use crate::wire::body::form::Fields;
use crate::wire::body::payload::Payload;
use crate::wire::body::promises::Promises;
use crate::wire::error::{Result, refusal};
use crate::wire::head::Head;
use crate::wire::reply::Reply;
use crate::wire::{head, limits, xml};

pub async fn post(request: &Request<'_>, payload: &mut Payload) -> Result<Reply> {
    let boundary = request.head.header(CONTENT_TYPE).and_then(|kind| multer::parse_boundary(kind).ok());
    let boundary = boundary.ok_or_else(|| {
        refusal!(RequestIsNotMultiPartContent, "A POST to a bucket must be multipart/form-data.")
    })?;
    if request.caller.account().is_some() {
        return Err(refusal!(
            InvalidArgument,
            "A form carries its signature in its fields, not in headers or the query."
        ));
    }
    let (mut fields, file) = form::read(payload, boundary).await?;
    expand(&mut fields, file.name())?;
    let key = fields.get("key").filter(|key| !key.is_empty());
    let key =
        key.ok_or_else(|| refusal!(InvalidArgument, "The form needs a field named key, before the file."))?;
    head::check_key(key)?;
    fields.insert("bucket".to_owned(), request.head.bucket.clone());
    let (mut signer, mut sizes) = (Caller::Anonymous, 0..=u64::MAX);
    if SIGNATURE_FIELDS.iter().any(|name| fields.contains_key(*name)) {
        signer = request.front.authenticator.authenticate_form(&fields, request.now).await?;
        sizes = form_policy::check(&fields["policy"], &fields, request.now)?;
    }

    let head = as_put(request.head, &fields)?;
    let (caller, _) = request.form.get_or_init(|| (signer, head.key.clone()));
    let request = &Request { head: &head, caller, ..*request };
    let tags =
        fields.get("tagging").map(|tagging| xml::parse::<dto::Tagging>(tagging.as_bytes())).transpose()?;
    let tags = tagging::from_list(tags.map(|tags| tags.tag_set).unwrap_or_default(), limits::OBJECT_TAGS)?;
    let draft = Draft::with(request, Attributes { tags, ..metadata(&head)? }).await?;
    let promises =
        Promises::of(&head, &Payload::new(s3s::Body::empty(), &head.headers, request.origin.address))?;
    draft.foresee(None).await?;
    let mut size = 0;
    let pieces = file.pieces().map(|piece| {
        let piece = piece?;
        size += piece.len() as u64;
        if size > *sizes.end() {
            Err(refusal!(EntityTooLarge, "The file is larger than the form's policy allows."))
        } else {
            Ok(piece)
        }
    });
    let options = draft.options(request, None);
    let (staged, digests) = write::stage(&draft.permit, pieces, promises.hashing(None), options).await?;
    if digests.size < *sizes.start() {
        return Err(refusal!(EntityTooSmall, "The file is smaller than the form's policy allows."));
    }
    promises.check(&digests, None)?;
    let (permit, object) = write::publish(&head, draft, staged, digests).await?;
    let reply = success(request, &fields, &object.etag)
        .etag(&object.etag)
        .checksum(object.attributes.checksum.as_ref());
    Ok(write::describe(reply, request, &permit, &object))
}

const SIGNATURE_FIELDS: [&str; 7] = [
    "policy",
    "awsaccesskeyid",
    "signature",
    "x-amz-algorithm",
    "x-amz-credential",
    "x-amz-date",
    "x-amz-signature",
];

/// Puts the file's name in place of `${filename}`. The fields must still fit their limit then.
fn expand(fields: &mut Fields, name: &str) -> Result<()> {
    const VARIABLE: &str = "${filename}";
    let size = fields.values().map(|value| value.len() + value.matches(VARIABLE).count() * name.len());
    if size.sum::<usize>() > limits::FORM_BYTES {
        let limit = limits::FORM_BYTES;
        return Err(refusal!(
            MaxPostPreDataLengthExceededError,
            "With the file's name, the fields exceed {limit} bytes."
        ));
    }
    for (field, value) in fields.iter_mut().filter(|(field, _)| !SIGNATURE_FIELDS.contains(&field.as_str())) {
        let name = if field == "tagging" { escape(name) } else { name.into() };
        *value = value.replace(VARIABLE, &name);
    }
    Ok(())
}

/// The head of the PutObject that the form amounts to. The POST's own headers are not signed, so only those
/// that say where it came from carry over.
fn as_put(post: &Head, fields: &Fields) -> Result<Head> {
    let mut headers = HeaderMap::new();
    for name in [HOST, http::header::REFERER, http::header::USER_AGENT] {
        headers.extend(post.headers.get(&name).map(|value| (name, value.clone())));
    }
    for (name, value) in fields {
        let header = match name.as_str() {
            "acl" => "x-amz-acl",
            "x-amz-tagging" | "x-amz-copy-source" => {
                return Err(refusal!(NotImplemented, "A form cannot have {name}."));
            }
            name if SIGNATURE_FIELDS.contains(&name) => continue,
            name if name.starts_with("x-amz-")
                || ["content-md5", "if-match", "if-none-match"].contains(&name)
                || CONTENT_HEADERS.contains(&name) =>
            {
                name
            }
            _ => continue,
        };
        let invalid = || refusal!(InvalidArgument, "The field {name} is not valid as a header.");
        let (header, value) = HeaderName::try_from(header)
            .ok()
            .zip(HeaderValue::from_bytes(value.as_bytes()).ok())
            .ok_or_else(invalid)?;
        headers.try_insert(header, value).map_err(|_| invalid())?;
    }
    let (method, uri, bucket) = (http::Method::PUT, post.uri.clone(), post.bucket.clone());
    let mut head = Head {
        method,
        uri,
        headers,
        query: Vec::new(),
        bucket,
        key: fields["key"].clone(),
        virtual_host: post.virtual_host,
    };
    let route = route::route(&head)?;
    vetting::vet(&mut head, route)?;
    Ok(head)
}

fn success(request: &Request, fields: &Fields, etag: &str) -> Reply {
    let (Head { bucket, key, .. }, location, etag) =
        (request.head, write::location(request), format!("\"{etag}\""));
    let redirect = fields.get("success_action_redirect").or_else(|| fields.get("redirect"));
    if let Some(mut url) = redirect.and_then(|url| url::Url::parse(url).ok()) {
        url.query_pairs_mut().extend_pairs([("bucket", bucket), ("key", key), ("etag", &etag)]);
        return Reply::default().status(StatusCode::SEE_OTHER).header(LOCATION, url.as_str());
    }
    let reply = match fields.get("success_action_status").map(String::as_str) {
        Some("200") => Reply::default(),
        Some("201") => {
            let elements = [("Location", &location), ("Bucket", bucket), ("Key", key), ("ETag", &etag)];
            let elements = elements.map(|(name, text)| format!("<{name}>{}</{name}>", escape(text))).concat();
            let document =
                format!(r#"<?xml version="1.0" encoding="UTF-8"?><PostResponse>{elements}</PostResponse>"#);
            Reply::document("application/xml", document.into_bytes()).status(StatusCode::CREATED)
        }
        _ => Reply::no_content(),
    };
    reply.header(LOCATION, location)
}
