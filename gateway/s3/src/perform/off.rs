//! Features of AWS that are always off here. They read as off, and can be set to off.

use std::collections::BTreeMap;

use http::StatusCode;
use quick_xml::escape::escape;

use crate::authorise::request::Request;
use crate::route::operation::Operation::*;
use crate::wire::body::payload::Payload;
use crate::wire::error::{Error, Result, refusal};
use crate::wire::reply::Reply;
use crate::wire::xml;

pub async fn setting(request: &Request<'_>, payload: &mut Payload) -> Result<Reply> {
    let permit = request.permit().await?;
    let off = |root, content| Ok(Reply::element(root, content));
    let none = |root| Ok(Reply::element(root, "<IsTruncated>false</IsTruncated>"));
    let unset =
        |code| Err(Error::custom(code, StatusCode::NOT_FOUND, "The bucket has no such configuration."));
    let mut turn_off = async |root, value| {
        require_off(&request.body(payload).await?, root, value)?;
        Ok(Reply::default())
    };
    match request.operation {
        GetBucketAccelerateConfiguration => match permit.settings().acceleration_suspended {
            true => off("AccelerateConfiguration", "<Status>Suspended</Status>"),
            false => off("AccelerateConfiguration", ""),
        },
        GetBucketRequestPayment => off("RequestPaymentConfiguration", "<Payer>BucketOwner</Payer>"),
        GetBucketLogging => off("BucketLoggingStatus", ""),
        GetBucketAbac => off("AbacStatus", "<Status>Disabled</Status>"),
        GetBucketDefaultStorageClass => {
            off("DefaultStorageClassConfiguration", "<DefaultStorageClass>STANDARD</DefaultStorageClass>")
        }
        ListBucketAnalyticsConfigurations => none("ListBucketAnalyticsConfigurationResult"),
        ListBucketIntelligentTieringConfigurations => {
            none("ListBucketIntelligentTieringConfigurationsOutput")
        }
        ListBucketInventoryConfigurations => none("ListInventoryConfigurationsResult"),
        ListBucketMetricsConfigurations => none("ListMetricsConfigurationsResult"),
        GetBucketAnalyticsConfiguration
        | GetBucketIntelligentTieringConfiguration
        | GetBucketInventoryConfiguration
        | GetBucketMetricsConfiguration => unset("NoSuchConfiguration"),
        GetBucketMetadataConfiguration => unset("MetadataConfigurationNotFound"),
        GetBucketMetadataTableConfiguration => unset("MetadataTableConfigurationNotFound"),

        PutBucketAccelerateConfiguration => {
            let reply = turn_off("AccelerateConfiguration", Some(("Status", "Suspended"))).await?;
            permit.set(|settings| settings.acceleration_suspended = true).await.map(|()| reply)
        }
        PutBucketRequestPayment => {
            turn_off("RequestPaymentConfiguration", Some(("Payer", "BucketOwner"))).await
        }
        PutBucketLogging => turn_off("BucketLoggingStatus", None).await,
        PutBucketAbac => turn_off("AbacStatus", Some(("Status", "Disabled"))).await,
        PutBucketDefaultStorageClass => {
            turn_off("DefaultStorageClassConfiguration", Some(("DefaultStorageClass", "STANDARD"))).await
        }
        DeleteBucketAnalyticsConfiguration
        | DeleteBucketIntelligentTieringConfiguration
        | DeleteBucketInventoryConfiguration
        | DeleteBucketMetricsConfiguration
        | DeleteBucketMetadataConfiguration
        | DeleteBucketMetadataTableConfiguration => Ok(Reply::no_content()),
        other => Err(Error::internal(format!("{other:?} has an action but no handler"))),
    }
}

pub async fn annotations(request: &Request<'_>) -> Result<Reply> {
    let (permit, object) = request.permit_object().await?;
    if request.operation == GetObjectAnnotation {
        return Err(Error::custom(
            "NoSuchAnnotation",
            StatusCode::NOT_FOUND,
            "The object has no annotations.",
        ));
    }
    let (bucket, key) = (&permit.bucket().name, escape(&object.key));
    let content = format!("<Bucket>{bucket}</Bucket><Key>{key}</Key><AnnotationCount>0</AnnotationCount>");
    Ok(Reply::element("ListObjectAnnotationsOutput", &content))
}

/// Refuses a document that holds anything but the one element and text of `off`.
fn require_off(document: &[u8], root: &str, off: Option<(&str, &str)>) -> Result<()> {
    let is_off = |name: &String| off.is_some_and(|(own, _)| own == name);
    let children = xml::parse_own::<BTreeMap<String, serde::de::IgnoredAny>>(root, document)?;
    if let Some(name) = children.keys().find(|name| !name.starts_with('@') && !is_off(name)) {
        return Err(refusal!(NotImplemented, "The element {name} is not implemented."));
    }
    let Some((name, text)) = off else { return Ok(()) };
    match xml::parse_own::<BTreeMap<String, String>>(root, document)?.get(name) {
        Some(given) if given.trim() == text => Ok(()),
        Some(_) => Err(refusal!(NotImplemented, "{name} can only be {text}.")),
        None => Err(refusal!(MalformedXML, "The document needs a {name}.")),
    }
}
