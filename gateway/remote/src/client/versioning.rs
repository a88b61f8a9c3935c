//! Whether a bucket at another server keeps versions.

use anabranch_catalog::Versioning;
use anabranch_s3::foreign::{parse_xml, root_of};
use serde::Deserialize;
use serde::de::IgnoredAny;

use super::failure::Failure;
use super::transport::{Call, Client};

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct VersioningDocument {
    status: String,
    /// MinIO can leave prefixes out.
    pub excluded_prefixes: Vec<IgnoredAny>,
}

impl VersioningDocument {
    pub fn parse(document: &[u8]) -> Result<Self, Failure> {
        // Servers do not agree on the name of the root.
        let root = root_of(document).ok_or_else(|| Failure::Malformed("it is not XML".into()))?;
        Ok(parse_xml(&root, document)?)
    }

    pub fn state(&self) -> Versioning {
        match self.status.trim() {
            "Enabled" => Versioning::Enabled,
            "Suspended" => Versioning::Suspended,
            _ => Versioning::Never,
        }
    }
}

impl Client {
    pub async fn versioning(&self, bucket: &str) -> Result<VersioningDocument, Failure> {
        match self.document(&Call::bucket(bucket).with("versioning", "")).await {
            Err(failure) if failure.is_absence() => Ok(VersioningDocument::default()),
            document => VersioningDocument::parse(&document?),
        }
    }
}
