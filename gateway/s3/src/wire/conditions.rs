//! HTTP preconditions and ranges.

use std::time::SystemTime;

use anabranch_catalog::{Condition, EtagMatch, Object, Selection, Timestamp};
use http::header::{IF_MATCH, IF_NONE_MATCH, IF_RANGE, RANGE};

use super::dates;
use super::error::{Error, Result, refusal};
use super::head::Head;

/// The names of If-Match, If-Unmodified-Since, If-None-Match and If-Modified-Since.
pub struct ReadConditions([&'static str; 4]);

pub const ON_OBJECT: ReadConditions =
    ReadConditions(["If-Match", "If-Unmodified-Since", "If-None-Match", "If-Modified-Since"]);

pub const ON_COPY_SOURCE: ReadConditions = ReadConditions([
    "x-amz-copy-source-If-Match",
    "x-amz-copy-source-If-Unmodified-Since",
    "x-amz-copy-source-If-None-Match",
    "x-amz-copy-source-If-Modified-Since",
]);

impl ReadConditions {
    /// Whether the client lacks this version. In the order of RFC 9110, which also ignores an unreadable date.
    pub fn is_modified(&self, head: &Head, object: &Object) -> Result<bool> {
        let [if_match, if_unmodified, if_none_match, if_modified] = self.0.map(|name| head.header(name));
        let changed_since = |date: Option<&str>| Some(modified(object) > dates::parse_http(date?)?);
        let holds = match if_match {
            Some(tags) => lists(tags, object, false),
            None => changed_since(if_unmodified) != Some(true),
        };
        if !holds {
            return Err(failed(self.0[usize::from(if_match.is_none())]));
        }
        Ok(match if_none_match {
            Some(tags) => !lists(tags, object, true),
            None => changed_since(if_modified) != Some(false),
        })
    }

    /// For a request that has no way to say "not modified".
    pub fn require_modified(&self, head: &Head, object: &Object) -> Result<()> {
        let [.., if_none_match, if_modified] = self.0;
        match self.is_modified(head, object)? {
            true => Ok(()),
            false => {
                Err(failed(if head.header(if_none_match).is_some() { if_none_match } else { if_modified }))
            }
        }
    }
}

/// Has a failed condition of a write or a delete say which it was.
pub fn explain(error: Error, head: &Head) -> Error {
    if error.code() != "PreconditionFailed" || error.has_detail(CONDITION) {
        return error;
    }
    let forbids_any = head.header(IF_NONE_MATCH).filter(|tag| tag.trim() == "*").map(|_| "If-None-Match");
    let others = [
        "If-Match",
        "If-None-Match",
        "x-amz-if-match-size",
        "x-amz-if-match-last-modified-time",
        "x-amz-if-match-initiated-time",
    ];
    match forbids_any.or(others.into_iter().find(|name| head.header(*name).is_some())) {
        Some(name) => failed(name),
        None => error,
    }
}

/// Whether the outcome would tell something about the ETag of what is there.
pub fn compares_etag(condition: &Condition) -> bool {
    [&condition.if_match, &condition.if_none_match]
        .into_iter()
        .any(|tag| matches!(tag, Some(EtagMatch::Tag(_))))
}

/// The condition of a write or a delete, which the catalog checks as it commits.
pub fn of_write(head: &Head) -> Result<Condition> {
    let tag = |name| head.header(name).map(etag_match).transpose();
    Ok(Condition { if_match: tag(IF_MATCH)?, if_none_match: tag(IF_NONE_MATCH)?, ..Condition::default() })
}

pub fn etag_match(text: &str) -> Result<EtagMatch> {
    match text.trim() {
        "*" => Ok(EtagMatch::Any),
        tag if tag.contains(',') || tag.starts_with("W/") => {
            Err(refusal!(NotImplemented, "The condition of a write takes one strong ETag, or *."))
        }
        tag => Ok(EtagMatch::Tag(tag.trim_matches('"').to_owned())),
    }
}

/// A header that holds the time of an earlier write.
pub fn time_header(head: &Head, name: &str) -> Result<Option<Timestamp>> {
    let parse = |text| {
        dates::parse_http(text).ok_or_else(|| refusal!(InvalidArgument, "{name} must be an HTTP date."))
    };
    head.header(name).map(|text| parse(text).map(Timestamp::from)).transpose()
}

/// As on AWS, a `Range` that is malformed or names several ranges selects the whole object.
pub fn range(head: &Head) -> Selection {
    head.header(RANGE).and_then(parse_range).unwrap_or(Selection::All)
}

pub fn parse_range(text: &str) -> Option<Selection> {
    let number = |digits: &str| {
        let is_number = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
        is_number.then(|| digits.parse().unwrap_or(u64::MAX))
    };
    match text.strip_prefix("bytes=")?.trim().split_once('-')? {
        ("", length) => Some(Selection::Suffix(number(length)?)),
        (first, "") => Some(Selection::Range { first: number(first)?, last: None }),
        (first, last) => {
            let (first, last) = (number(first)?, number(last)?);
            (first <= last).then_some(Selection::Range { first, last: Some(last) })
        }
    }
}

/// Whether `If-Range` names another version, so that a resumed download has to start over.
pub fn range_is_stale(head: &Head, object: &Object) -> bool {
    head.header(IF_RANGE).is_some_and(|validator| {
        validator.trim_matches('"') != object.etag && dates::parse_http(validator) != Some(modified(object))
    })
}

const CONDITION: &str = "Condition";

fn failed(condition: &str) -> Error {
    Error::from(anabranch_catalog::Error::PreconditionFailed).detail(CONDITION, condition)
}

fn lists(tags: &str, object: &Object, accept_weak: bool) -> bool {
    tags.split(',').map(str::trim).any(|tag| {
        let tag = tag.strip_prefix("W/").filter(|_| accept_weak).unwrap_or(tag);
        tag == "*" || tag.trim_matches('"') == object.etag
    })
}

fn modified(object: &Object) -> SystemTime {
    Timestamp(object.modified.0 / 1000 * 1000).into()
}
