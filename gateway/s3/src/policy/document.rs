//! Reads the JSON of a policy and checks it.

use std::fmt;

use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::Value;

use super::action::{Action, is_of_absent_feature, is_only_minio_s};
use super::condition::Condition;
use super::inquiry::Budget;
use super::pattern::{Pattern, matches_wildcard};
use super::{ARN_PREFIX, Listed, Policy, Principal, Statement, Verdict};
use crate::wire::limits::POLICY_BYTES;

/// `bucket` is absent for the policy of an access key.
pub fn parse(text: &str, bucket: Option<&str>) -> Result<Policy, String> {
    if text.len() > POLICY_BYTES {
        return Err(format!("A policy may have at most {POLICY_BYTES} bytes."));
    }
    let text = text.trim_start_matches('\u{feff}');
    let invalid = |error| format!("The policy is not valid: {error}.");
    serde_json::from_str::<UniqueKeys>(text).map_err(invalid)?;
    let document: Document = serde_json::from_str(text).map_err(invalid)?;
    let variables = match document.version.as_deref() {
        Some("2012-10-17") => true,
        Some("2008-10-17") | None => false,
        Some(other) => return Err(format!("Version must be 2012-10-17, not {other:?}.")),
    };
    let statements = list(&document.statement, "Statement")?.iter().enumerate().map(|(index, value)| {
        let written = Written::deserialize(value).map_err(|error| format!("{error}."));
        let statement = written.and_then(|written| written.check(bucket, variables));
        statement.map_err(|reason| format!("Statement {}: {reason}", index + 1))
    });
    Ok(Policy { statements: statements.collect::<Result<_, _>>()? })
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields, expecting = "an object with a Statement")]
struct Document {
    version: Option<String>,
    #[serde(rename = "Id", alias = "ID")]
    _id: Option<String>,
    statement: Value,
}

/// A statement as its author wrote it.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields, expecting = "an object with an Effect")]
struct Written {
    #[serde(rename = "Sid")]
    _sid: Option<String>,
    effect: String,
    principal: Option<Value>,
    not_principal: Option<Value>,
    action: Option<Value>,
    not_action: Option<Value>,
    resource: Option<Value>,
    not_resource: Option<Value>,
    condition: Option<serde_json::Map<String, Value>>,
}

impl Written {
    fn check(self, bucket: Option<&str>, variables: bool) -> Result<Statement, String> {
        let effect = match self.effect.as_str() {
            "Allow" => Verdict::Allow,
            "Deny" => Verdict::Deny,
            other => return Err(format!("Effect must be Allow or Deny, not {other:?}.")),
        };
        let principals = match (bucket, self.principal, self.not_principal) {
            (None, None, None) => Listed { items: vec![Principal::Everyone], negated: false },
            (None, ..) => return Err("The policy of an access key takes no Principal.".into()),
            (_, _, Some(_)) if effect == Verdict::Allow => {
                return Err("NotPrincipal goes only with Deny.".into());
            }
            (_, plain, negated) => either("Principal", plain, negated, principals)?,
        };
        // MinIO's own actions load in a bucket's policy, which arrives as it is. A key's policy is translated first.
        let named = either("Action", self.action, self.not_action, |value| actions(value, bucket.is_some()))?;
        let resources = either("Resource", self.resource, self.not_resource, |value| {
            texts(value, "Resource")?.iter().map(|arn| resource(arn, bucket, variables)).collect()
        })?;
        let mut conditions = Vec::new();
        for (operator, tests) in self.condition.iter().flatten() {
            for (key, values) in
                tests.as_object().ok_or_else(|| format!("{operator} must map keys to values."))?
            {
                conditions.push(Condition::parse(operator, key, &texts(values, key)?, variables)?);
            }
        }
        let is_meant = |action: &Action| {
            named.covers(|named| named == action) && !(named.negated && action.is_extension())
        };
        let actions = Action::ALL.iter().copied().filter(is_meant).collect();
        Ok(Statement { effect, principals, actions, resources, conditions })
    }
}

fn either<T>(
    name: &str,
    plain: Option<Value>,
    negated: Option<Value>,
    read: impl Fn(&Value) -> Result<Vec<T>, String>,
) -> Result<Listed<T>, String> {
    match (plain, negated) {
        (Some(value), None) => Ok(Listed { items: read(&value)?, negated: false }),
        (None, Some(value)) => Ok(Listed { items: read(&value)?, negated: true }),
        _ => Err(format!("Give either {name} or Not{name}.")),
    }
}

