//! Takes what concerns other services out of a key's policy that was written for AWS. The rest keeps its meaning.

use std::collections::BTreeSet;

use serde_json::{Map, Value, json};

use super::action::is_of_other_service;
use super::document::{UniqueKeys, texts};
use super::{Policy, PolicyError};
use crate::wire::limits::POLICY_BYTES;

/// The policy to store, and notes on it. One that loads as it is stays as it was written.
pub fn key_policy_from_aws(text: &str) -> Result<(String, Vec<String>), PolicyError> {
    let Err(refusal) = Policy::for_key(text) else { return Ok((text.into(), Vec::new())) };
    let json = text.trim_start_matches('\u{feff}');
    let is_sound = text.len() <= POLICY_BYTES && serde_json::from_str::<UniqueKeys>(json).is_ok();
    let whole = is_sound.then(|| serde_json::from_str::<Map<String, Value>>(json).ok()).flatten();
    let Some(mut whole) = whole else { return Err(refusal) };
    let statements = match whole.remove("Statement") {
        Some(Value::Array(statements)) => statements,
        Some(one) => vec![one],
        None => return Err(refusal),
    };
    let mut foreign = BTreeSet::new();
    let statements: Vec<_> = statements.into_iter().map(|own| for_s3(own, &mut foreign)).collect();
    if foreign.is_empty() {
        return Err(refusal);
    }
    let mut document = |statements: Vec<Value>| {
        whole.insert("Statement".into(), statements.into());
        let text = Value::from(whole.clone()).to_string();
        Policy::for_key(&text).map(|_| text)
    };
    // Checked with each statement in its place, so that a refusal has the author's numbers.
    let nothing = json!({"Effect": "Deny", "Action": "s3:*", "Resource": "*"});
    document(statements.iter().map(|own| own.as_ref().unwrap_or(&nothing).clone()).collect())?;
    let foreign = Vec::from_iter(foreign).join(", ");
    let mut notes = vec![format!("These belong to other services of AWS, and were left out: {foreign}.")];
    let mut kept: Vec<_> = statements.into_iter().flatten().collect();
    if kept.is_empty() {
        notes.push("The policy allows no S3 action, so the key can do nothing.".into());
        kept.push(nothing);
    }
    Ok((document(kept)?, notes))
}

/// `None` if the statement is only about other services. What is malformed stays, for the parser to refuse.
fn for_s3(mut statement: Value, foreign: &mut BTreeSet<String>) -> Option<Value> {
    let Some(fields) = statement.as_object_mut() else { return Some(statement) };
    for (plain, start, everything) in [("Action", "", "s3:*"), ("Resource", "arn:aws:", "*")] {
        let is_foreign =
            |item: &String| item.to_ascii_lowercase().strip_prefix(start).is_some_and(is_of_other_service);
        let negated = format!("Not{plain}");
        let (name, value) = match (fields.get(plain), fields.get(&negated)) {
            (Some(value), None) => (plain, value),
            (None, Some(value)) => (negated.as_str(), value),
            _ => continue,
        };
        let Ok(items) = texts(value, name) else { continue };
        let (others, own): (Vec<_>, Vec<_>) = items.into_iter().partition(is_foreign);
        foreign.extend(others);
        if !own.is_empty() {
            fields.insert(name.into(), own.into());
        } else if name == plain {
            return None;
        } else {
            fields.remove(name);
            fields.insert(plain.into(), everything.into());
        }
    }
    Some(statement)
}
