//! Sends one version's bytes, in the parts that it was uploaded in, so that its ETag stays the same.

use std::ops::Range;
use std::sync::Arc;

use anabranch_catalog::{Encryption, Object, Selection};
use anabranch_engine::{BoxError, Error, Key, Reading};
use anabranch_s3::QUERY_ESCAPES;
use anabranch_s3::foreign::{Algorithm, Hasher, PARTS, UPLOAD_BYTES, format_iso_date, parse_xml};
use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use http::{HeaderMap, Method};
use parking_lot::Mutex;
use percent_encoding::utf8_percent_encode;
use quick_xml::escape::escape;
use serde::Deserialize;
use tokio::runtime::Handle;
use tokio::time::sleep;

use super::site::{Site, Trouble};
use crate::client::failure::Failure;
use crate::client::object::text;
use crate::client::pace::Pace;
use crate::client::transport::{Call, PAUSES};
use crate::client::writer::Writer;

const PARTS_AT_ONCE: usize = 4;
/// For an object that is too large for one request, and has no parts of its own.
const PART_BYTES: u64 = 256 << 20;
/// Under a rate limit each transfer sends this much in its turn, so that none seems to stand still.
const PACED_BYTES: usize = 16 << 10;

/// The whole object, or a part.
#[derive(Clone)]
struct Piece {
    range: Range<u64>,
    /// What its ETag says.
    md5: Option<Vec<u8>>,
}

struct Upload<'a> {
    site: &'a Site,
    object: &'a Object,
    key: Option<Key>,
}

/// Aborts a multipart upload that is given up, by a failure or by the end of its shift.
struct OpenUpload(Option<(Writer, Call)>);

