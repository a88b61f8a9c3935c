//! Reads who a request claims to be from, out of its `Authorization` header or its query. Nothing is verified here.

use std::time::{Duration, SystemTime};

use crate::wire::error::Code;
use http::header::{AUTHORIZATION, DATE};

use crate::wire::error::{Error, Result, refusal};
use crate::wire::head::Head;
use crate::wire::signing::{Scope, V4_ALGORITHM};
use crate::wire::{dates, limits};

pub(crate) fn mismatch(access_key: &str, string_to_sign: String) -> Error {
    refusal!(
        SignatureDoesNotMatch,
        "The signature does not match. Check the secret key, and what a proxy may change."
    )
    .detail("AWSAccessKeyId", access_key)
    .detail("StringToSign", string_to_sign)
}

#[derive(Debug, PartialEq)]
pub enum Claim<'a> {
    Anonymous,
    V4(V4Claim<'a>),
    V2(V2Claim<'a>),
}

#[derive(Debug, PartialEq)]
pub struct V4Claim<'a> {
    pub scope: Scope<'a>,
    pub signed_headers: &'a str,
    pub signature: &'a str,
    pub validity: Validity,
}

#[derive(Debug, PartialEq)]
pub struct V2Claim<'a> {
    pub access_key: &'a str,
    pub signature: &'a str,
    pub validity: Validity,
}

/// When a signature holds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Validity {
    /// Signed in a header: near this time.
    Around(SystemTime),
    /// Presigned: Signature V2 names no start.
    Between(SystemTime, SystemTime),
}

impl<'a> Claim<'a> {
    pub fn parse(head: &'a Head) -> Result<Self> {
        let v4_query = V4_PARAMETERS.iter().any(|name| head.parameter(name).is_some());
        let v2_query = ["AWSAccessKeyId", "Signature"].iter().any(|name| head.parameter(name).is_some());
        let headers = head.headers.get_all(AUTHORIZATION).iter().count();
        if headers + usize::from(v4_query) + usize::from(v2_query) > 1 {
            return Err(refusal!(InvalidArgument, "A request may carry only one kind of signature."));
        }
        if v4_query {
            return parse_v4_query(head).map(Self::V4);
        } else if v2_query {
            return parse_v2_query(head).map(Self::V2);
        } else if headers == 0 {
            return Ok(Self::Anonymous);
        }
        match head.header(AUTHORIZATION).and_then(|header| header.split_once(' ')) {
            Some((V4_ALGORITHM, fields)) => parse_v4_header(head, fields).map(Self::V4),
            Some(("AWS", fields)) => parse_v2_header(head, fields).map(Self::V2),
            _ => Err(refusal!(InvalidArgument, "The Authorization header must use {V4_ALGORITHM} or AWS.")),
        }
    }
}

/// Whether a query parameter, in lower case, belongs to a presigned URL's signature.
pub fn is_signature_parameter(name: &str) -> bool {
    let others =
        ["awsaccesskeyid", "signature", "expires", "x-amz-date", "x-amz-expires", "x-amz-signedheaders"];
    others.contains(&name) || V4_PARAMETERS.iter().any(|known| known.eq_ignore_ascii_case(name))
}

impl Validity {
    pub fn check(self, now: SystemTime) -> Result<()> {
        let skew = limits::CLOCK_SKEW;
        let refused = match self {
            Self::Around(time) if time > now + skew || time + skew < now => {
                refusal!(RequestTimeTooSkewed, "The request's time is too far from the server's.")
                    .detail("RequestTime", dates::format_iso(time))
            }
            Self::Between(start, _) if start > now + skew => {
                refusal!(AccessDenied, "Request is not valid yet")
            }
            Self::Between(_, end) if end <= now => {
                refusal!(AccessDenied, "Request has expired").detail("Expires", dates::format_iso(end))
            }
            _ => return Ok(()),
        };
        Err(refused.detail("ServerTime", dates::format_iso(now)))
    }

    pub fn start(self) -> SystemTime {
        let (Self::Around(start) | Self::Between(start, _)) = self;
        start
    }

    pub fn is_presigned(self) -> bool {
        matches!(self, Self::Between(..))
    }
}

