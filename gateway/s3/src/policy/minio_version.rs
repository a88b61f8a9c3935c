//! Conditions on a request that names no version. Its `s3:versionid` is empty on MinIO, and absent here.

use serde_json::{Map, Value, json};

use super::action::Action::{self, *};
use super::document::texts;

const KEY: &str = "s3:versionid";
/// They may name a version, yet have no `s3:versionid` here.
const ON_LOCKS: [Action; 5] = [
    GetObjectRetention,
    PutObjectRetention,
    GetObjectLegalHold,
    PutObjectLegalHold,
    BypassGovernanceRetention,
];

/// Turns a comparison with the empty string into a `Null` test, or refuses it if that would not say the same.
pub fn translate(condition: &mut Map<String, Value>, actions: &[Action]) -> Result<(), String> {
    let mut comparisons = Vec::new();
    for (operator, tests) in condition.iter_mut() {
        let Some(tests) = tests.as_object_mut() else { continue };
        tests.retain(|key, values| {
            let values = texts(values, key).unwrap_or_default();
            let is_meant = key.eq_ignore_ascii_case(KEY) && values.iter().any(String::is_empty);
            if is_meant {
                comparisons.push((operator.clone(), values.iter().all(String::is_empty)));
            }
            !is_meant
        });
    }
    if comparisons.is_empty() {
        return Ok(());
    }
    condition.retain(|_, tests| tests.as_object().is_none_or(|tests| !tests.is_empty()));
    let refusal = || {
        format!(
            "An empty {KEY} can be translated only as the one value of StringEquals or StringNotEquals, and \
             not for the actions of Object Lock."
        )
    };
    for (operator, is_alone) in comparisons {
        let is_absent = match operator.as_str() {
            _ if !is_alone || actions.iter().any(|action| ON_LOCKS.contains(action)) => return Err(refusal()),
            "StringEquals" => true,
            "StringNotEquals" => false,
            _ => return Err(refusal()),
        };
        let tests =
            condition.entry("Null").or_insert_with(|| json!({})).as_object_mut().ok_or_else(refusal)?;
        if tests.insert(KEY.into(), is_absent.to_string().into()).is_some() {
            return Err(refusal());
        }
    }
    Ok(())
}
