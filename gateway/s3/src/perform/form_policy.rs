//! The signed policy of a browser upload, which says what its form may contain.

use std::collections::HashSet;
use std::ops::RangeInclusive;

use anabranch_catalog::Timestamp;
use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Deserialize;
use serde_json::Value;

use crate::wire::body::form::Fields;
use crate::wire::dates;
use crate::wire::denial::{Cause, Denial};
use crate::wire::error::{Error, Result, refusal};

/// Holds the fields against the policy, and returns the sizes that it allows the file.
pub fn check(encoded: &str, fields: &Fields, now: Timestamp) -> Result<RangeInclusive<u64>> {
    let json =
        BASE64_STANDARD.decode(encoded.replace(['\r', '\n'], "")).map_err(|_| invalid("it is not base64"))?;
    // S3's dialect of JSON lets a dollar sign be escaped.
    let json = String::from_utf8_lossy(&json)
        .split(r"\\")
        .map(|run| run.replace(r"\$", "$"))
        .collect::<Vec<_>>()
        .join(r"\\");
    let policy: Document = serde_json::from_str(&json).map_err(|error| invalid(&error.to_string()))?;
    let expiration =
        dates::parse_iso(&policy.expiration).ok_or_else(|| invalid("expiration is not an ISO 8601 time"))?;
    let (mut sizes, mut tests) = (0..=u64::MAX, Vec::new());
    for condition in &policy.conditions {
        match parse(condition).ok_or_else(|| invalid(&format!("{condition} is not a condition")))? {
            Condition::Size(least, most) => sizes = least.max(*sizes.start())..=most.min(*sizes.end()),
            Condition::Field(test) => tests.push((test, condition)),
        }
    }
    if Timestamp::from(expiration) <= now {
        return Err(refusal!(AccessDenied, "Invalid according to Policy: Policy expired."));
    }
    if let Some((_, condition)) = tests.iter().find(|(test, _)| !test.holds(fields)) {
        return Err(refusal!(
            AccessDenied,
            "Invalid according to Policy: Policy Condition failed: {condition}"
        )
        // A condition may hold an encryption key.
        .because(Denial::new(Cause::Other, "The form does not meet a condition of its own policy.")));
    }
    let tested: HashSet<_> = tests.iter().map(|(test, _)| &test.field).collect();
    let is_exempt = |name: &str| {
        ["policy", "signature", "awsaccesskeyid", "x-amz-signature"].contains(&name)
            || name.starts_with("x-ignore-")
            || name.starts_with("x-amz-checksum-")
    };
    match fields.keys().find(|name| !is_exempt(name) && !tested.contains(name)) {
        Some(name) => Err(refusal!(AccessDenied, "Invalid according to Policy: Extra input fields: {name}")),
        None => Ok(sizes),
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Document {
    expiration: String,
    conditions: Vec<Value>,
}

enum Condition<'a> {
    Size(u64, u64),
    Field(Test<'a>),
}

struct Test<'a> {
    field: String,
    value: &'a str,
    is_prefix: bool,
}

impl Test<'_> {
    fn holds(&self, fields: &Fields) -> bool {
        let given = fields.get(&self.field).map_or("", String::as_str);
        match self.is_prefix {
            // A browser would honour the last of several types.
            true if self.field == "content-type" => {
                given.split(',').all(|each| each.trim().starts_with(self.value))
            }
            true => given.starts_with(self.value),
            false => given == self.value,
        }
    }
}

fn parse(condition: &Value) -> Option<Condition<'_>> {
    let number = |value: &Value| value.as_u64().or_else(|| value.as_str()?.parse().ok());
    let (field, value, is_prefix) = match condition {
        Value::Object(pair) if pair.len() == 1 => {
            pair.iter().next().map(|(field, value)| (field.as_str(), value, false))?
        }
        Value::Array(items) => {
            let [operator, first, second] = &items[..] else { return None };
            match operator.as_str()?.to_ascii_lowercase().as_str() {
                "content-length-range" => return Some(Condition::Size(number(first)?, number(second)?)),
                name @ ("eq" | "starts-with") => (first.as_str()?.strip_prefix('$')?, second, name != "eq"),
                _ => return None,
            }
        }
        _ => return None,
    };
    Some(Condition::Field(Test { field: field.to_ascii_lowercase(), value: value.as_str()?, is_prefix }))
}

fn invalid(reason: &str) -> Error {
    refusal!(InvalidPolicyDocument, "The form's policy is not valid: {reason}.")
}
