//! What an import could not carry over, and why.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::client::listing::NULL;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Note {
    pub kind: NoteKind,
    pub bucket: String,
    /// `null` if it is about the bucket.
    pub key: Option<String>,
    /// The version's id at the source, if it has one.
    pub version: Option<String>,
    pub reason: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum NoteKind {
    /// Something is missing here. Another run tries again.
    Failed,
    /// The two sides differ, and what is here was left as it is.
    Kept,
    /// The source has something that cannot be had here.
    Unsupported,
    /// It was carried over in another form.
    Adapted,
}

impl NoteKind {
    pub(crate) fn of_bucket(self, bucket: &str, reason: impl Into<String>) -> Note {
        Note { kind: self, bucket: bucket.into(), key: None, version: None, reason: reason.into() }
    }

    pub(crate) fn of_version(
        self,
        bucket: &str,
        key: &str,
        version: &str,
        reason: impl Into<String>,
    ) -> Note {
        let version = (version != NULL).then(|| version.into());
        Note { key: Some(key.into()), version, ..self.of_bucket(bucket, reason) }
    }
}
