//! The parameters of a call of STS.

use std::collections::BTreeMap;
use std::time::Duration;

use anabranch_config::LONGEST_SESSION;
use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{Method, StatusCode};

use crate::authenticate::session::Ticket;
use crate::policy::aws::key_policy_from_aws;
use crate::wire::error::{Error, Result, refusal};
use crate::wire::head::{Head, parse_query};

pub const BODY_BYTES: usize = 64 << 10;
/// Of all the policies of one session. Its token holds them, and must fit in a header.
const POLICY_BYTES: usize = 2048;
const SHORTEST: Duration = Duration::from_mins(15);
/// Any other may be meant to narrow the session, and so is not ignored.
const KNOWN: [&str; 8] = [
    "Action",
    "Version",
    "DurationSeconds",
    "Policy",
    "RoleArn",
    "RoleSessionName",
    "ExternalId",
    "WebIdentityToken",
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    AssumeRole,
    AssumeRoleWithWebIdentity,
    GetCallerIdentity,
    GetSessionToken,
}

pub struct Call {
    pub kind: Kind,
    pub body: Bytes,
    parameters: BTreeMap<String, String>,
}

/// S3 has no POST to the service.
pub fn is_meant(head: &Head) -> bool {
    let is_form = || {
        head.header(CONTENT_TYPE).is_some_and(|kind| kind.starts_with("application/x-www-form-urlencoded"))
    };
    head.bucket.is_empty()
        && match head.method {
            Method::POST => is_form() || head.parameter("Action").is_some(),
            Method::GET => head.parameter("Action").is_some(),
            _ => false,
        }
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::AssumeRole => "AssumeRole",
            Self::AssumeRoleWithWebIdentity => "AssumeRoleWithWebIdentity",
            Self::GetCallerIdentity => "GetCallerIdentity",
            Self::GetSessionToken => "GetSessionToken",
        }
    }
}

impl Call {
    pub fn parse(head: &Head, body: Bytes) -> Result<Self> {
        let form = parse_query(str::from_utf8(&body).map_err(|_| invalid("The body is not UTF-8.".into()))?)?;
        let given =
            head.query.iter().filter(|&(name, _)| !name.to_ascii_lowercase().starts_with("x-amz-")).cloned();
        let mut parameters = BTreeMap::new();
        for (name, value) in given.chain(form) {
            if parameters.insert(name.clone(), value.clone()).is_some_and(|other| other != value) {
                return Err(invalid(format!("{name} is given twice.")));
            }
        }
        let all = [
            Kind::AssumeRole,
            Kind::AssumeRoleWithWebIdentity,
            Kind::GetCallerIdentity,
            Kind::GetSessionToken,
        ];
        let kind =
            all.into_iter().find(|kind| parameters.get("Action").is_some_and(|action| action == kind.name()));
        let kind = kind.ok_or_else(|| {
            let message = format!("The Action must be one of {}.", all.map(Kind::name).join(", "));
            Error::custom("InvalidAction", StatusCode::BAD_REQUEST, message)
        })?;
        match parameters.iter().find(|(name, value)| !KNOWN.contains(&name.as_str()) && !value.is_empty()) {
            Some((name, _)) => Err(refusal!(NotImplemented, "The parameter {name} is not implemented.")),
            None => Ok(Self { kind, body, parameters }),
        }
    }

    pub fn parameter(&self, name: &str) -> Option<&str> {
        self.parameters.get(name).map(String::as_str)
    }

    /// The last part of `RoleArn`.
    pub fn role(&self) -> Option<&str> {
        self.parameter("RoleArn").filter(|arn| !arn.is_empty())?.rsplit(['/', ':']).next()
    }

    pub fn required(&self, name: &str) -> Result<&str> {
        self.parameter(name).ok_or_else(|| invalid(format!("{name} is missing.")))
    }

    pub fn duration(&self) -> Result<Duration> {
        let (usual, longest) = match self.kind {
            Kind::GetSessionToken => (Duration::from_hours(12), Duration::from_hours(36)),
            _ => (Duration::from_hours(1), LONGEST_SESSION),
        };
        let asked =
            self.parameter("DurationSeconds").map_or(Ok(usual), |text| text.parse().map(Duration::from_secs));
        let range = || {
            invalid(format!("DurationSeconds must be from {} to {}.", SHORTEST.as_secs(), longest.as_secs()))
        };
        asked.ok().filter(|asked| (SHORTEST..=longest).contains(asked)).ok_or_else(range)
    }

    /// Gives a new session its name, and the policy that was asked for.
    pub fn narrow(&self, mut ticket: Ticket) -> Result<Ticket> {
        let name = self.parameter("RoleSessionName").unwrap_or("session");
        if !(1..=64).contains(&name.len())
            || !name.bytes().all(|c| c.is_ascii_alphanumeric() || b"_+=,.@-".contains(&c))
        {
            return Err(invalid(
                "RoleSessionName may have up to 64 letters, digits and signs of _+=,.@-".into(),
            ));
        }
        ticket.name = (self.kind != Kind::GetSessionToken).then(|| name.into());
        if let Some(text) = self.parameter("Policy") {
            let malformed =
                |error: String| Error::custom("MalformedPolicyDocument", StatusCode::BAD_REQUEST, error);
            let (text, _) = key_policy_from_aws(text).map_err(|error| malformed(error.to_string()))?;
            let document = serde_json::from_str::<serde_json::Value>(text.trim_start_matches('\u{feff}'));
            ticket.policies.push(document.map_err(|error| malformed(error.to_string()))?.to_string());
        }
        if ticket.policies.iter().map(String::len).sum::<usize>() > POLICY_BYTES {
            let message =
                format!("A session's policies may have {POLICY_BYTES} bytes in all, without white space.");
            return Err(Error::custom("PackedPolicyTooLarge", StatusCode::BAD_REQUEST, message));
        }
        Ok(ticket)
    }
}

fn invalid(message: String) -> Error {
    Error::custom("ValidationError", StatusCode::BAD_REQUEST, message)
}