impl Drop for OpenUpload {
    fn drop(&mut self) {
        if let (Some((writer, upload)), Ok(runtime)) = (self.0.take(), Handle::try_current()) {
            runtime.spawn(async move { writer.tell(Method::DELETE, upload, String::new()).await });
        }
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Begun {
    upload_id: String,
}

/// Returns the copy's version id.
pub async fn send(site: &Site, object: &Object) -> Result<String, Trouble> {
    let key = match &object.attributes.encryption {
        None => None,
        Some(Encryption::Managed(wrapped)) => Some(site.shift.engine.master_key().unwrap(wrapped)?),
        Some(Encryption::Customer(_)) => {
            return Err(Trouble::Lasting(
                "it is encrypted with a customer's key, which is not kept here".into(),
            ));
        }
    };
    let upload = Upload { site, object, key };
    let call = upload.describe(site.creation(&object.key).await?);
    let answer = match upload.parts().await? {
        Some(parts) => upload.in_parts(call, parts).await?,
        None => upload.put(upload.with_checksum(call), &Piece::new(0..object.size, &object.etag)).await?,
    };
    site.made(&answer)
}

impl Piece {
    fn new(range: Range<u64>, etag: &str) -> Self {
        Self { range, md5: hex::decode(etag).ok().filter(|md5| md5.len() == 16) }
    }
}

impl Upload<'_> {
    fn describe(&self, call: Call) -> Call {
        let (own, now) = (&self.object.attributes, self.site.shift.engine.now());
        let escaped = |text: &str| utf8_percent_encode(text, QUERY_ESCAPES).to_string();
        let tags: Vec<_> =
            own.tags.iter().map(|(key, value)| format!("{}={}", escaped(key), escaped(value))).collect();
        let retention = own.retention.filter(|retention| retention.until > now);
        let optional = [
            ("x-amz-tagging", (!tags.is_empty()).then(|| tags.join("&"))),
            ("x-amz-object-lock-mode", retention.map(|it| it.mode.name().into())),
            ("x-amz-object-lock-retain-until-date", retention.map(|it| format_iso_date(it.until.into()))),
            ("x-amz-object-lock-legal-hold", (own.legal_hold == Some(true)).then(|| "ON".into())),
            ("x-amz-server-side-encryption", self.key.as_ref().map(|_| "AES256".into())),
            (
                "x-amz-storage-class",
                self.site.rules.rule_for(self.object).and_then(|rule| rule.class.clone()),
            ),
        ];
        let metadata = own.metadata.iter().map(|(name, value)| (format!("x-amz-meta-{name}"), value.clone()));
        let optional = optional.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?)));
        let all = own.headers.clone().into_iter().chain(metadata).chain(optional);
        all.fold(call, |call, (name, value)| call.header(name, value))
    }

    fn with_checksum(&self, call: Call) -> Call {
        let checksum = self.object.attributes.checksum.as_ref().filter(|checksum| !checksum.composite);
        let named = |name: &str| Algorithm::ALL.into_iter().find(|algorithm| algorithm.name() == name);
        match checksum.and_then(|checksum| Some((named(&checksum.algorithm)?, &checksum.value))) {
            Some((algorithm, value)) => call.header(algorithm.header(), value),
            None => call,
        }
    }

    /// `None` if it goes in one request.
    async fn parts(&self) -> Result<Option<Vec<Piece>>, Trouble> {
        let Object { content, size, attributes, .. } = self.object;
        let own = match attributes.parts {
            Some(_) => self.site.shift.catalog.parts(*content, 0, PARTS as usize).await?,
            None => Vec::new(),
        };
        let is_whole = !own.is_empty() && own.iter().map(|part| part.size).sum::<u64>() == *size;
        if is_whole && own.iter().all(|part| part.size <= UPLOAD_BYTES) {
            return Ok(Some(
                own.iter().map(|part| Piece::new(part.start..part.start + part.size, &part.etag)).collect(),
            ));
        }
        let length = PART_BYTES.max(size.div_ceil(PARTS.into()));
        let even = (0..size.div_ceil(length))
            .map(|index| Piece::new(index * length..(*size).min((index + 1) * length), ""));
        Ok((*size > UPLOAD_BYTES).then(|| even.collect()))
    }

    async fn in_parts(&self, call: Call, parts: Vec<Piece>) -> Result<HeaderMap, Trouble> {
        let writer = &self.site.writer;
        let (_, begun) = writer.tell(Method::POST, call.with("uploads", ""), String::new()).await?;
        let Begun { upload_id } =
            parse_xml("InitiateMultipartUploadResult", &begun).map_err(Failure::from)?;
        if upload_id.is_empty() {
            return Err(Failure::Malformed("the upload has no id".into()).into());
        }
        let upload = self.site.call(&self.object.key).with("uploadId", upload_id.as_str());
        let mut open = OpenUpload(Some((writer.clone(), upload.clone())));
        let each = stream::iter(parts.into_iter().zip(1..))
            .map(|(part, number)| self.put_part(&upload, number, part));
        let list: String = each.buffered(PARTS_AT_ONCE).try_collect().await?;
        // A long upload may have outlasted the bucket's versioning.
        self.site.creation(&self.object.key).await?;
        let document = format!("<CompleteMultipartUpload>{list}</CompleteMultipartUpload>");
        let (answer, _) = writer.tell(Method::POST, upload, document).await?;
        open.0 = None;
        Ok(answer)
    }

    /// Returns its entry in the completion.
    async fn put_part(&self, upload: &Call, number: u32, part: Piece) -> Result<String, Trouble> {
        let (call, mut pauses) =
            (upload.clone().with("partNumber", number.to_string().as_str()), PAUSES.into_iter());
        let answer = loop {
            match (self.put(call.clone(), &part).await, pauses.next()) {
                (Err(Trouble::There(failure)), Some(pause)) if failure.is_passing() => sleep(pause).await,
                (outcome, _) => break outcome?,
            }
        };
        let etag = text(&answer, "etag").ok_or_else(|| Failure::Malformed("a part has no ETag".into()))?;
        Ok(format!("<Part><PartNumber>{number}</PartNumber><ETag>{}</ETag></Part>", escape(etag)))
    }

    async fn put(&self, call: Call, piece: &Piece) -> Result<HeaderMap, Trouble> {
        if let Some(md5) = &piece.md5 {
            match self.put_with(call.clone(), piece, md5).await {
                // An imported object's ETag need not be its MD5.
                Err(Trouble::There(failure)) if failure.has_code("BadDigest") => {}
                outcome => return outcome,
            }
        }
        let (mut md5, mut reading) = (Hasher::md5(), self.read(piece).await?);
        while let Some(bytes) = reading.try_next().await? {
            md5.update(&bytes);
        }
        drop(reading);
        self.put_with(call, piece, &md5.finish()).await
    }

    async fn put_with(&self, call: Call, piece: &Piece, md5: &[u8]) -> Result<HeaderMap, Trouble> {
        let fault = Arc::new(Mutex::new(None));
        let noted = fault.clone();
        let bytes = self.read(piece).await?.map_err(move |error| {
            *noted.lock() = Some(error);
            BoxError::from("it cannot be read")
        });
        let size = piece.range.end - piece.range.start;
        let answer = self.site.writer.upload(call, (size, md5), paced(bytes, self.site.pace.clone())).await;
        answer.map_err(|failure| fault.lock().take().map_or(Trouble::There(failure), Error::into))
    }

    async fn read(
        &self,
        Piece { range, .. }: &Piece,
    ) -> Result<impl Stream<Item = Result<Bytes, Error>> + use<>, Trouble> {
        let (Object { key, version, content, .. }, shift) = (self.object, &self.site.shift);
        let mut reading = None::<Reading>;
        if !range.is_empty() {
            let selection = Selection::Range { first: range.start, last: Some(range.end - 1) };
            let found =
                shift.catalog.object(self.site.bucket, key.clone(), Some(*version), selection, true).await?;
            let stored = found.content.filter(|_| found.object.content == *content).ok_or(Trouble::Gone)?;
            reading = Some(shift.engine.read_in_background(stored, self.key.clone()).await?);
        }
        Ok(stream::iter(reading).flatten())
    }
}

fn paced(
    bytes: impl Stream<Item = Result<Bytes, BoxError>>,
    pace: Arc<Pace>,
) -> impl Stream<Item = Result<Bytes, BoxError>> {
    let most = if pace.rate().is_some() { PACED_BYTES } else { usize::MAX };
    let slices = bytes.map_ok(move |mut rest| {
        stream::iter(std::iter::from_fn(move || {
            (!rest.is_empty()).then(|| Ok(rest.split_to(rest.len().min(most))))
        }))
    });
    slices.try_flatten().and_then(move |slice: Bytes| {
        let pace = pace.clone();
        async move {
            pace.take(slice.len()).await;
            Ok(slice)
        }
    })
}