const V4_PARAMETERS: [&str; 3] = ["X-Amz-Algorithm", "X-Amz-Credential", "X-Amz-Signature"];

fn parse_v4_header<'a>(head: &'a Head, fields: &'a str) -> Result<V4Claim<'a>> {
    let field = |name: &str| {
        let value = fields.split(',').find_map(|field| field.trim().strip_prefix(name)?.strip_prefix('='));
        value.ok_or_else(|| refusal!(AuthorizationHeaderMalformed, "The Authorization header has no {name}."))
    };
    let credential = field("Credential")?;
    let signed_headers = distinct(field("SignedHeaders")?, Code::AuthorizationHeaderMalformed)?;
    let signature = field("Signature")?;
    let time = request_time(head)?;
    let scope = Scope::parse(credential, time, Code::AuthorizationHeaderMalformed)?;
    Ok(V4Claim { scope, signed_headers, signature, validity: Validity::Around(time) })
}

fn parse_v4_query(head: &Head) -> Result<V4Claim<'_>> {
    let malformed = |message: String| Error::new(Code::AuthorizationQueryParametersError, message);
    let field = |name| head.parameter(name).ok_or_else(|| malformed(format!("The query has no {name}.")));
    if field("X-Amz-Algorithm")? != V4_ALGORITHM {
        return Err(malformed(format!("X-Amz-Algorithm must be {V4_ALGORITHM}.")));
    }
    let start = dates::parse_compact(field("X-Amz-Date")?)
        .ok_or_else(|| malformed("X-Amz-Date must read YYYYMMDDTHHMMSSZ.".into()))?;
    let life = field("X-Amz-Expires")?.parse().map(Duration::from_secs).ok();
    let life = life.filter(|life| *life <= limits::PRESIGNED_LIFE).ok_or_else(|| {
        malformed(format!("X-Amz-Expires must be from 0 to {} seconds.", limits::PRESIGNED_LIFE.as_secs()))
    })?;
    Ok(V4Claim {
        scope: Scope::parse(field("X-Amz-Credential")?, start, Code::AuthorizationQueryParametersError)?,
        signed_headers: distinct(field("X-Amz-SignedHeaders")?, Code::AuthorizationQueryParametersError)?,
        signature: field("X-Amz-Signature")?,
        validity: Validity::Between(start, start + life),
    })
}

fn parse_v2_header<'a>(head: &'a Head, fields: &'a str) -> Result<V2Claim<'a>> {
    let Some((access_key, signature)) = fields.trim().rsplit_once(':') else {
        return Err(refusal!(InvalidArgument, "The Authorization header must read AWS KEY:SIGNATURE."));
    };
    Ok(V2Claim { access_key, signature, validity: Validity::Around(request_time(head)?) })
}

fn parse_v2_query(head: &Head) -> Result<V2Claim<'_>> {
    let field = |name| head.parameter(name).ok_or_else(|| refusal!(AccessDenied, "The query has no {name}."));
    let end = field("Expires")?.parse().ok().and_then(dates::from_seconds);
    let end = end.ok_or_else(|| refusal!(AccessDenied, "Expires must be seconds since 1970."))?;
    Ok(V2Claim {
        access_key: field("AWSAccessKeyId")?,
        signature: field("Signature")?,
        validity: Validity::Between(SystemTime::UNIX_EPOCH, end),
    })
}

/// Naming one header many times would make a small request into a huge canonical one.
fn distinct(names: &str, code: Code) -> Result<&str> {
    let mut sorted: Vec<_> = names.split(';').collect();
    sorted.sort_unstable();
    if sorted.windows(2).any(|pair| pair[0] == pair[1]) || names.contains(char::is_uppercase) {
        return Err(Error::new(code, "Each signed header must be named once, in lower case."));
    }
    Ok(names)
}

fn request_time(head: &Head) -> Result<SystemTime> {
    let text = head.header("x-amz-date").or_else(|| head.header(DATE));
    text.and_then(|text| dates::parse_compact(text).or_else(|| dates::parse_http(text)))
        .ok_or_else(|| refusal!(AccessDenied, "A signed request needs a valid Date or x-amz-date header."))
}
