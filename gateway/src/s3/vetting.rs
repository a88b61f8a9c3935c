//! Refuses every query parameter and header that asks for something the front would not enforce.

use super::error::{Result, refusal};
use super::head::Head;
use super::route::{Operation, Route};

pub fn vet(head: &Head, route: &Route) -> Result<()> {
    for (index, (name, value)) in head.query.iter().enumerate() {
        if name == route.selector || route.parameters.contains(&name.as_str()) {
            if head.query[..index].iter().any(|(earlier, _)| earlier == name) {
                return Err(refusal!(InvalidArgument, "The query parameter {name} is given twice."));
            }
        } else if !is_inert(name, value, route) {
            let operation = route.name;
            return Err(refusal!(
                NotImplemented,
                "The parameter {name:?} is not implemented for {operation}."
            ));
        }
    }
    for name in head.headers.keys() {
        let Some(enforced) = is_enforced(name.as_str(), route.operation) else { continue };
        let Some(value) = head.header(name) else {
            return Err(refusal!(InvalidArgument, "The header {name} is not UTF-8."));
        };
        if !enforced && !asks_nothing(name.as_str(), value) {
            return Err(refusal!(NotImplemented, "The header {name} is not implemented for {}.", route.name));
        }
        let is_list = name.as_str().starts_with("x-amz-meta-") || name == "x-amz-object-attributes";
        if !is_list && head.headers.get_all(name).iter().any(|other| other != value) {
            return Err(refusal!(
                InvalidArgument,
                "The header {name} is given twice, with different values."
            ));
        }
    }
    Ok(())
}

/// AWS reserves `x-` parameters for callers' own logs, and links often carry a cache buster. A sub-resource
/// has no value.
fn is_inert(name: &str, value: &str, route: &Route) -> bool {
    name.starts_with("x-") || (route.method.is_safe() && !value.is_empty() && name != "uploadId")
}

/// `None` for a header that means nothing to S3.
fn is_enforced(name: &str, operation: Operation) -> Option<bool> {
    use Operation::*;
    let reads = matches!(operation, GetObject | HeadObject | GetObjectAttributes);
    let writes = matches!(operation, PutObject | CopyObject | CompleteMultipartUpload);
    let Some(name) = name.strip_prefix("x-amz-") else {
        return match name {
            "if-match" => Some(reads || writes || operation == DeleteObject),
            "if-none-match" => Some(reads || writes),
            "if-unmodified-since" => Some(reads),
            "content-md5" => Some(true),
            "content-range" => Some(false),
            _ => None,
        };
    };
    Some(match name {
        "copy-source-range" => operation == UploadPartCopy,
        "if-match-size" | "if-match-last-modified-time" => operation == DeleteObject,
        "if-match-initiated-time" => operation == AbortMultipartUpload,
        "copy-source" => operation.copies(),
        _ => name.starts_with("meta-") || ENFORCED.contains(&name),
    })
}

/// Values by which a client declines a feature that we lack.
fn asks_nothing(name: &str, value: &str) -> bool {
    match name {
        "x-amz-server-side-encryption-bucket-key-enabled" | "x-amz-confirm-remove-self-bucket-access" => {
            value.eq_ignore_ascii_case("false")
        }
        _ => value.is_empty(),
    }
}

/// The `x-amz-` headers that are honoured on each operation for which S3 defines them.
const ENFORCED: &[&str] = &[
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
    // These describe the client, or offer something that a server may decline.
    "api-version",
    "user-agent",
    "te",
    "request-payer",
    "optional-object-attributes",
];
