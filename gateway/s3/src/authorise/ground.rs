//! The grounds on which the authoriser refuses, and what the client and the operator are told of them.

use super::question::Question;
use super::request::Request;
use crate::authenticate::Credentials;
use crate::policy::action::Action;
use crate::wire::denial::{Cause, Denial};
use crate::wire::error::{Error, refusal};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ground {
    /// The key has a policy, which does not allow it.
    KeySilent,
    /// With the number of the statement, unless the policy took too long to decide.
    KeyDenies(Option<usize>),
    BucketDenies(Option<usize>),
    NoGrant,
    /// The action needs an account.
    Unsigned,
    PublicAccessBlocked,
    ForeignObject,
    /// The object is missing, which only a caller who may list the bucket is told.
    HiddenAbsence,
}

impl Ground {
    /// Whether a policy rules it out, as against nothing allowing it.
    pub fn forbids(self) -> bool {
        matches!(self, Self::KeySilent | Self::KeyDenies(_) | Self::BucketDenies(_))
    }

    /// The client's message is the same on every ground. Otherwise it would tell what a policy says, who owns a
    /// bucket, or whether an object exists.
    pub fn refusal(self, request: &Request, bucket: &str, question: Question) -> Error {
        let action = question.action.name();
        let error = match request.caller.credentials() {
            Some(_) => refusal!(
                AccessDenied,
                "Access Denied: this key may not use {action} here. The gateway's operator sees why with \
                 `anabranch admin denials`."
            ),
            None => refusal!(AccessDenied, "Access Denied"),
        };
        error.detail("Action", action).because(self.denial(request, &deed(request, bucket, question)))
    }

    fn denial(self, request: &Request, deed: &str) -> Denial {
        let denies = |whose, statement| match statement {
            Some(number) => format!("Statement {number} of the {whose} policy denies {deed}."),
            None => format!("The {whose} policy takes too much work to decide {deed}."),
        };
        let is_session = matches!(request.caller.credentials(), Some(Credentials::Session(_)));
        let whose = if is_session { "session's, or its key's or role's," } else { "key's" };
        let (cause, reason) = match (self, request.caller.account()) {
            (Self::KeySilent, _) => (Cause::KeyPolicy, format!("The {whose} policy does not allow {deed}.")),
            (Self::KeyDenies(statement), _) => (Cause::KeyPolicy, denies(whose, statement)),
            (Self::BucketDenies(statement), _) => (Cause::BucketPolicy, denies("bucket's", statement)),
            (Self::NoGrant, Some(account)) => (
                Cause::NoGrant,
                format!(
                    "Account {} does not own the bucket, and no bucket policy or ACL grants it {deed}. A key \
                     reaches only what its account may; make one with `key create --bucket`.",
                    account.name
                ),
            ),
            (Self::NoGrant, None) => (
                Cause::NoGrant,
                format!("The request is not signed, and no bucket policy or ACL grants everyone {deed}."),
            ),
            (Self::Unsigned, _) => {
                (Cause::NoGrant, format!("The request is not signed, which {deed} needs."))
            }
            (Self::PublicAccessBlocked, _) => (
                Cause::BucketPolicy,
                format!("The bucket's policy allows {deed}, but it is public, and the bucket blocks that."),
            ),
            (Self::ForeignObject, _) => (
                Cause::NoGrant,
                format!("Another account owns the object, and its ACL does not grant {deed}."),
            ),
            (Self::HiddenAbsence, _) => (
                Cause::NoGrant,
                "The object does not exist, and only a caller with s3:ListBucket is told so.".to_owned(),
            ),
        };
        Denial::new(cause, reason)
    }
}

fn deed(request: &Request, bucket: &str, Question { action, key, .. }: Question) -> String {
    let name = action.name();
    match (action, request.head.parameter("prefix").filter(|prefix| !prefix.is_empty())) {
        (Action::ListAllMyBuckets, _) => name.to_owned(),
        (Action::ListBucket | Action::ListBucketVersions, Some(prefix)) => {
            format!("{name} on {bucket} with the prefix {prefix}")
        }
        (Action::ListBucket | Action::ListBucketVersions, None) => format!("{name} on the whole of {bucket}"),
        _ if key.is_empty() => format!("{name} on {bucket}"),
        _ => format!("{name} on {bucket}/{key}"),
    }
}
