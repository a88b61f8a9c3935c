//! The checksum algorithms of S3, and how the checksums of parts make that of an object.

use anabranch_catalog::{Checksum, Part};
use base64::prelude::{BASE64_STANDARD, Engine};
use crc_fast::CrcAlgorithm;
use md5::{Digest, Md5};
use ring::digest::{Context, SHA1_FOR_LEGACY_USE_ONLY, SHA256};

use super::error::{Result, refusal};
use super::head::Head;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    Crc32,
    Crc32c,
    Crc64Nvme,
    Sha1,
    Sha256,
}

/// Fills in the checksum fields that many of `s3s`'s documents have in common, from an `Option<&Checksum>`.
macro_rules! with_checksum {
    ($checksum:expr, $document:expr) => {{
        let mut document = $document;
        if let Some(checksum) = $checksum {
            let field = match checksum.algorithm.as_str() {
                "CRC32" => &mut document.checksum_crc32,
                "CRC32C" => &mut document.checksum_crc32c,
                "CRC64NVME" => &mut document.checksum_crc64nvme,
                "SHA1" => &mut document.checksum_sha1,
                _ => &mut document.checksum_sha256,
            };
            *field = Some(checksum.value.clone());
        }
        document
    }};
}
pub(crate) use with_checksum;

impl Algorithm {
    pub const ALL: [Self; 5] = [Self::Crc32, Self::Crc32c, Self::Crc64Nvme, Self::Sha1, Self::Sha256];

    pub fn parse(name: &str) -> Result<Self> {
        let known = Self::ALL.into_iter().find(|algorithm| algorithm.name().eq_ignore_ascii_case(name));
        known.ok_or_else(|| refusal!(NotImplemented, "The checksum algorithm {name:?} is not implemented."))
    }

    /// The algorithm that `x-amz-checksum-algorithm` asks for.
    pub fn requested(head: &Head) -> Result<Option<Self>> {
        head.header("x-amz-checksum-algorithm").map(Self::parse).transpose()
    }

    /// The one `x-amz-checksum-*` value among the headers.
    pub fn stated(head: &Head) -> Result<Option<(Self, &str)>> {
        let mut stated = Self::ALL.into_iter().filter_map(|each| Some((each, head.header(each.header())?)));
        match (stated.next(), stated.next()) {
            (first, None) => Ok(first),
            _ => Err(refusal!(InvalidRequest, "A request may carry only one x-amz-checksum- header.")),
        }
    }

    pub fn name(self) -> &'static str {
        ["CRC32", "CRC32C", "CRC64NVME", "SHA1", "SHA256"][self as usize]
    }

    pub fn header(self) -> &'static str {
        match self {
            Self::Crc32 => "x-amz-checksum-crc32",
            Self::Crc32c => "x-amz-checksum-crc32c",
            Self::Crc64Nvme => "x-amz-checksum-crc64nvme",
            Self::Sha1 => "x-amz-checksum-sha1",
            Self::Sha256 => "x-amz-checksum-sha256",
        }
    }

    pub fn hasher(self) -> Hasher {
        match self.crc() {
            Some((crc, width)) => Hasher::Crc(Box::new(crc_fast::Digest::new(crc)), width),
            None if self == Self::Sha1 => Hasher::Sha(Context::new(&SHA1_FOR_LEGACY_USE_ONLY).into()),
            None => Hasher::Sha(Context::new(&SHA256).into()),
        }
    }

    /// A checksum of whole content, from the bytes that a [`Hasher`] gave.
    pub fn checksum(self, digest: &[u8]) -> Checksum {
        Checksum { algorithm: self.name().into(), value: BASE64_STANDARD.encode(digest), composite: false }
    }

    /// Whether an upload's checksum is composite, given its `x-amz-checksum-type`.
    pub fn is_composite(self, kind: Option<&str>) -> Result<bool> {
        match kind {
            None => Ok(self != Self::Crc64Nvme),
            Some("COMPOSITE") if self != Self::Crc64Nvme => Ok(true),
            Some("FULL_OBJECT") if self.crc().is_some() => Ok(false),
            Some(kind) => Err(refusal!(InvalidRequest, "The type {kind} does not go with {}.", self.name())),
        }
    }

    /// The checksum of an object: of the parts' checksums if `composite`, and otherwise of all its bytes.
    pub fn combine(self, parts: &[Part], composite: bool) -> Result<Checksum> {
        let width = self.hasher().finish().len();
        let digests = parts.iter().map(|part| {
            let digest = part.checksum.as_ref().and_then(|value| BASE64_STANDARD.decode(value).ok());
            digest.filter(|digest| digest.len() == width).ok_or_else(|| {
                refusal!(
                    InvalidRequest,
                    "Part {} was not uploaded with a {} checksum.",
                    part.number,
                    self.name()
                )
            })
        });
        let digests = digests.collect::<Result<Vec<_>>>()?;
        if let Some((crc, _)) = self.crc().filter(|_| !composite) {
            // The CRC of nothing is zero in all three algorithms.
            let whole = digests.iter().zip(parts).fold(0, |whole, (digest, part)| {
                let next = digest.iter().fold(0, |value, byte| value << 8 | u64::from(*byte));
                if part.size == 0 { whole } else { crc_fast::checksum_combine(crc, whole, next, part.size) }
            });
            return Ok(self.checksum(&whole.to_be_bytes()[8 - width..]));
        }
        let mut hasher = self.hasher();
        hasher.update(&digests.concat());
        let checksum = self.checksum(&hasher.finish());
        Ok(Checksum { value: format!("{}-{}", checksum.value, parts.len()), composite: true, ..checksum })
    }

    /// The CRC and its width in bytes.
    fn crc(self) -> Option<(CrcAlgorithm, usize)> {
        match self {
            Self::Crc32 => Some((CrcAlgorithm::Crc32IsoHdlc, 4)),
            Self::Crc32c => Some((CrcAlgorithm::Crc32Iscsi, 4)),
            Self::Crc64Nvme => Some((CrcAlgorithm::Crc64Nvme, 8)),
            Self::Sha1 | Self::Sha256 => None,
        }
    }
}

/// The value of `x-amz-checksum-type`.
pub fn kind(checksum: &Checksum) -> &'static str {
    if checksum.composite { "COMPOSITE" } else { "FULL_OBJECT" }
}

pub fn document_kind(checksum: &Checksum) -> s3s::dto::ChecksumType {
    s3s::dto::ChecksumType::from_static(kind(checksum))
}

/// The checksum of one part of an object or upload whose own is `whole`.
pub fn of_part(whole: Option<&Checksum>, part: &Part) -> Option<Checksum> {
    Some(Checksum { value: part.checksum.clone()?, ..whole?.clone() })
}

pub enum Hasher {
    Md5(Md5),
    Sha(Box<Context>),
    /// With its width in bytes.
    Crc(Box<crc_fast::Digest>, usize),
}

impl Hasher {
    pub fn md5() -> Self {
        Self::Md5(Md5::new())
    }

    pub fn update(&mut self, data: &[u8]) {
        match self {
            Self::Md5(hash) => hash.update(data),
            Self::Sha(hash) => hash.update(data),
            Self::Crc(crc, _) => crc_fast::Digest::update(crc, data),
        }
    }

    pub fn finish(self) -> Vec<u8> {
        match self {
            Self::Md5(hash) => hash.finalize().to_vec(),
            Self::Sha(hash) => hash.finish().as_ref().to_vec(),
            Self::Crc(crc, width) => crc_fast::Digest::finalize(&crc).to_be_bytes()[8 - width..].to_vec(),
        }
    }
}
