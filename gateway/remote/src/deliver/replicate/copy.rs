//! Holds a copy at the site against its original, and brings its tags and its lock up to date.
//!
//! A lock there is only ever made stronger. Whoever can lift one here must not thereby expose the copy.

use anabranch_catalog::{Attributes, Finding, Object, Retention, RetentionMode};
use anabranch_s3::foreign::format_iso_date;
use http::Method;
use quick_xml::escape::escape;

use super::site::{Site, Trouble};
use crate::client::failure::Failure;
use crate::client::object::{Described, text};

/// What a copy lacks.
#[derive(Default, PartialEq)]
struct Lack {
    tags: bool,
    retention: Option<Retention>,
    legal_hold: bool,
}

/// Returns whether the copy is there, and so need not be sent again.
pub async fn refresh(site: &Site, object: &Object, version: &str) -> Result<bool, Trouble> {
    let Some(lack) = inspect(site, object, version).await? else { return Ok(false) };
    let tags = object.attributes.tags.iter();
    let tags = tags
        .map(|(key, value)| format!("<Tag><Key>{}</Key><Value>{}</Value></Tag>", escape(key), escape(value)));
    let retention = |Retention { mode, until }| {
        let (mode, until) = (RetentionMode::name(mode), format_iso_date(until.into()));
        format!("<Retention><Mode>{mode}</Mode><RetainUntilDate>{until}</RetainUntilDate></Retention>")
    };
    let documents = [
        (
            "tagging",
            lack.tags.then(|| format!("<Tagging><TagSet>{}</TagSet></Tagging>", String::from_iter(tags))),
        ),
        ("legal-hold", lack.legal_hold.then(|| "<LegalHold><Status>ON</Status></LegalHold>".into())),
        ("retention", lack.retention.map(retention)),
    ];
    for (parameter, document) in documents {
        let Some(document) = document else { continue };
        let call = site.call(&object.key).with(parameter, "").with("versionId", version);
        // Not all servers take an empty set. This one has just shown tags, so it will not mistake the call.
        match parameter == "tagging" && object.attributes.tags.is_empty() {
            true => site.writer.tell(Method::DELETE, call, String::new()).await?,
            false => site.writer.tell(Method::PUT, call, document).await?,
        };
    }
    Ok(true)
}

/// How a version that has a copy on record differs at the site.
pub async fn compare(site: &Site, object: &Object, version: &str) -> Result<Option<Finding>, Failure> {
    let ask = async {
        Ok::<_, Failure>(match inspect(site, object, version).await? {
            None => Some(Finding::Missing),
            Some(_) if object.superseded.is_none() && !is_latest(site, object, version).await? => {
                Some(Finding::Hidden)
            }
            Some(lack) => (lack != Lack::default()).then_some(Finding::Changed),
        })
    };
    match ask.await {
        Err(failure) if !failure.is_passing() => Ok(Some(Finding::Unknown)),
        outcome => outcome,
    }
}

pub async fn exists(site: &Site, object: &Object, version: &str) -> Result<bool, Failure> {
    Ok(find(site, object, version).await?.is_some())
}

/// The copy's attributes. `None` if it is gone, or differs in what only a new version can change.
async fn find(site: &Site, object: &Object, version: &str) -> Result<Option<Attributes>, Failure> {
    let headers = match site.client.head(&site.call(&object.key).with("versionId", version)).await {
        Err(failure) if failure.status() == Some(405) => {
            return Ok(object.delete_marker.then(Attributes::default));
        }
        // Another server may not even take the id for one.
        Err(failure) if matches!(failure.status(), Some(400 | 404)) => return Ok(None),
        headers => headers?,
    };
    let there = Described::of(&headers)?;
    Ok((!object.delete_marker && is_same(object, &there)).then_some(there.attributes))
}

async fn inspect(site: &Site, object: &Object, version: &str) -> Result<Option<Lack>, Failure> {
    let (call, own) = (site.call(&object.key).with("versionId", version), &object.attributes);
    let mut there = match find(site, object, version).await? {
        Some(there) if !object.delete_marker => there,
        marker => return Ok(marker.map(|_| Lack::default())),
    };
    let retention = own.retention.filter(|retention| retention.until > site.shift.engine.now());
    if retention.is_some() || own.legal_hold == Some(true) {
        site.client.complete_lock(&call, &mut there).await?;
    }
    Ok(Some(Lack {
        tags: site.client.tags(&call).await? != own.tags,
        retention: retention.filter(|own| there.retention.is_none_or(|there| is_stronger(*own, there))),
        legal_hold: own.legal_hold == Some(true) && there.legal_hold != Some(true),
    }))
}

fn is_same(object: &Object, there: &Described) -> bool {
    // Under KMS an ETag says nothing of the bytes. Servers also differ in how they give back other than ASCII.
    let has_own_etag = there.encryption.as_deref().is_some_and(|kind| kind.starts_with("aws:kms"));
    let Attributes { metadata, .. } = &object.attributes;
    let mut plain =
        metadata.iter().filter(|(_, value)| value.is_ascii() && !value.contains("=?") && !value.is_empty());
    there.size.is_none_or(|size| size == object.size)
        && there.etag.as_ref().is_none_or(|etag| has_own_etag || *etag == object.etag)
        && plain.all(|(name, value)| there.attributes.metadata.get(name).is_none_or(|own| own == value))
}

/// Some servers keep whole seconds only.
fn is_stronger(own: Retention, there: Retention) -> bool {
    own.until.0 / 1000 > there.until.0 / 1000
        || (own.mode, there.mode) == (RetentionMode::Compliance, RetentionMode::Governance)
}

async fn is_latest(site: &Site, object: &Object, version: &str) -> Result<bool, Failure> {
    match site.client.head(&site.call(&object.key)).await {
        Err(failure) if failure.status() == Some(404) => Ok(object.delete_marker),
        headers => Ok(text(&headers?, "x-amz-version-id") == Some(version)),
    }
}
