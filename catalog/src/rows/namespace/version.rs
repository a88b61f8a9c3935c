//! An object version, and what a request may ask of one.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use super::attributes::Attributes;
use super::notifications::Cause;
use super::uploads::Part;
use crate::{Content, ContentId, Error, Result, Timestamp};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum VersionId {
    /// Written while versioning was off or suspended.
    Null,
    Id(i64),
}

/// An object version or a delete marker.
#[derive(Debug, Clone, PartialEq)]
pub struct Object {
    pub key: String,
    pub version: VersionId,
    /// When a later version was written; `None` for the latest.
    pub superseded: Option<Timestamp>,
    pub delete_marker: bool,
    pub size: u64,
    /// Without quotes.
    pub etag: String,
    pub modified: Timestamp,
    pub owner: String,
    pub tier: String,
    pub attributes: Attributes,
    /// Differs between any two writes. For a multipart object it is the upload's id.
    pub content: ContentId,
    pub(crate) place: i64,
    pub(crate) inline: bool,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct NewObject {
    pub key: String,
    pub size: u64,
    pub etag: String,
    pub owner: String,
    pub tier: String,
    pub attributes: Attributes,
    /// The parts that a copy of a multipart object takes over.
    pub parts: Vec<Part>,
    pub condition: Condition,
    /// From [`Catalog::reserve_version`](crate::Catalog::reserve_version), if the client has been told it.
    pub reserved: Option<VersionId>,
    pub cause: Cause,
}

/// What must hold of the version that a write replaces or a delete names.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Condition {
    /// Fails with [`Error::NoSuchKey`] if there is no object.
    pub if_match: Option<EtagMatch>,
    pub if_none_match: Option<EtagMatch>,
    pub if_size: Option<u64>,
    /// Compared in whole seconds.
    pub if_modified: Option<Timestamp>,
    /// Fails with [`Error::Overtaken`], since no client has asked for it.
    pub if_content: Option<ContentId>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum EtagMatch {
    Any,
    /// Without quotes.
    Tag(String),
}

/// Which bytes of an object are wanted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Selection {
    All,
    /// From `first` to `last` inclusive, or to the end.
    Range {
        first: u64,
        last: Option<u64>,
    },
    Suffix(u64),
    Part(u32),
}

#[derive(Debug, Clone, PartialEq)]
pub struct Found {
    pub object: Object,
    /// `None` if the selection lies outside the object.
    pub range: Option<Range<u64>>,
    /// The selected part of a multipart object.
    pub part: Option<Part>,
    /// Present if it was asked for, unless there is no range or the object is a delete marker.
    pub content: Option<Content>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Deletion {
    pub key: String,
    /// `None` deletes the object as the bucket's versioning says.
    pub version: Option<VersionId>,
    pub condition: Condition,
    pub bypass_governance: bool,
    /// The owner of a delete marker, if one is made.
    pub owner: String,
    pub cause: Cause,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Deleted {
    /// The version that was named, or the delete marker that was made.
    pub version: Option<VersionId>,
    pub delete_marker: bool,
}

impl Object {
    /// Of two versions of a key, the later has the higher rank.
    pub fn rank(&self) -> i64 {
        -self.place
    }

    /// The storage class that clients see.
    pub fn class(&self) -> &str {
        self.attributes.class.as_ref().unwrap_or(&self.tier)
    }
}

impl Condition {
    pub(crate) fn check(&self, found: Option<&Object>) -> Result<()> {
        self.check_clients(found)?;
        let is_other =
            self.if_content.is_some_and(|content| found.is_none_or(|found| found.content != content));
        if is_other { Err(Error::Overtaken) } else { Ok(()) }
    }

    fn check_clients(&self, found: Option<&Object>) -> Result<()> {
        let Some(object) = found.filter(|object| !object.delete_marker) else {
            return if self.if_match.is_some() { Err(Error::NoSuchKey) } else { Ok(()) };
        };
        let matches = |wanted: &EtagMatch| match wanted {
            EtagMatch::Any => true,
            EtagMatch::Tag(etag) => *etag == object.etag,
        };
        let holds = self.if_match.as_ref().is_none_or(matches)
            && !self.if_none_match.as_ref().is_some_and(matches)
            && self.if_size.is_none_or(|size| size == object.size)
            && self.if_modified.is_none_or(|time| time.0 / 1000 == object.modified.0 / 1000);
        if holds { Ok(()) } else { Err(Error::PreconditionFailed) }
    }
}

impl Selection {
    pub(crate) fn within(self, object: &Object) -> Option<Range<u64>> {
        let size = object.size;
        let range = match self {
            Self::All => return Some(0..size),
            Self::Part(number) => {
                return (number == 1 && object.attributes.parts.is_none()).then_some(0..size);
            }
            Self::Range { first, last } => first..last.map_or(size, |last| last.saturating_add(1).min(size)),
            Self::Suffix(length) => size.saturating_sub(length)..size,
        };
        (!range.is_empty()).then_some(range)
    }
}

impl fmt::Display for VersionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Null => f.write_str("null"),
            Self::Id(id) => write!(f, "{id:016x}"),
        }
    }
}

impl FromStr for VersionId {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let id = i64::from_str_radix(text, 16).map_or(Self::Null, Self::Id);
        if id.to_string() == text { Ok(id) } else { Err("not a version id") }
    }
}
