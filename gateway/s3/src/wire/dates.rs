//! The date formats of the S3 protocol, to and from `SystemTime`.

use std::time::SystemTime;

use time::format_description::BorrowedFormatItem;
use time::format_description::well_known::{Rfc2822, Rfc3339};
use time::macros::format_description;
use time::{OffsetDateTime, PrimitiveDateTime};

/// Reads `20130524T000000Z`, the form of Signature V4.
pub fn parse_compact(text: &str) -> Option<SystemTime> {
    since_epoch(PrimitiveDateTime::parse(text, COMPACT).ok()?.assume_utc())
}

/// Reads an HTTP date, or the mail date with a numeric zone that older S3 clients send.
pub fn parse_http(text: &str) -> Option<SystemTime> {
    httpdate::parse_http_date(text).ok().or_else(|| since_epoch(OffsetDateTime::parse(text, &Rfc2822).ok()?))
}

/// Reads `2013-05-24T00:00:00Z`, with or without a fraction.
pub fn parse_iso(text: &str) -> Option<SystemTime> {
    // RFC 3339, unlike ISO 8601, also allows a space before the time.
    since_epoch(OffsetDateTime::parse(text, &Rfc3339).ok().filter(|_| !text.contains(' '))?)
}

pub fn from_seconds(seconds: i64) -> Option<SystemTime> {
    since_epoch(OffsetDateTime::from_unix_timestamp(seconds).ok()?)
}

pub fn from_document(time: s3s::dto::Timestamp) -> Option<SystemTime> {
    since_epoch(time.into())
}

pub fn format_compact(time: SystemTime) -> String {
    OffsetDateTime::from(time).format(COMPACT).unwrap_or_default()
}

pub fn format_iso(time: SystemTime) -> String {
    let format = format_description!("[year]-[month]-[day]T[hour]:[minute]:[second].[subsecond digits:3]Z");
    OffsetDateTime::from(time).format(format).unwrap_or_default()
}

const COMPACT: &[BorrowedFormatItem] = format_description!("[year][month][day]T[hour][minute][second]Z");

/// Only the years 1970 to 9999 are let in, because every formatter downstream can print those.
fn since_epoch(time: OffsetDateTime) -> Option<SystemTime> {
    const YEAR_10000: i64 = 253_402_300_800;
    (0..YEAR_10000).contains(&time.unix_timestamp()).then(|| time.into())
}
