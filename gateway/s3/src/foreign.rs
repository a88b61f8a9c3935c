//! Reads what another S3 server answers, by the rules that our own clients' requests have to meet.

use anabranch_catalog::{CorsRule, DefaultRetention, LifecycleRule};
use quick_xml::events::Event;
use s3s::dto;

pub use crate::perform::buckets::CLUSTER_HEADER;
pub use crate::perform::draft::{CONTENT_HEADERS, REDIRECT_HEADER};
pub use crate::perform::lock::parse_mode as parse_retention_mode;
pub use crate::perform::replication::REPLICA_HEADER;
use crate::perform::{cors, lifecycle, lock};
pub use crate::wire::body::hashing::{Digests, Hashing};
pub use crate::wire::checksum::{Algorithm, Hasher};
pub use crate::wire::dates::{
    format_compact as format_compact_date, format_iso as format_iso_date, parse_http as parse_http_date,
    parse_iso as parse_iso_date,
};
use crate::wire::error::refusal;
pub use crate::wire::error::{Error, Result};
pub use crate::wire::head::{PATH_ESCAPES, check_key};
pub use crate::wire::limits::{PARTS, UPLOAD_BYTES};
use crate::wire::xml;
pub use crate::wire::xml::parse_own as parse_xml;

/// The name of a document's root, if it starts as XML does.
pub fn root_of(document: &[u8]) -> Option<String> {
    let mut reader = quick_xml::Reader::from_reader(document);
    loop {
        match reader.read_event().ok()? {
            Event::Start(root) | Event::Empty(root) => {
                return Some(String::from_utf8_lossy(root.name().as_ref()).into());
            }
            Event::Eof => return None,
            _ => {}
        }
    }
}

/// Each rule with its text, so that one that we lack does not take the others with it.
pub fn lifecycle_rules(document: &[u8]) -> Result<Vec<(String, Result<LifecycleRule>)>> {
    let ill_formed = |error| refusal!(MalformedXML, "The XML is ill-formed: {error}.");
    let (mut reader, mut rules) = (quick_xml::Reader::from_reader(document), Vec::new());
    loop {
        match reader.read_event().map_err(ill_formed)? {
            Event::Start(rule) if rule.name().as_ref() == b"Rule" => {
                let span = reader.read_to_end(rule.name()).map_err(ill_formed)?;
                let inner = document.get(span.start as usize..span.end as usize).unwrap_or_default();
                let text = format!("<Rule>{}</Rule>", String::from_utf8_lossy(inner));
                rules.push((text.clone(), lifecycle_rule(&text)));
            }
            Event::Eof => return Ok(rules),
            _ => {}
        }
    }
}

pub fn cors_rules(document: &[u8]) -> Result<Vec<CorsRule>> {
    xml::parse::<dto::CORSConfiguration>(document)?.cors_rules.into_iter().map(cors::checked).collect()
}

/// Whether Object Lock is on, and its default.
pub fn object_lock(document: &[u8]) -> Result<(bool, Option<DefaultRetention>)> {
    let dto::ObjectLockConfiguration { object_lock_enabled, rule } = xml::parse(document)?;
    // Some servers give the unit that is not used as 0.
    let given = |dto::DefaultRetention { mode, days, years }| {
        let [days, years] = [days, years].map(|count| count.filter(|count| *count != 0));
        days.or(years).map(|_| dto::DefaultRetention { mode, days, years })
    };
    let default = rule
        .and_then(|rule| rule.default_retention)
        .and_then(given)
        .map(lock::default_retention)
        .transpose()?;
    Ok((object_lock_enabled.is_some_and(|state| state.as_str() == "Enabled"), default))
}

pub fn is_bucket_name(name: &str) -> bool {
    s3s::path::check_bucket_name(name)
}

fn lifecycle_rule(text: &str) -> Result<LifecycleRule> {
    let alone = format!("<LifecycleConfiguration>{text}</LifecycleConfiguration>");
    let rule = xml::parse::<dto::BucketLifecycleConfiguration>(alone.as_bytes())?.rules.pop();
    let mut rule = rule.ok_or_else(|| refusal!(MalformedXML, "The rule is empty."))?;
    // MinIO gives a rule for the whole bucket with neither, and other servers give an empty prefix beside the filter.
    rule.prefix.take_if(|prefix| prefix.is_empty() && rule.filter.is_some());
    rule.filter = rule.filter.or(rule.prefix.is_none().then(Default::default));
    // A random one would make each reading differ from the last.
    rule.id = rule.id.filter(|id| !id.is_empty()).or_else(|| {
        let mut md5 = Hasher::md5();
        md5.update(text.as_bytes());
        Some(hex::encode(md5.finish()))
    });
    lifecycle::read_rule(rule)
}
