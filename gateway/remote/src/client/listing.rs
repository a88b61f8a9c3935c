//! Lists a server's buckets, and a bucket's keys with their histories.

use std::collections::BTreeMap;

use anabranch_catalog::{PageStart, Timestamp};
use anabranch_s3::foreign::{parse_iso_date, parse_xml};
use futures::stream::BoxStream;
use futures::{StreamExt, stream};
use percent_encoding::percent_decode_str;
use serde::Deserialize;

use super::failure::Failure;
use super::transport::{Call, Client};

/// The version id of an object that was written without versioning.
pub const NULL: &str = "null";
/// These are held in memory together.
const MOST_VERSIONS_OF_A_KEY: usize = 500_000;
const MOST_BUCKETS: usize = 100_000;

/// A version or a delete marker.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Listed {
    pub version: String,
    pub is_marker: bool,
    pub is_latest: bool,
    /// Without quotes.
    pub etag: String,
    pub size: u64,
    pub modified: Timestamp,
}

pub struct Page {
    /// Each key's whole history, oldest first.
    pub keys: BTreeMap<String, Vec<Listed>>,
    /// The greatest key of the pages before it.
    pub after: String,
    pub next: Option<PageStart>,
}

/// One answer to a listing.
#[derive(Debug, Default)]
pub struct Sheet {
    entries: Vec<(String, Listed)>,
    is_truncated: bool,
    /// The continuation token, or the key marker.
    next: Option<String>,
    next_version: Option<String>,
}

#[derive(Deserialize)]
struct Document {
    #[serde(default, rename = "$value")]
    elements: Vec<Element>,
}

