//! An event as AWS writes it.

use anabranch_catalog::{Entry, Event, Notice, Timestamp};
use anabranch_s3::foreign::{PATH_ESCAPES, format_iso_date};
use percent_encoding::utf8_percent_encode;
use serde::Serialize;

/// Stands for the caller and the address of what lifecycle rules do. Libraries that parse events expect this very word.
const SERVICE: &str = "s3.amazonaws.com";

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
struct Message<'a> {
    records: [Record<'a>; 1],
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Record<'a> {
    event_version: &'a str,
    event_source: &'a str,
    aws_region: &'a str,
    event_time: String,
    event_name: &'a str,
    user_identity: Identity<'a>,
    request_parameters: Request,
    response_elements: Response<'a>,
    s3: Subject<'a>,
    #[serde(skip_serializing_if = "Option::is_none")]
    lifecycle_event_data: Option<serde_json::Value>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Identity<'a> {
    principal_id: &'a str,
}

#[derive(Serialize)]
struct Request {
    #[serde(rename = "sourceIPAddress")]
    address: String,
}

#[derive(Serialize)]
struct Response<'a> {
    #[serde(rename = "x-amz-request-id")]
    request: &'a str,
    #[serde(rename = "x-amz-id-2")]
    cluster: &'a str,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Subject<'a> {
    s3_schema_version: &'a str,
    configuration_id: &'a str,
    bucket: Bucket<'a>,
    object: Object<'a>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Bucket<'a> {
    name: &'a str,
    owner_identity: Identity<'a>,
    arn: String,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Object<'a> {
    key: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    size: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    e_tag: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    version_id: Option<&'a str>,
    sequencer: &'a str,
}

pub fn event(entry: &Entry<Notice>, region: &str, cluster: &str) -> serde_json::Result<Vec<u8>> {
    let Notice { event, rule, bucket, owner, version, content, class, by } = &entry.what;
    let sequencer = format!("{:016X}", entry.id);
    let is_original = matches!(
        event,
        Event::Put | Event::Post | Event::Copy | Event::Completion | Event::Delete | Event::DeleteMarker
    );
    let object = Object {
        key: utf8_percent_encode(&entry.key, PATH_ESCAPES).to_string().replace("%20", "+"),
        size: content.as_ref().map(|(size, _)| *size),
        e_tag: content.as_ref().map(|(_, etag)| etag.as_str()),
        version_id: version.as_deref(),
        sequencer: &sequencer,
    };
    let record = Record {
        event_version: if is_original { "2.1" } else { "2.3" },
        event_source: "aws:s3",
        aws_region: region,
        event_time: format_iso_date(entry.queued.into()),
        event_name: event.name(),
        user_identity: Identity {
            principal_id: by.as_ref().map_or(SERVICE, |by| by.account.as_deref().unwrap_or("Anonymous")),
        },
        request_parameters: Request {
            address: by.as_ref().map_or(SERVICE.into(), |by| by.address.to_string()),
        },
        response_elements: Response { request: by.as_ref().map_or(&sequencer, |by| &by.request), cluster },
        s3: Subject {
            s3_schema_version: "1.0",
            configuration_id: rule,
            bucket: Bucket {
                name: bucket,
                owner_identity: Identity { principal_id: owner },
                arn: format!("arn:aws:s3:::{bucket}"),
            },
            object,
        },
        lifecycle_event_data: class
            .as_ref()
            .map(|class| serde_json::json!({"transitionEventData": {"destinationStorageClass": class}})),
    };
    serde_json::to_vec(&Message { records: [record] })
}

pub fn test(now: Timestamp, id: &str, cluster: &str) -> Vec<u8> {
    let time = format_iso_date(now.into());
    let message = serde_json::json!({
        "Service": "Amazon S3", "Event": "s3:TestEvent", "Time": time, "Bucket": "", "RequestId": id, "HostId": cluster,
    });
    message.to_string().into()
}
