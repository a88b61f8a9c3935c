//! Hashes a version's bytes part by part, and holds them against its ETag and checksum.

use anabranch_catalog::{Checksum, Part};
use anabranch_s3::foreign::{Algorithm, Digests, Hasher, Hashing, Result};
use bytes::Bytes;

use crate::client::object::parts_in;

/// In MiB, those that the common clients use first.
const USUAL_PART_SIZES: [u64; 11] = [8, 16, 5, 64, 128, 10, 15, 32, 100, 256, 512];

/// How a version's bytes are cut for its ETag.
#[derive(Clone)]
pub struct Cut {
    sizes: Vec<u64>,
    /// Whether the ETag has to match if the bytes are right.
    is_certain: bool,
}

pub struct Digester {
    algorithm: Option<Algorithm>,
    sizes: std::vec::IntoIter<u64>,
    /// With the bytes that its part lacks.
    open: (Hashing, u64),
    done: Vec<Digests>,
}

pub struct Verdict {
    /// The parts, if the ETag is that of a multipart upload and they add up to it.
    pub parts: Vec<Part>,
    /// The stated one, if it holds.
    pub checksum: Option<Checksum>,
    pub is_proven: bool,
    /// Whether the ETag or the checksum should have held.
    pub is_refuted: bool,
    /// Equal for equal bytes.
    pub fingerprint: Vec<u8>,
}

impl Cut {
    /// `told` has the parts' sizes, if the source tells them.
    pub fn of(etag: &str, size: u64, told: Option<Vec<u64>>) -> Self {
        match (parts_in(etag), told) {
            (_, Some(sizes)) => Self { sizes, is_certain: true },
            (None, _) => {
                Self { sizes: vec![size], is_certain: etag.len() == 32 && hex::decode(etag).is_ok() }
            }
            (Some(count), _) => {
                let mut usual = USUAL_PART_SIZES.into_iter().map(|mib| mib << 20);
                let sizes = match usual.find(|part| size.div_ceil(*part) == u64::from(count)) {
                    Some(part) => {
                        (0..u64::from(count)).map(|number| part.min(size - number * part)).collect()
                    }
                    None => vec![size],
                };
                Self { sizes, is_certain: false }
            }
        }
    }

    pub fn judge(&self, digests: &[Digests], etag: &str, stated: Option<&(Algorithm, Checksum)>) -> Verdict {
        let fingerprint: Vec<u8> = digests.iter().flat_map(|part| part.md5.clone()).collect();
        let is_multipart = parts_in(etag).is_some();
        let own_etag = if is_multipart {
            let mut md5 = Hasher::md5();
            md5.update(&fingerprint);
            format!("{}-{}", hex::encode(md5.finish()), digests.len())
        } else {
            hex::encode(&fingerprint)
        };
        let (mut parts, mut start) = (Vec::new(), 0);
        for (number, part) in (1..).zip(digests) {
            let (etag, checksum) =
                (hex::encode(&part.md5), part.checksum.as_ref().map(|it| it.value.clone()));
            parts.push(Part { number, start, size: part.size, etag, checksum, ..Part::default() });
            start += part.size;
        }
        let checksum = stated.and_then(|(algorithm, stated)| {
            let bare = |checksum: &Checksum| checksum.value.split('-').next().map(String::from);
            let whole = if let [only] = digests { only.checksum.clone() } else { None };
            let combined = [false, true].map(|composite| algorithm.combine(&parts, composite).ok());
            [whole].into_iter().chain(combined).flatten().find(|own| bare(own) == bare(stated))
        });
        let etag_holds = own_etag.eq_ignore_ascii_case(etag);
        let is_proven = etag_holds || checksum.is_some();
        let checksum_is_certain = !is_multipart && stated.is_some_and(|(_, stated)| !stated.composite);
        if !is_multipart || !etag_holds {
            parts.clear();
        }
        let is_refuted = !is_proven && (self.is_certain || checksum_is_certain);
        Verdict { parts, checksum, is_proven, is_refuted, fingerprint }
    }

    /// For a version whose ETag need not be made of its bytes.
    pub fn uncertain(self) -> Self {
        Self { is_certain: false, ..self }
    }
}

impl Digester {
    pub fn new(cut: &Cut, algorithm: Option<Algorithm>) -> Self {
        let mut sizes = cut.sizes.clone().into_iter();
        let open = begin(sizes.next().unwrap_or(0), algorithm);
        Self { algorithm, sizes, open, done: Vec::new() }
    }

    pub async fn update(&mut self, mut piece: Bytes) -> Result<()> {
        while piece.len() as u64 > self.open.1
            && let Some(size) = self.sizes.next()
        {
            self.open.0.update(&piece.split_to(self.open.1 as usize)).await?;
            let (full, _) = std::mem::replace(&mut self.open, begin(size, self.algorithm));
            self.done.push(full.finish().await?);
        }
        self.open.1 = self.open.1.saturating_sub(piece.len() as u64);
        self.open.0.update(&piece).await
    }

    pub async fn finish(mut self) -> Result<Vec<Digests>> {
        self.done.push(self.open.0.finish().await?);
        // Only a last part without bytes can be left.
        for size in self.sizes {
            self.done.push(begin(size, self.algorithm).0.finish().await?);
        }
        Ok(self.done)
    }
}

fn begin(size: u64, algorithm: Option<Algorithm>) -> (Hashing, u64) {
    (Hashing::new(Some(size), false, algorithm), size)
}
