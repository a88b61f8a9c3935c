//! The ways in which an operation asks for its permit.

use anabranch_catalog::{
    Account, Bucket, Error as CatalogError, Found, Object, Selection, Upload, VersionId,
};
use http::StatusCode;

use super::decision::{Gate, key_allows};
use super::ground::Ground;
use super::permit::{AccountPermit, Permit};
use super::question::{Lookup, Question};
use super::request::Request;
use crate::Policy;
use crate::policy::action::Action;
use crate::wire::error::{Error, Result, refusal};

impl<'a> Request<'a> {
    /// The gate of the bucket that the request addresses.
    pub async fn gate(&'a self) -> Result<Gate<'a>> {
        self.gate_of(&self.head.bucket, "x-amz-expected-bucket-owner").await
    }

    pub async fn gate_of(&'a self, name: &str, expected_owner_header: &str) -> Result<Gate<'a>> {
        let authoriser = &self.front.authoriser;
        let bucket = authoriser.bucket(name).await?;
        if self.head.header(expected_owner_header).is_some_and(|owner| owner != bucket.owner) {
            return Err(refusal!(AccessDenied, "The bucket does not belong to the expected owner."));
        }
        let parsed = |text| authoriser.bucket_policies.get(text, || Policy::for_bucket(text, name));
        let bucket_policy = bucket.settings.policy.as_deref().map(parsed).transpose()?;
        Ok(Gate { request: self, bucket, bucket_policy, key_policies: authoriser.key_policies(self.caller)? })
    }

    /// For the action of the request, on the bucket that it addresses.
    pub async fn permit(&'a self) -> Result<Permit<'a>> {
        self.gate().await?.permit(Question::new(self.action, ""))
    }

    /// For the action of the request, on the version that it addresses.
    pub async fn permit_object(&'a self) -> Result<(Permit<'a>, Object)> {
        let (permit, found) = self.gate().await?.find(Question::new(self.action, ""), self.lookup()?).await?;
        Ok((permit, found.object))
    }

    /// For the action of the request, on the open upload that it addresses.
    pub async fn permit_upload(&'a self) -> Result<(Permit<'a>, Upload)> {
        self.gate().await?.upload().await
    }

    pub fn account_permit(&'a self, question: Question) -> Result<AccountPermit<'a>> {
        let authoriser = &self.front.authoriser;
        let name = if self.head.bucket.is_empty() { "*" } else { &self.head.bucket };
        let denied = |ground: Ground| ground.refusal(self, name, question);
        let account = self.caller.account().ok_or_else(|| denied(Ground::Unsigned))?;
        key_allows(self, &authoriser.key_policies(self.caller)?, name, question).map_err(denied)?;
        Ok(AccountPermit { catalog: authoriser.engine.catalog(), account })
    }

    /// The caller's account and its buckets. A key that may not list them all sees those for which it has
    /// `s3:HeadBucket`, since it could ask for each of them.
    pub async fn visible_buckets(&'a self) -> Result<(&'a Account, Vec<Bucket>)> {
        let authoriser = &self.front.authoriser;
        let (policies, all) =
            (&authoriser.key_policies(self.caller)?, Question::new(Action::ListAllMyBuckets, ""));
        let verdicts: Vec<_> = policies.chunks(1).map(|policy| key_allows(self, policy, "*", all)).collect();
        let sees_some = policies.iter().any(|policy| policy.may_allow(Action::HeadBucket))
            && verdicts.iter().any(Result::is_err)
            && verdicts.iter().all(|verdict| matches!(verdict, Ok(()) | Err(Ground::KeySilent)));
        let account = match self.caller.account() {
            Some(account) if sees_some => account,
            _ => self.account_permit(all)?.account,
        };
        let mut buckets = authoriser.engine.catalog().buckets(Some(account.id.clone())).await?;
        let one = Question::new(Action::HeadBucket, "");
        buckets.retain(|bucket| {
            let mut judged = policies.chunks(1).zip(&verdicts);
            !sees_some
                || judged.all(|(policy, of_all)| {
                    of_all.is_ok() || key_allows(self, policy, &bucket.name, one).is_ok()
                })
        });
        Ok((account, buckets))
    }
}

impl<'a> Gate<'a> {
    pub fn permit(&self, question: Question) -> Result<Permit<'a>> {
        match self.standing(question) {
            Ok(()) if question.action.edits_policy() && !self.is_caller(&self.bucket.owner) => {
                Err(refusal!(MethodNotAllowed, "Only the account that owns a bucket can reach its policy."))
            }
            Ok(()) => {
                Ok(Permit { engine: &self.request.front.authoriser.engine, bucket: self.bucket.clone() })
            }
            Err(ground) => Err(self.denied(ground, question)),
        }
    }

    /// For the tags or the ACL that come with a permitted write.
    pub fn permit_with_write(&self, question: Question) -> Result<()> {
        if self.writes_by_acl() { self.tolerate(question) } else { self.permit(question).map(drop) }
    }

    /// For a write or a delete with a condition on the ETag, whose outcome tells something of the object.
    pub async fn permit_comparison(&self, key: &str, version: Option<VersionId>) -> Result<()> {
        let catalog = self.request.front.authoriser.engine.catalog();
        let object =
            match catalog.object(self.bucket.id, key.to_owned(), version, Selection::All, false).await {
                Err(CatalogError::NoSuchKey | CatalogError::NoSuchVersion) => None,
                found => Some(found?.object).filter(|object| !object.delete_marker),
            };
        let question = Question { object: object.as_ref(), ..Question::new(Action::GetObject, key) };
        self.permit(question.on(version)).map(drop)
    }

    /// For what needs no grant of its own, but can be ruled out by a policy.
    pub fn tolerate(&self, question: Question) -> Result<()> {
        match self.standing(question) {
            Err(ground) if ground.forbids() => Err(self.denied(ground, question)),
            _ => Ok(()),
        }
    }

    /// Looks up a version and decides `question` about it. That there is none is told only to a caller who
    /// may list the bucket.
    pub async fn find(&self, question: Question<'_>, lookup: Lookup<'_>) -> Result<(Permit<'a>, Found)> {
        let Lookup { key, version, selection, with_content } = lookup;
        let question = Question { key, ..question }.on(version);
        let catalog = self.request.front.authoriser.engine.catalog();
        let absence =
            match catalog.object(self.bucket.id, key.to_owned(), version, selection, with_content).await {
                Ok(found) if found.object.delete_marker => deleted(&found.object, version.is_some()),
                Ok(found) => {
                    return Ok((self.permit(Question { object: Some(&found.object), ..question })?, found));
                }
                Err(error @ (CatalogError::NoSuchKey | CatalogError::NoSuchVersion)) => {
                    Error::from(error).detail("Key", key)
                }
                Err(error) => return Err(error.into()),
            };
        self.tolerate(question)?;
        let listing = Question { prefix: Some(key), ..Question::new(Action::ListBucket, "") };
        // A website needs its 404s, though its bucket is rarely one that anyone may list.
        if self.standing(listing).is_ok() || (self.request.is_website && self.standing(question).is_ok()) {
            return Err(absence);
        }
        Err(self.denied(self.standing(question).err().unwrap_or(Ground::HiddenAbsence), question))
    }

    /// Looks up an open upload of the request's key. Whoever started it may also list and abort it.
    pub async fn upload(&self) -> Result<(Permit<'a>, Upload)> {
        let (key, name) = (&self.request.head.key, self.request.upload_name());
        let question = Question::new(self.request.action, key);
        let catalog = self.request.front.authoriser.engine.catalog();
        let found = catalog.upload(self.bucket.id, key.clone(), name.id).await;
        match found.and_then(|upload| name.means(&upload).then_some(upload).ok_or(CatalogError::NoSuchUpload))
        {
            Ok(upload) => {
                let question =
                    Question { upload: Some(&upload), written: Some(&upload.attributes), ..question };
                Ok((self.permit(question)?, upload))
            }
            Err(error) => self.permit(question).and(Err(error.into())),
        }
    }

    /// For a completion, which may be the repetition of one whose answer was lost.
    pub async fn upload_or_its_object(&self) -> Result<(Permit<'a>, Upload)> {
        let refused = match self.upload().await {
            Ok(open) => return Ok(open),
            Err(refused) => refused,
        };
        let catalog = self.request.front.authoriser.engine.catalog();
        let id = self.request.upload_name().id;
        let object = catalog.completed_upload(self.bucket.id, self.request.head.key.clone(), id).await?;
        let Object { key, modified, owner, tier, attributes, .. } = object.ok_or(refused)?;
        let permit =
            self.permit(Question { written: Some(&attributes), ..Question::new(Action::PutObject, &key) })?;
        Ok((permit, Upload { key, id, initiated: modified, owner, tier, attributes }))
    }

    fn denied(&self, ground: Ground, question: Question) -> Error {
        ground.refusal(self.request, &self.bucket.name, question)
    }
}

fn deleted(marker: &Object, was_named: bool) -> Error {
    let error = match was_named {
        true => Error::custom(
            "MethodNotAllowed",
            StatusCode::METHOD_NOT_ALLOWED,
            "The version is a delete marker.",
        )
        .header("allow", "DELETE".into())
        .header("last-modified", crate::wire::reply::http_date(marker.modified)),
        false => CatalogError::NoSuchKey.into(),
    };
    error.header("x-amz-delete-marker", "true".into()).header("x-amz-version-id", marker.version.to_string())
}
