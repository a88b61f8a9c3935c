//! Sorts a request's parameters and headers: what S3 does not know is dropped, and what it would do but we
//! would not is refused.

use super::operation::{Operation, Route};
use crate::wire::error::{Result, refusal};
use crate::wire::head::Head;

enum Treatment {
    Honour,
    Drop,
    Refuse,
}

/// Leaves in `head` only the parameters and the `x-amz-` headers that count, so that no policy is shown another.
pub fn vet(head: &mut Head, route: &Route) -> Result<()> {
    // Dropping one of these would write to, or delete, something else than was meant.
    let strays = ["versionId", "partNumber"].into_iter().filter(|_| !route.method.is_safe());
    if let Some(name) = strays.into_iter().find(|name| !route.reads(name) && head.parameter(name).is_some()) {
        return Err(refusal!(InvalidArgument, "{} takes no {name}.", route.name));
    }
    head.query.retain(|(name, _)| route.reads(name));
    for (index, (name, _)) in head.query.iter().enumerate() {
        if head.query[..index].iter().any(|(earlier, _)| earlier == name) {
            return Err(refusal!(InvalidArgument, "The query parameter {name} is given twice."));
        }
    }
    let mut dropped = Vec::new();
    for name in head.headers.keys() {
        let mut values = head.headers.get_all(name).into_iter();
        match treatment(name.as_str(), route) {
            None => {}
            Some(Treatment::Refuse) if !values.all(|value| asks_nothing(name.as_str(), value.as_bytes())) => {
                return Err(refusal!(NotImplemented, "The header {name} is not implemented."));
            }
            Some(Treatment::Refuse | Treatment::Drop) => dropped.push(name.clone()),
            Some(Treatment::Honour) => {
                let value = head.header(name);
                let value =
                    value.ok_or_else(|| refusal!(InvalidArgument, "The header {name} is not UTF-8."))?;
                let is_list = name.as_str().starts_with("x-amz-meta-") || name == "x-amz-object-attributes";
                if !is_list && values.any(|other| other != value) {
                    return Err(refusal!(
                        InvalidArgument,
                        "The header {name} is given twice, with different values."
                    ));
                }
            }
        }
    }
    dropped.into_iter().for_each(|name| drop(head.headers.remove(name)));
    Ok(())
}

/// `None` for a header that is HTTP's business.
fn treatment(name: &str, route: &Route) -> Option<Treatment> {
    use Operation::*;
    use Treatment::*;
    let operation = route.operation;
    let reads = matches!(operation, GetObject | HeadObject | GetObjectAttributes);
    let writes = matches!(operation, PutObject | CopyObject | CompleteMultipartUpload);
    let only = |is_honoured| if is_honoured { Honour } else { Refuse };
    let unless_reading = if route.method.is_safe() { Drop } else { Refuse };
    let Some(name) = name.strip_prefix("x-amz-") else {
        return Some(match name {
            "if-match" => only(reads || writes || operation == DeleteObject),
            "if-none-match" if reads || writes => Honour,
            "if-unmodified-since" => only(reads),
            "content-md5" => Honour,
            // A cache is always right to be sent the whole answer.
            "if-none-match" | "content-range" => unless_reading,
            _ => return None,
        });
    };
    Some(match name {
        "copy-source-range" => only(operation == UploadPartCopy),
        "if-match-size" | "if-match-last-modified-time" => only(operation == DeleteObject),
        "if-match-initiated-time" => only(operation == AbortMultipartUpload),
        "copy-source" if operation.copies() => Honour,
        _ if name.starts_with("meta-") || HONOURED.contains(&name) => Honour,
        _ if LACKING.iter().any(|start| name.starts_with(start)) => unless_reading,
        _ => Drop,
    })
}

/// Values by which a client declines a feature that we lack.
fn asks_nothing(name: &str, value: &[u8]) -> bool {
    let off = match name {
        "x-amz-confirm-remove-self-bucket-access" => "false",
        "x-amz-object-lock-event-hold" => "off",
        _ => "",
    };
    value.is_empty() || value.eq_ignore_ascii_case(off.as_bytes())
}

/// The starts of the `x-amz-` headers that ask for something we do not do. Encryption, locks, conditions and
/// checksums are here as whole families, so that one which S3 gains later is not ignored either.
const LACKING: &[&str] = &[
    "server-side-encryption",
    "copy-source-server-side-encryption",
    "object-lock-",
    "if-",
    "object-if-",
    "copy-source-if-",
    "checksum-",
    "confirm-remove-self-bucket-access",
    "mfa",
    "rename-source",
    "write-offset-bytes",
];

/// The `x-amz-` headers that are honoured on each operation for which S3 defines them.
const HONOURED: &[&str] = &[
    "date",
    "content-sha256",
    "decoded-content-length",
    "trailer",
    "sdk-checksum-algorithm",
    "checksum-algorithm",
    "checksum-mode",
    "checksum-type",
    "checksum-crc32",
    "checksum-crc32c",
    "checksum-crc64nvme",
    "checksum-sha1",
    "checksum-sha256",
    "acl",
    "grant-full-control",
    "grant-read",
    "grant-read-acp",
    "grant-write",
    "grant-write-acp",
    "object-ownership",
    "expected-bucket-owner",
    "source-expected-bucket-owner",
    "storage-class",
    "tagging",
    "tagging-directive",
    "metadata-directive",
    "copy-source-if-match",
    "copy-source-if-none-match",
    "copy-source-if-modified-since",
    "copy-source-if-unmodified-since",
    "server-side-encryption",
    "server-side-encryption-customer-algorithm",
    "server-side-encryption-customer-key",
    "server-side-encryption-customer-key-md5",
    "copy-source-server-side-encryption-customer-algorithm",
    "copy-source-server-side-encryption-customer-key",
    "copy-source-server-side-encryption-customer-key-md5",
    "bucket-object-lock-enabled",
    "bypass-governance-retention",
    "object-lock-legal-hold",
    "object-lock-mode",
    "object-lock-retain-until-date",
    "object-attributes",
    "max-parts",
    "part-number-marker",
    "mp-object-size",
    "transition-default-minimum-object-size",
    "server-side-encryption-bucket-key-enabled",
    "object-annotation-directive",
    "bucket-namespace",
    "website-redirect-location",
    "skip-destination-validation",
    "anabranch-replica",
];
