//! Serves a bucket as a website. Each object is read as an unsigned GET would read it.

pub mod address;

use anabranch_catalog::Website;
use http::header::*;
use http::{HeaderMap, Method, StatusCode};
use quick_xml::escape::escape;

use self::address::Address;
use crate::authorise::request::Request;
use crate::perform::draft::REDIRECT_HEADER;
use crate::perform::read;
use crate::wire::error::{Error, Result, refusal};
use crate::wire::head::{Head, check_key};
use crate::wire::reply::Reply;

/// What a policy's conditions may ask about.
const SENDER: [HeaderName; 3] = [HOST, REFERER, USER_AGENT];
const CONDITIONS: [HeaderName; 6] =
    [RANGE, IF_RANGE, IF_MATCH, IF_NONE_MATCH, IF_MODIFIED_SINCE, IF_UNMODIFIED_SINCE];

pub async fn serve(request: &Request<'_>) -> Result<Reply> {
    let head = request.head;
    if !matches!(head.method, Method::GET | Method::HEAD) {
        return Err(refusal!(MethodNotAllowed, "A website answers only GET and HEAD.")
            .header("allow", "GET, HEAD".into()));
    }
    let website = request.front.authoriser.website(&head.bucket).await?.ok_or_else(|| {
        Error::custom(
            "NoSuchWebsiteConfiguration",
            StatusCode::NOT_FOUND,
            "The bucket is not set up as a website.",
        )
    })?;
    let address = Address::of(request);
    if let Some(reply) = address.redirect(&website, None) {
        return Ok(reply);
    }
    let (index, is_folder) =
        (website.index.as_deref().unwrap_or_default(), head.key.is_empty() || head.key.ends_with('/'));
    let key = if is_folder { format!("{}{index}", head.key) } else { head.key.clone() };
    let error = match get(request, key, head.method.clone(), true).await {
        Ok(reply) => return Ok(followed(reply)),
        Err(error) => error,
    };
    let is_absent = matches!(error.status(), StatusCode::FORBIDDEN | StatusCode::NOT_FOUND);
    if is_absent
        && !is_folder
        && get(request, format!("{}/{index}", head.key), Method::HEAD, false).await.is_ok()
    {
        return Ok(address.as_folder());
    }
    match address.redirect(&website, Some(error.status().as_u16())) {
        Some(reply) => Ok(reply),
        None if is_absent => error_document(request, &website, error).await,
        None => Err(error),
    }
}

/// For a site that has no page of its own for it.
pub fn failure(error: &Error, request_id: &str) -> Reply {
    error.log(request_id);
    let (status, message) = (error.status(), escape(error.message()));
    let page = format!(
        "<!doctype html>\n<title>{status}</title>\n<h1>{status}</h1>\n\
         <p>{message}</p>\n<p>{}, request {request_id}</p>\n",
        error.code()
    );
    let reply = Reply::document("text/html; charset=utf-8", page.into_bytes()).status(status);
    // A delete marker's id is not for a visitor to see.
    let headers = error.headers().iter().filter(|(name, _)| !name.starts_with("x-amz-"));
    headers.fold(reply, |reply, (name, value)| reply.header(*name, value))
}

async fn get(request: &Request<'_>, key: String, method: Method, with_conditions: bool) -> Result<Reply> {
    check_key(&key)?;
    let (asked, conditions) = (request.head, CONDITIONS.into_iter().filter(|_| with_conditions));
    let kept = SENDER
        .into_iter()
        .chain(conditions)
        .filter_map(|name| Some((name.clone(), asked.headers.get(name)?.clone())));
    let (uri, bucket, headers) = (asked.uri.clone(), asked.bucket.clone(), HeaderMap::from_iter(kept));
    let head = Head { method, uri, headers, query: Vec::new(), bucket, key, virtual_host: true };
    read::get(&Request { head: &head, ..*request }).await
}

/// An object may stand for another address.
fn followed(reply: Reply) -> Reply {
    match reply.0.headers().get(REDIRECT_HEADER) {
        Some(location) => Reply::default().status(StatusCode::MOVED_PERMANENTLY).header(LOCATION, location),
        None => reply,
    }
}

async fn error_document(request: &Request<'_>, website: &Website, error: Error) -> Result<Reply> {
    let Some(key) = website.error.clone() else { return Err(error) };
    let Ok(mut reply) = get(request, key, request.head.method.clone(), false).await else {
        return Err(error);
    };
    error.denial().map(|denial| request.partial_denial.set(denial));
    // They would be taken for those of the missing page.
    [ETAG, LAST_MODIFIED, ACCEPT_RANGES].into_iter().for_each(|name| _ = reply.0.headers_mut().remove(name));
    Ok(reply.status(error.status()))
}
