//! Server-side encryption: the keys that requests ask for or bring.

use anabranch_catalog::{Attributes, Encryption};
use anabranch_engine::Key;
use base64::prelude::{BASE64_STANDARD, Engine};

use crate::authorise::permit::Permit;
use crate::authorise::request::Request;
use crate::wire::checksum::Hasher;
use crate::wire::error::{Error, Result, refusal};
use crate::wire::head::Head;
use crate::wire::reply::Reply;

/// Whose key a request's headers give.
#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    Object,
    CopySource,
}

/// A fresh data key for a new object, and the wrapped form to store, if the request or the bucket asks for one.
pub fn choose(request: &Request, permit: &Permit) -> Result<Option<(Key, Encryption)>> {
    let (managed, customer) = (request.head.header(MANAGED), customer_key(request, Side::Object)?);
    if managed.is_some() && customer.is_some() {
        return Err(refusal!(InvalidArgument, "Ask for a managed key or bring your own, not both."));
    }
    managed.map(check_algorithm).transpose()?;
    if customer.is_none() && managed.is_none() && !permit.settings().encrypted {
        return Ok(None);
    }
    let key = Key::generate();
    let stored = match customer {
        Some(customer) => Encryption::Customer(customer.wrap(&key)),
        None => Encryption::Managed(permit.engine().master_key().wrap(&key)),
    };
    refuse_blocked(permit, Some(&stored))?;
    Ok(Some((key, stored)))
}

pub fn refuse_blocked(permit: &Permit, encryption: Option<&Encryption>) -> Result<()> {
    match (encryption, permit.settings().blocks_customer_keys) {
        (Some(Encryption::Customer(_)), Some(true)) => {
            Err(refusal!(AccessDenied, "The bucket blocks uploads with SSE-C."))
        }
        _ => Ok(()),
    }
}

/// The data key of something stored, if it is encrypted.
pub fn unlock(
    request: &Request,
    permit: &Permit,
    attributes: &Attributes,
    side: Side,
) -> Result<Option<Key>> {
    let repeats_choice =
        matches!(attributes.encryption, Some(Encryption::Managed(_))) && !request.head.method.is_safe();
    if side == Side::Object && request.head.headers.contains_key(MANAGED) && !repeats_choice {
        return Err(refusal!(InvalidArgument, "{MANAGED} goes only with a request that starts an object."));
    }
    match (&attributes.encryption, customer_key(request, side)?) {
        (None, None) => Ok(None),
        (Some(Encryption::Managed(wrapped)), None) => {
            Ok(Some(permit.engine().master_key().unwrap(wrapped).map_err(Error::internal)?))
        }
        (Some(Encryption::Customer(wrapped)), Some(customer)) => customer
            .unwrap(wrapped)
            .map(Some)
            .map_err(|_| refusal!(InvalidArgument, "The object was encrypted with another key.")),
        (Some(Encryption::Customer(_)), None) => Err(refusal!(
            InvalidRequest,
            "The object was encrypted with a customer's key, which the request must bring."
        )),
        (_, Some(_)) => Err(refusal!(InvalidRequest, "The object was not encrypted with a customer's key.")),
    }
}

pub fn is_named(head: &Head) -> bool {
    head.headers.contains_key(MANAGED) || has_customer_key(head)
}

pub fn has_customer_key(head: &Head) -> bool {
    CUSTOMER.iter().any(|name| head.headers.contains_key(*name))
}

/// The MD5 of the plain bytes would let anyone who can list the bucket confirm a guess at them, so under a
/// customer's key it is masked, as it is on AWS.
pub fn etag(md5: &[u8], encryption: Option<&Encryption>, head: &Head) -> String {
    let Some(Encryption::Customer(_)) = encryption else { return hex::encode(md5) };
    let key =
        ring::hmac::Key::new(ring::hmac::HMAC_SHA256, head.header(CUSTOMER[1]).unwrap_or("").as_bytes());
    hex::encode(&ring::hmac::sign(&key, md5).as_ref()[..md5.len()])
}

pub fn describe(reply: Reply, head: &Head, attributes: &Attributes) -> Reply {
    let reply = reply.optional(BUCKET_KEY, attributes.bucket_key.then_some("true"));
    match attributes.encryption {
        None => reply,
        Some(Encryption::Managed(_)) => reply.header(MANAGED, AES256),
        Some(Encryption::Customer(_)) => {
            reply.header(CUSTOMER[0], AES256).optional(CUSTOMER[2], head.header(CUSTOMER[2]))
        }
    }
}

pub const BUCKET_KEY: &str = "x-amz-server-side-encryption-bucket-key-enabled";
pub const AES256: &str = "AES256";
const MANAGED: &str = "x-amz-server-side-encryption";

const CUSTOMER: [&str; 3] = [
    "x-amz-server-side-encryption-customer-algorithm",
    "x-amz-server-side-encryption-customer-key",
    "x-amz-server-side-encryption-customer-key-md5",
];

const SOURCE_CUSTOMER: [&str; 3] = [
    "x-amz-copy-source-server-side-encryption-customer-algorithm",
    "x-amz-copy-source-server-side-encryption-customer-key",
    "x-amz-copy-source-server-side-encryption-customer-key-md5",
];

pub fn check_algorithm(name: &str) -> Result<()> {
    match name {
        AES256 => Ok(()),
        "aws:kms" | "aws:kms:dsse" => {
            Err(refusal!(NotImplemented, "SSE-KMS is not implemented; use {AES256}."))
        }
        _ => Err(refusal!(InvalidArgument, "{name:?} is not a kind of server-side encryption.")),
    }
}

fn customer_key(request: &Request, side: Side) -> Result<Option<Key>> {
    let names = if side == Side::Object { CUSTOMER } else { SOURCE_CUSTOMER };
    let (algorithm, key, stated_md5) = match names.map(|name| request.head.header(name)) {
        [None, None, None] => return Ok(None),
        [Some(algorithm), Some(key), Some(md5)] => (algorithm, key, md5),
        _ => return Err(refusal!(InvalidArgument, "A customer's key comes with its algorithm and its MD5.")),
    };
    if !request.origin.confidential {
        return Err(refusal!(InvalidRequest, "A customer's key may only be sent over HTTPS."));
    }
    if algorithm != AES256 {
        return Err(refusal!(InvalidEncryptionAlgorithmError, "The algorithm must be {AES256}."));
    }
    let key = BASE64_STANDARD.decode(key).ok().and_then(|key| <[u8; 32]>::try_from(key).ok());
    let key = key.ok_or_else(|| refusal!(InvalidArgument, "A customer's key must be 32 bytes in base64."))?;
    let mut md5 = Hasher::md5();
    md5.update(&key);
    if BASE64_STANDARD.encode(md5.finish()) != stated_md5 {
        return Err(refusal!(InvalidArgument, "The customer's key does not match its MD5."));
    }
    Ok(Some(Key::from(key)))
}
