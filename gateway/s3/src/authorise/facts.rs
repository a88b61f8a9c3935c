//! The values of condition keys for one request.

use anabranch_catalog::{Attributes, Bucket};
use http::header::{IF_MATCH, IF_NONE_MATCH};

use super::question::Question;
use super::request::Request;
use crate::policy::action::Action;
use crate::policy::fact::{ANONYMOUS, Fact, Facts};
use crate::wire::{dates, head};

pub struct RequestFacts<'a> {
    pub request: &'a Request<'a>,
    pub bucket: Option<&'a Bucket>,
    pub question: Question<'a>,
}

impl Facts for RequestFacts<'_> {
    fn values(&self, fact: &Fact) -> Vec<String> {
        let Self { request: &Request { head, caller, origin, now, operation, front, .. }, bucket, question } =
            *self;
        let (account, signature) = (caller.account(), caller.signature());
        let retention = question.written.and_then(|written| written.retention);
        let value = match fact {
            Fact::Identity => {
                let Some(account) = account else { return Vec::new() };
                let meant = bucket.and_then(|bucket| bucket.settings.former_accounts.get(&account.name));
                let name = meant.is_none_or(|id| *id == account.id).then(|| account.name.clone());
                return name.into_iter().chain([account.id.clone()]).collect();
            }
            Fact::AccountId => Some(account.map_or(ANONYMOUS, |account| &account.id).to_owned()),
            Fact::AccountName => account.map(|account| account.name.clone()),
            Fact::PrincipalArn => account.map(|account| format!("arn:aws:iam::{}:root", account.id)),
            Fact::PrincipalType => Some(if account.is_some() { "Account" } else { "Anonymous" }.into()),
            Fact::BucketOwner => bucket.map(|bucket| bucket.owner.clone()),
            Fact::SourceIp => Some(origin.address.to_string()),
            Fact::SecureTransport => Some(origin.secure.to_string()),
            Fact::TlsVersion => origin.tls_version.map(str::to_owned),
            Fact::Region => Some(front.region.clone()),
            Fact::CurrentTime => Some(dates::format_iso(now.into())),
            Fact::EpochTime => Some(now.since_epoch().as_secs().to_string()),
            Fact::AuthType => signature.map(|signature| signature.place.into()),
            Fact::SignatureVersion => signature.map(|signature| signature.version.into()),
            Fact::SignatureAge => signature
                .and_then(|signature| signature.made)
                .map(|made| now.since(made.into()).as_millis().to_string()),
            Fact::Prefix => question.prefix.or(head.parameter("prefix")).map(str::to_owned),
            Fact::VersionId => question.version.map(|version| version.to_string()),
            Fact::Location => question.location.map(str::to_owned),
            // Only a condition that can keep an object from being replaced counts as one.
            Fact::IfMatch => question
                .if_match
                .or(head.header(IF_MATCH))
                .filter(|tag| tag.trim() != "*" || question.action != Action::PutObject)
                .map(str::to_owned),
            Fact::IfNoneMatch => {
                head.header(IF_NONE_MATCH).filter(|tag| tag.trim() == "*").map(|_| "*".into())
            }
            Fact::CreatesObject => Some(operation.creates_object().to_string()),
            Fact::ExistingTag(key) => return tags(question.object.map(|object| &object.attributes), key),
            Fact::RequestTag(key) | Fact::BucketTag(key) => return tags(question.written, key),
            Fact::RequestTagKeys | Fact::BucketTagKeys => {
                return question.written.iter().flat_map(|written| written.tags.keys().cloned()).collect();
            }
            // In one spelling, or escaping a letter would slip past a Deny.
            Fact::CopySource => head.copy_source().and_then(|source| {
                head::decode(&source).ok().map(|source| source.trim_start_matches('/').to_owned())
            }),
            Fact::LockMode => retention.map(|retention| retention.mode.name().into()),
            Fact::RetainUntil => retention.map(|retention| dates::format_iso(retention.until.into())),
            Fact::RetentionDays => retention
                .map(|retention| retention.until.since(now).as_secs().div_ceil(24 * 60 * 60).to_string()),
            Fact::LegalHold => question
                .written
                .and_then(|written| written.legal_hold)
                .map(|on| if on { "ON" } else { "OFF" }.into()),
            Fact::Parameter(name) => head.parameter(name).map(str::to_owned),
            // The later requests of an upload are judged by what its first one asked for.
            Fact::Header(name) => match question.upload.and_then(|upload| upload.attributes.opening.as_ref())
            {
                Some(opening) if Fact::describes_object(name) => opening.headers.get(*name).cloned(),
                _ => head.header(*name).map(str::to_owned),
            },
        };
        value.into_iter().collect()
    }
}

/// A tag's key is part of a condition key, and so ignores case. Several tags may therefore answer to it.
fn tags(attributes: Option<&Attributes>, key: &str) -> Vec<String> {
    let lower = |text| str::chars(text).flat_map(char::to_lowercase);
    let tags = attributes.iter().flat_map(|attributes| &attributes.tags);
    tags.filter(|(own, _)| lower(own).eq(lower(key))).map(|(_, value)| value.clone()).collect()
}
