//! The tags of buckets and objects.

use anabranch_catalog::{Attributes, Tags};
use s3s::dto;

use crate::authorise::question::Question;
use crate::authorise::request::Request;
use crate::wire::body::payload::Payload;
use crate::wire::error::{Result, refusal};
use crate::wire::head::Head;
use crate::wire::reply::Reply;
use crate::wire::{head, limits};

pub async fn get_for_bucket(request: &Request<'_>) -> Result<Reply> {
    let permit = request.permit().await?;
    if permit.settings().tags.is_empty() {
        return Err(refusal!(NoSuchTagSet, "The bucket has no tags."));
    }
    Reply::xml(&dto::Tagging { tag_set: to_list(&permit.settings().tags) })
}

pub async fn put_for_bucket(request: &Request<'_>, payload: &mut Payload) -> Result<Reply> {
    let permit = request.permit().await?;
    let tags = from_list(request.document::<dto::Tagging>(payload).await?.tag_set, limits::BUCKET_TAGS)?;
    permit.set(move |settings| settings.tags.clone_from(&tags)).await?;
    Ok(Reply::no_content())
}

pub async fn delete_for_bucket(request: &Request<'_>) -> Result<Reply> {
    request.permit().await?.set(|settings| settings.tags.clear()).await?;
    Ok(Reply::no_content())
}

pub async fn get_for_object(request: &Request<'_>) -> Result<Reply> {
    let (permit, object) = request.permit_object().await?;
    Ok(Reply::xml(&dto::Tagging { tag_set: to_list(&object.attributes.tags) })?
        .version(permit.shown_version(&object)))
}

pub async fn put_for_object(request: &Request<'_>, payload: &mut Payload) -> Result<Reply> {
    let gate = request.gate().await?;
    let tags = from_list(request.document::<dto::Tagging>(payload).await?.tag_set, limits::OBJECT_TAGS)?;
    let written = Attributes { tags, ..Attributes::default() };
    let question = Question { written: Some(&written), ..Question::new(request.action, "") };
    let (permit, found) = gate.find(question, request.lookup()?).await?;
    permit
        .set_attributes(&found.object, request.cause(&permit), move |attributes| {
            attributes.tags.clone_from(&written.tags)
        })
        .await?;
    Ok(Reply::default().version(permit.shown_version(&found.object)))
}

pub async fn delete_for_object(request: &Request<'_>) -> Result<Reply> {
    let (permit, object) = request.permit_object().await?;
    permit.set_attributes(&object, request.cause(&permit), |attributes| attributes.tags.clear()).await?;
    Ok(Reply::no_content().version(permit.shown_version(&object)))
}

/// The tags in `x-amz-tagging`, which is written like a query.
pub fn from_header(head: &Head) -> Result<Tags> {
    let pairs = head::parse_query(head.header("x-amz-tagging").unwrap_or(""));
    checked(
        pairs.map_err(|_| refusal!(InvalidTag, "x-amz-tagging is not UTF-8 once decoded."))?,
        limits::OBJECT_TAGS,
    )
}

pub fn from_list(tags: Vec<dto::Tag>, limit: usize) -> Result<Tags> {
    checked(
        tags.into_iter().map(|tag| (tag.key.unwrap_or_default(), tag.value.unwrap_or_default())).collect(),
        limit,
    )
}

pub fn to_list(tags: &Tags) -> Vec<dto::Tag> {
    tags.iter().map(|(key, value)| dto::Tag { key: Some(key.clone()), value: Some(value.clone()) }).collect()
}

fn checked(pairs: Vec<(String, String)>, limit: usize) -> Result<Tags> {
    use limits::{TAG_KEY_CHARS, TAG_VALUE_CHARS};
    if pairs.len() > limit {
        return Err(refusal!(InvalidTag, "There may be at most {limit} tags."));
    }
    let mut tags = Tags::new();
    for (key, value) in pairs {
        let fits = |text: &str, limit| text.chars().count() <= limit && !text.contains(char::is_control);
        if key.is_empty() || !fits(&key, TAG_KEY_CHARS) || !fits(&value, TAG_VALUE_CHARS) {
            let rule =
                format!("1 to {TAG_KEY_CHARS} printable characters, and its value up to {TAG_VALUE_CHARS}");
            return Err(refusal!(InvalidTag, "A tag's key has {rule}."));
        }
        if tags.contains_key(&key) {
            return Err(refusal!(InvalidTag, "The tag {key:?} is given twice."));
        }
        tags.insert(key, value);
    }
    Ok(tags)
}
