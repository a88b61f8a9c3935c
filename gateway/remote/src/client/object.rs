//! What a server says of one version: in its headers, and when it is asked for tags, lock and parts.

use std::str::FromStr;

use anabranch_catalog::{Attributes, Checksum, Retention, Tags, Timestamp};
use anabranch_s3::foreign::{
    Algorithm, CONTENT_HEADERS, PARTS, REDIRECT_HEADER, parse_http_date, parse_iso_date,
    parse_retention_mode, parse_xml, root_of,
};
use futures::{StreamExt, TryStreamExt, stream};
use http::HeaderMap;
use serde::Deserialize;

use super::failure::Failure;
use super::listing::unquoted;
use super::transport::{Call, Client};

const PARTS_ASKED_AT_ONCE: usize = 8;

/// The headers of a GET or a HEAD.
pub struct Described {
    pub etag: Option<String>,
    pub size: Option<u64>,
    pub modified: Option<Timestamp>,
    /// Without tags and checksum.
    pub attributes: Attributes,
    pub checksum: Option<(Algorithm, Checksum)>,
    pub class: Option<String>,
    /// As S3 names its kind.
    pub encryption: Option<String>,
    /// What it has that no object can have here.
    pub left_behind: Vec<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Tagging {
    tag_set: TagSet,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct TagSet {
    tag: Vec<Tag>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Tag {
    key: String,
    value: String,
}

/// Either of the documents of a version's lock.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Lock {
    mode: Option<String>,
    retain_until_date: Option<String>,
    status: Option<String>,
}

impl Described {
    pub fn of(headers: &HeaderMap) -> Result<Self, Failure> {
        let (mut attributes, mut left_behind) = (Attributes::default(), Vec::new());
        for name in headers.keys().map(|name| name.as_str()) {
            let (map, own) = match name.strip_prefix("x-amz-meta-") {
                Some(own) => (&mut attributes.metadata, own),
                None if CONTENT_HEADERS.contains(&name) || name == REDIRECT_HEADER => {
                    (&mut attributes.headers, name)
                }
                None => continue,
            };
            let values = headers.get_all(name).into_iter().map(|value| str::from_utf8(value.as_bytes()));
            match values.collect::<Result<Vec<_>, _>>() {
                Ok(values) => _ = map.insert(own.into(), values.join(",")),
                Err(_) => left_behind.push(format!("its header {name} is not UTF-8")),
            }
        }
        let header = |name: &str| text(headers, name);
        if header("x-amz-missing-meta").is_some() {
            left_behind.push("it has metadata that the source cannot send as headers".into());
        }
        attributes.retention =
            retention(header("x-amz-object-lock-mode"), header("x-amz-object-lock-retain-until-date"))?;
        attributes.legal_hold = header("x-amz-object-lock-legal-hold").map(|status| status == "ON");
        let checksum = Algorithm::ALL.into_iter().find_map(|algorithm| {
            let value = header(algorithm.header())?;
            let composite = value.contains('-') || header("x-amz-checksum-type") == Some("COMPOSITE");
            Some((algorithm, Checksum { algorithm: algorithm.name().into(), value: value.into(), composite }))
        });
        Ok(Self {
            etag: header("etag").map(unquoted),
            size: number(headers, "content-length"),
            modified: header("last-modified").and_then(parse_http_date).map(Timestamp::from),
            attributes,
            checksum,
            class: header("x-amz-storage-class").map(String::from),
            encryption: header("x-amz-server-side-encryption").map(String::from),
            left_behind,
        })
    }
}

impl Client {
    /// Of a bucket or a version. The headers of a GET do not tell whether there are any, unless the key may read them.
    pub async fn tags(&self, of: &Call) -> Result<Tags, Failure> {
        let Some(document) = self.setting(&of.clone().with("tagging", ""), "Tagging").await? else {
            return Ok(Tags::new());
        };
        let tags = parse_xml::<Tagging>("Tagging", &document)?.tag_set.tag;
        Ok(tags.into_iter().map(|Tag { key, value }| (key, value)).collect())
    }

    /// Asks for what the headers have left out, as they do without a word if the key may not read it.
    pub async fn complete_lock(&self, version: &Call, attributes: &mut Attributes) -> Result<(), Failure> {
        let ask =
            async |parameter, root| match self.setting(&version.clone().with(parameter, ""), root).await? {
                Some(document) => {
                    Ok::<_, Failure>(parse_xml(&root_of(&document).unwrap_or_default(), &document)?)
                }
                None => Ok(Lock::default()),
            };
        if attributes.retention.is_none() {
            let Lock { mode, retain_until_date, .. } = ask("retention", "Retention").await?;
            attributes.retention = retention(mode.as_deref(), retain_until_date.as_deref())?;
        }
        if attributes.legal_hold.is_none() {
            attributes.legal_hold =
                ask("legal-hold", "LegalHold").await?.status.filter(|it| it == "ON").map(|_| true);
        }
        Ok(())
    }

    /// The sizes of the `count` parts of a version of `size` bytes. `None` if the server does not tell.
    pub async fn part_sizes(
        &self,
        version: &Call,
        count: u32,
        size: u64,
    ) -> Result<Option<Vec<u64>>, Failure> {
        let ask = |part: u32| {
            let call = version.clone().with("partNumber", part.to_string().as_str());
            async move {
                match self.head(&call).await {
                    Ok(headers) => {
                        number::<u64>(&headers, "content-length").filter(|part| *part < size).ok_or(None)
                    }
                    Err(failure) => Err(matches!(failure, Failure::Unreachable(_)).then_some(failure)),
                }
            }
        };
        let sizes = stream::iter(1..=count).map(ask).buffered(PARTS_ASKED_AT_ONCE);
        match sizes.try_collect::<Vec<u64>>().await {
            Ok(sizes) => Ok((sizes.iter().try_fold(size, |rest, part| rest.checked_sub(*part)) == Some(0))
                .then_some(sizes)),
            Err(failure) => failure.map_or(Ok(None), Err),
        }
    }
}

/// How many parts an ETag says that its object was uploaded in.
pub fn parts_in(etag: &str) -> Option<u32> {
    etag.split_once('-')?.1.parse().ok().filter(|count| (1..=PARTS).contains(count))
}

fn retention(mode: Option<&str>, until: Option<&str>) -> Result<Option<Retention>, Failure> {
    let (Some(mode), Some(until)) = (mode.filter(|mode| !mode.is_empty()), until) else { return Ok(None) };
    match (parse_retention_mode(&mode.to_ascii_uppercase()), parse_iso_date(until.trim())) {
        (Some(mode), Some(until)) => Ok(Some(Retention { mode, until: until.into() })),
        _ => Err(Failure::Malformed(format!("{mode} until {until} is not a retention"))),
    }
}

pub fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok().filter(|value| !value.is_empty())
}

fn number<T: FromStr>(headers: &HeaderMap, name: &str) -> Option<T> {
    text(headers, name)?.parse().ok()
}
