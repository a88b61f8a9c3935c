//! What an operation asks to be allowed.

use anabranch_catalog::{Attributes, Object, Selection, Upload, VersionId};

use crate::policy::action::Action;

/// What a caller wants to do, and what a policy's conditions may want to know about it.
#[derive(Clone, Copy)]
pub struct Question<'a> {
    pub action: Action,
    /// Empty for an action on the bucket.
    pub key: &'a str,
    pub version: Option<VersionId>,
    /// The tags and lock that the request would store.
    pub written: Option<&'a Attributes>,
    pub object: Option<&'a Object>,
    pub upload: Option<&'a Upload>,
    /// Stands in for the `prefix` parameter.
    pub prefix: Option<&'a str>,
    /// Stands in for the `If-Match` header.
    pub if_match: Option<&'a str>,
    /// The region that a new bucket asks for.
    pub location: Option<&'a str>,
}

impl<'a> Question<'a> {
    pub fn new(action: Action, key: &'a str) -> Self {
        Self {
            action,
            key,
            version: None,
            written: None,
            object: None,
            upload: None,
            prefix: None,
            if_match: None,
            location: None,
        }
    }

    /// The same question about a named version, which is another action.
    pub fn on(self, version: Option<VersionId>) -> Self {
        Self { action: version.map_or(self.action, |_| self.action.on_version()), version, ..self }
    }
}

/// Which version to look up, and how much of it.
#[derive(Clone, Copy)]
pub struct Lookup<'a> {
    pub key: &'a str,
    pub version: Option<VersionId>,
    pub selection: Selection,
    pub with_content: bool,
}
