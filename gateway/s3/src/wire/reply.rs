//! Builds responses.

use std::fmt::Write;
use std::time::SystemTime;

use anabranch_catalog::{Checksum, Timestamp, VersionId};
use http::header::{CONTENT_TYPE, IntoHeaderName};
use http::{HeaderValue, Response, StatusCode};
use quick_xml::escape::escape;
use s3s::xml::Serialize;

use super::checksum::Algorithm;
use super::content::Content;
use super::error::{Error, Inner, Result};
use super::{checksum, xml};

impl Error {
    pub fn into_reply(self, request_id: &str) -> Reply {
        self.log(request_id);
        let Inner { code, status, message, details, headers, .. } = *self.0;
        let details = details.iter().map(|(element, text)| (*element, text.as_str()));
        let mut body = format!("{DECLARATION}<Error>");
        for (element, text) in [("Code", code.as_str()), ("Message", &message)].into_iter().chain(details) {
            // XML cannot hold most control characters, and a body that does not parse hides the code.
            let text = text.replace(|char: char| char.is_control() && char != '\n', "\u{fffd}");
            let _ = write!(body, "<{element}>{}</{element}>", escape(text));
        }
        let _ = write!(body, "<RequestId>{request_id}</RequestId></Error>");
        let reply = Reply::document("application/xml", body.into_bytes()).status(status);
        headers.into_iter().fold(reply, |reply, (name, value)| reply.header(name, value))
    }
}

/// How every XML document of ours starts.
pub const DECLARATION: &str = r#"<?xml version="1.0" encoding="UTF-8"?>"#;

#[derive(Default)]
pub struct Reply(pub Response<Content>);

impl Reply {
    /// For a reply with many headers.
    pub fn with_room() -> Self {
        let mut reply = Self::default();
        reply.0.headers_mut().reserve(12);
        reply
    }

    pub fn no_content() -> Self {
        Self::default().status(StatusCode::NO_CONTENT)
    }

    pub fn xml(document: &impl Serialize) -> Result<Self> {
        Ok(Self::document("application/xml", xml::render(document)?))
    }

    /// A document that `s3s` lacks. `content` is markup.
    pub fn element(root: &str, content: &str) -> Self {
        let text = format!(r#"{DECLARATION}<{root} xmlns="{}">{content}</{root}>"#, xml::NAMESPACE);
        Self::document("application/xml", text.into_bytes())
    }

    pub fn document(content_type: &'static str, text: Vec<u8>) -> Self {
        Self(Response::new(Content::Document(text.into()))).header(CONTENT_TYPE, content_type)
    }

    pub fn status(mut self, status: StatusCode) -> Self {
        *self.0.status_mut() = status;
        self
    }

    /// Callers pass only what was checked on its way in, so a value that no header can hold does not occur.
    pub fn header(mut self, name: impl IntoHeaderName, value: impl AsRef<[u8]>) -> Self {
        // Unlike the conversions from text, this one takes UTF-8.
        if let Ok(value) = HeaderValue::from_bytes(value.as_ref()) {
            self.0.headers_mut().insert(name, value);
        }
        self
    }

    pub fn optional(self, name: impl IntoHeaderName, value: Option<impl AsRef<[u8]>>) -> Self {
        match value {
            Some(value) => self.header(name, value),
            None => self,
        }
    }

    pub fn etag(self, etag: &str) -> Self {
        self.header(http::header::ETAG, format!("\"{etag}\""))
    }

    pub fn version(self, version: Option<VersionId>) -> Self {
        self.optional("x-amz-version-id", version.map(|version| version.to_string()))
    }

    pub fn checksum(self, checksum: Option<&Checksum>) -> Self {
        match checksum.map(|checksum| (checksum, Algorithm::parse(&checksum.algorithm))) {
            Some((checksum, Ok(algorithm))) => self
                .header(algorithm.header(), &checksum.value)
                .header("x-amz-checksum-type", checksum::kind(checksum)),
            _ => self,
        }
    }
}

pub fn http_date(time: Timestamp) -> String {
    httpdate::fmt_http_date(time.into())
}

/// S3 keeps modification times in whole seconds, and clients compare a listing's with a header's.
pub fn modification_time(time: Timestamp) -> s3s::dto::Timestamp {
    SystemTime::from(Timestamp(time.0 / 1000 * 1000)).into()
}
