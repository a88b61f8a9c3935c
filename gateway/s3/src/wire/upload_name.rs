//! The id of a multipart upload as clients see it: the catalog's number, then a random token.

use std::fmt;

use anabranch_catalog::{Upload, UploadId};
use subtle::ConstantTimeEq;

const NUMBER_DIGITS: usize = 16;

/// The default names no upload.
#[derive(Clone, Copy, Default)]
pub struct UploadName<'a> {
    pub id: UploadId,
    /// Empty for an upload that was started by a release without tokens.
    token: &'a str,
}

impl<'a> UploadName<'a> {
    pub fn new_token() -> String {
        format!("{:032x}", rand::random::<u128>())
    }

    pub fn of(upload: &'a Upload) -> Self {
        let token = upload.attributes.opening.as_ref().map_or("", |opening| &opening.token);
        Self { id: upload.id, token }
    }

    pub fn parse(text: &'a str) -> Option<Self> {
        let (number, token) = text.split_at_checked(NUMBER_DIGITS)?;
        let name = Self { id: UploadId::from_str_radix(number, 16).ok()?, token };
        (name.to_string() == text).then_some(name)
    }

    pub fn means(self, upload: &Upload) -> bool {
        let own = UploadName::of(upload);
        own.id == self.id && bool::from(own.token.as_bytes().ct_eq(self.token.as_bytes()))
    }
}

impl fmt::Display for UploadName<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{:0NUMBER_DIGITS$x}{}", self.id, self.token)
    }
}