fn principals(value: &Value) -> Result<Vec<Principal>, String> {
    if value == "*" {
        return Ok(vec![Principal::Everyone]);
    }
    let kinds = value.as_object().filter(|kinds| !kinds.is_empty());
    let mut principals = Vec::new();
    for (kind, names) in kinds.ok_or(r#"Principal must be "*" or like {"AWS": "ACCOUNT"}."#)? {
        if kind != "AWS" && kind != "CanonicalUser" {
            return Err(format!("Principals of the kind {kind:?} are not supported."));
        }
        for name in texts(names, kind)? {
            principals.push(principal(&name).ok_or_else(|| format!("{name:?} does not name an account."))?);
        }
    }
    Ok(principals)
}

fn principal(name: &str) -> Option<Principal> {
    let account = match name.strip_prefix("arn:aws:iam::") {
        None if name == "*" => return Some(Principal::Everyone),
        None => name,
        Some(rest) => rest.strip_suffix(":root").or_else(|| rest.strip_prefix(":user/"))?,
    };
    (!account.is_empty() && !account.contains(['*', ':'])).then(|| Principal::Account(account.to_owned()))
}

fn actions(value: &Value, takes_minio_s: bool) -> Result<Vec<Action>, String> {
    let mut actions = Vec::new();
    for pattern in texts(value, "Action")? {
        let before = actions.len();
        actions.extend(Action::ALL.iter().filter(|action| match action.is_extension() {
            true => pattern.eq_ignore_ascii_case(action.name()),
            false => names(&pattern, action.name()),
        }));
        let lower = pattern.to_ascii_lowercase();
        let is_idle = is_of_absent_feature(&lower)
            || (takes_minio_s && lower.starts_with("s3:") && is_only_minio_s(&lower));
        if actions.len() == before && !is_idle {
            return Err(format!("{pattern:?} is not an S3 action."));
        }
    }
    Ok(actions)
}

fn resource(arn: &str, bucket: Option<&str>, variables: bool) -> Result<Pattern, String> {
    let path = if arn == "*" { Some(arn) } else { arn.strip_prefix(ARN_PREFIX) };
    let path = path.ok_or_else(|| format!("The resource {arn:?} must start with {ARN_PREFIX}."))?;
    let named = path.split_once('/').map_or(path, |(named, _)| named);
    if let Some(bucket) = bucket.filter(|bucket| !names(named, bucket) || named.contains(char::is_uppercase))
    {
        return Err(format!("The resource {arn:?} is not in the bucket {bucket}."));
    }
    Pattern::parse(arn, true, variables)
}

/// The names of actions and buckets are short, which bounds the work.
pub fn names(pattern: &str, name: &str) -> bool {
    matches_wildcard(pattern, name, &Budget::unlimited())
}

/// The language lets one item stand for a list of one.
fn list<'a>(value: &'a Value, name: &str) -> Result<&'a [Value], String> {
    match value {
        Value::Array(items) if items.is_empty() => Err(format!("{name} is empty.")),
        Value::Array(items) => Ok(items),
        one => Ok(std::slice::from_ref(one)),
    }
}

pub fn texts(value: &Value, name: &str) -> Result<Vec<String>, String> {
    let text = |item: &Value| match item {
        Value::String(text) => Ok(text.clone()),
        Value::Bool(_) | Value::Number(_) => Ok(item.to_string()),
        _ => Err(format!("{name} must be a string or a list of strings.")),
    };
    list(value, name)?.iter().map(text).collect()
}

/// Fails on a repeated key at any depth, of which `Value` would silently keep only the last.
pub struct UniqueKeys;

impl<'de> Deserialize<'de> for UniqueKeys {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self)
    }
}

macro_rules! accept {
    ($($method:ident $type:ty),*) => { $(fn $method<E>(self, _: $type) -> Result<Self, E> { Ok(self) })* };
}

impl<'de> Visitor<'de> for UniqueKeys {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a value")
    }

    accept!(visit_bool bool, visit_i64 i64, visit_u64 u64, visit_f64 f64, visit_str &str);

    fn visit_unit<E>(self) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_seq<A: serde::de::SeqAccess<'de>>(self, mut items: A) -> Result<Self, A::Error> {
        while items.next_element::<Self>()?.is_some() {}
        Ok(self)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Self, A::Error> {
        let mut keys = std::collections::HashSet::new();
        while let Some((key, Self)) = entries.next_entry::<String, Self>()? {
            if let Some(key) = keys.replace(key) {
                return Err(serde::de::Error::custom(format!("the key {key:?} is repeated")));
            }
        }
        Ok(self)
    }
}