#[derive(Deserialize)]
enum Element {
    Contents(Entry),
    Version(Entry),
    DeleteMarker(Entry),
    IsTruncated(bool),
    EncodingType(String),
    NextContinuationToken(String),
    NextKeyMarker(String),
    NextVersionIdMarker(String),
    #[serde(other)]
    Other,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Entry {
    key: String,
    last_modified: String,
    version_id: Option<String>,
    is_latest: Option<bool>,
    e_tag: Option<String>,
    size: Option<u64>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct BucketList {
    buckets: Buckets,
    continuation_token: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Buckets {
    bucket: Vec<Named>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Named {
    name: String,
}

impl Client {
    pub async fn buckets(&self) -> Result<Vec<String>, Failure> {
        let (mut names, mut token) = (Vec::new(), None::<String>);
        loop {
            let document =
                self.document(&Call::service().with("continuation-token", token.as_deref())).await?;
            let list: BucketList = parse_xml("ListAllMyBucketsResult", &document)?;
            let is_empty = list.buckets.bucket.is_empty();
            names.extend(list.buckets.bucket.into_iter().map(|bucket| bucket.name));
            token = list.continuation_token.filter(|next| !next.is_empty());
            if token.is_none() {
                return Ok(names);
            } else if is_empty || names.len() > MOST_BUCKETS {
                return Err(endless());
            }
        }
    }

    /// Whether the bucket can be listed just now.
    pub async fn try_listing(&self, bucket: &str) -> Result<(), Failure> {
        let call =
            Call::bucket(bucket).with("list-type", "2").with("max-keys", "1").with("encoding-type", "url");
        parse(&self.document(&call).await?, false).map(drop)
    }

    /// The bucket's pages from `start` on.
    pub fn pages(&self, bucket: &str, start: PageStart) -> BoxStream<'static, Result<Page, Failure>> {
        let place = (start.marker.clone(), None);
        let reader =
            Reader { client: self.clone(), bucket: bucket.into(), start, place, held: BTreeMap::new() };
        stream::try_unfold(Some(reader), |reader| async move {
            let Some(mut reader) = reader else { return Ok(None) };
            let page = reader.page().await?;
            let reader = page.next.clone().map(|start| Reader { start, ..reader });
            Ok(Some((page, reader)))
        })
        .boxed()
    }
}

struct Reader {
    client: Client,
    bucket: String,
    start: PageStart,
    /// The server's own markers. MinIO hides in them where its cached listing goes on.
    place: (Option<String>, Option<String>),
    /// Between two answers, the key that the last one may have broken off in.
    held: BTreeMap<String, Vec<Listed>>,
}

impl Reader {
    async fn page(&mut self) -> Result<Page, Failure> {
        loop {
            let Sheet { entries, is_truncated, next, next_version } = self.sheet().await?;
            for (key, listed) in entries {
                // Some servers repeat part of the key that they were to start after.
                if !self.start.lists_versions || self.start.marker.as_ref() != Some(&key) {
                    self.held.entry(key).or_default().push(listed);
                }
            }
            let before = std::mem::replace(&mut self.place, (next, next_version));
            if is_truncated && (self.place.0.is_none() || self.place == before) {
                return Err(endless());
            }
            let mut keys = std::mem::take(&mut self.held);
            if is_truncated && self.start.lists_versions {
                self.held.extend(keys.pop_last());
            }
            if let Some((key, _)) = self.held.iter().find(|(_, all)| all.len() > MOST_VERSIONS_OF_A_KEY) {
                return Err(Failure::Malformed(format!("{key} has over {MOST_VERSIONS_OF_A_KEY} versions")));
            }
            if is_truncated && keys.is_empty() {
                continue;
            }
            keys.values_mut().for_each(|history| *history = oldest_first(std::mem::take(history)));
            let last = keys.keys().next_back().cloned();
            let after = last.clone().unwrap_or_default().max(self.start.after.clone());
            let marker = if self.start.lists_versions { last } else { self.place.0.clone() };
            let next = is_truncated.then(|| PageStart { after, marker, ..self.start.clone() });
            return Ok(Page { keys, after: self.start.after.clone(), next });
        }
    }

    async fn sheet(&self) -> Result<Sheet, Failure> {
        let (client, (marker, version)) = (&self.client, &self.place);
        let call = Call::bucket(&self.bucket).with("encoding-type", "url");
        if self.start.lists_versions {
            let call = call.with("versions", "").with("key-marker", marker.as_deref());
            return parse(&client.document(&call.with("version-id-marker", version.as_deref())).await?, true);
        }
        let call = call.with("list-type", "2");
        let document =
            match client.document(&call.clone().with("continuation-token", marker.as_deref())).await {
                // A token need not outlast a long stop.
                Err(failure) if failure.status() == Some(400) && marker.is_some() => {
                    client.document(&call.with("start-after", self.start.after.as_str())).await?
                }
                outcome => outcome?,
            };
        parse(&document, false)
    }
}

pub fn parse(document: &[u8], has_versions: bool) -> Result<Sheet, Failure> {
    let root = if has_versions { "ListVersionsResult" } else { "ListBucketResult" };
    let Document { elements } = parse_xml(root, document)?;
    let is_encoded =
        elements.iter().any(|element| matches!(element, Element::EncodingType(kind) if kind == "url"));
    let decode = |key: String| match is_encoded {
        true => percent_decode_str(&key.replace('+', " "))
            .decode_utf8()
            .map(String::from)
            .map_err(|_| Failure::Malformed(format!("the key {key} is not UTF-8"))),
        false => Ok(key),
    };
    let (mut sheet, given) = (Sheet::default(), |text: String| (!text.is_empty()).then_some(text));
    for element in elements {
        let is_marker = matches!(element, Element::DeleteMarker(_));
        match element {
            Element::Contents(entry) | Element::Version(entry) | Element::DeleteMarker(entry) => {
                let modified = parse_iso_date(entry.last_modified.trim());
                let no_time = || Failure::Malformed(format!("{:?} is not a time", entry.last_modified));
                let listed = Listed {
                    version: entry.version_id.and_then(given).filter(|_| has_versions).unwrap_or(NULL.into()),
                    is_marker,
                    is_latest: entry.is_latest.unwrap_or(false),
                    etag: entry.e_tag.filter(|_| !is_marker).map_or(String::new(), |etag| unquoted(&etag)),
                    size: entry.size.filter(|_| !is_marker).unwrap_or(0),
                    modified: modified.ok_or_else(no_time)?.into(),
                };
                sheet.entries.push((decode(entry.key)?, listed));
            }
            Element::IsTruncated(is_truncated) => sheet.is_truncated = is_truncated,
            Element::NextContinuationToken(token) => sheet.next = given(token),
            Element::NextKeyMarker(key) => sheet.next = given(decode(key)?),
            Element::NextVersionIdMarker(version) => sheet.next_version = given(version),
            Element::EncodingType(_) | Element::Other => {}
        }
    }
    Ok(sheet)
}

pub fn unquoted(etag: &str) -> String {
    etag.trim().trim_start_matches("W/").trim_matches('"').into()
}

/// S3 lists a key's history newest first. Some servers list all versions and then all delete markers, and only there
/// do the times decide, since they can be equal or wrong.
fn oldest_first(listed: Vec<Listed>) -> Vec<Listed> {
    let mut history = Vec::with_capacity(listed.len());
    if let [first, second] = listed.chunk_by(|a, b| a.is_marker == b.is_marker).collect::<Vec<_>>()[..] {
        let mut later = second.iter().peekable();
        for entry in first {
            history.extend(
                std::iter::from_fn(|| later.next_if(|other| other.modified > entry.modified)).cloned(),
            );
            history.push(entry.clone());
        }
        history.extend(later.cloned());
    } else {
        history = listed;
    }
    history.reverse();
    history.sort_by_key(|entry| entry.is_latest);
    let mut seen = std::collections::HashSet::new();
    history.retain(|entry| seen.insert(entry.version.clone()));
    history
}

fn endless() -> Failure {
    Failure::Malformed("its listing does not say where it goes on".into())
}

#[cfg(test)]
#[path = "listing_tests.rs"]
mod tests;
