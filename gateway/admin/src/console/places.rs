//! Tells the page who is logged in, and where a key's policy points.
//!
//! A key may be unable to list the way to its own files. These places are signposts only, and grant nothing.

use std::collections::BTreeSet;

use anabranch_catalog::Account;
use anabranch_s3::Credentials;
use axum::Json;
use http::HeaderMap;
use serde::Serialize;
use serde_json::Value;

use crate::error::{Answer, Code, Failure};
use crate::logins::Login;
use crate::state::State;
use crate::visitor::Visitor;

#[derive(Serialize)]
pub(super) struct Description {
    /// `None` for the administrator.
    key: Option<Key>,
    /// Whom a provider has vouched for.
    who: Option<String>,
}

#[derive(Serialize)]
struct Key {
    access_key: String,
    account: String,
    places: BTreeSet<Place>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize)]
struct Place {
    /// It may have wildcards. They are not resolved, since the key may have no right to the names.
    bucket: String,
    prefix: String,
    /// Whether `prefix` is the whole key of one object.
    is_object: bool,
}

/// Answers `null` to a stranger, so that the page can ask without provoking a 401.
pub(super) async fn describe_login(
    admin: State,
    headers: HeaderMap,
    visitor: Result<Visitor, Failure>,
) -> Answer<Option<Description>> {
    let key = match visitor {
        Err(failure) if failure.code == Code::Unauthorized => return Ok(Json(None)),
        Err(failure) => return Err(failure),
        Ok(Visitor::Administrator) => None,
        Ok(Visitor::User(credentials)) => Some(Key {
            access_key: credentials.key().map(|key| key.id.clone()).unwrap_or_default(),
            account: credentials.account().name.clone(),
            places: places(&credentials),
        }),
    };
    let login =
        admin.sessions.login(&headers).filter(|login| matches!(login, Login::Deputy { .. } | Login::Role(_)));
    Ok(Json(Some(Description { key, who: login.map(|login| login.who()) })))
}

fn places(credentials: &Credentials) -> BTreeSet<Place> {
    let (account, policy) = (
        credentials.account(),
        credentials.policies().next().and_then(|text| serde_json::from_str(text).ok()),
    );
    let policy: Value = policy.unwrap_or_default();
    let mut places = BTreeSet::new();
    for statement in items(&policy["Statement"]).filter(|statement| statement["Effect"] == "Allow") {
        for resource in items(&statement["Resource"]).filter_map(Value::as_str) {
            let path = fill_in(resource.strip_prefix("arn:aws:s3:::").unwrap_or(resource), account);
            let (bucket, key) = path.split_once('/').unwrap_or((&path, ""));
            let mut add = |prefix: &str, is_object| {
                places.insert(Place { bucket: bucket.into(), prefix: prefix.into(), is_object });
            };
            add(fixed_start(key), fixed_start(key) == key && !key.is_empty() && !key.ends_with('/'));
            for prefix in listable_prefixes(statement).filter(|_| key.is_empty()) {
                add(fixed_start(&fill_in(prefix, account)), false);
            }
        }
    }
    places
}

fn listable_prefixes(statement: &Value) -> impl Iterator<Item = &str> {
    let operators = statement["Condition"].as_object().into_iter().flatten();
    let tests = operators.filter(|(name, _)| !name.contains("Not") && *name != "Null");
    let tests = tests.filter_map(|(_, tests)| tests.as_object()).flatten();
    let on_prefix = tests.filter(|(key, _)| key.eq_ignore_ascii_case("s3:prefix"));
    on_prefix.flat_map(|(_, values)| items(values)).filter_map(Value::as_str)
}

/// Puts in the variables that name the caller. Any other becomes a wildcard.
fn fill_in(mut pattern: &str, account: &Account) -> String {
    let mut filled = String::new();
    while let Some((before, rest)) = pattern.split_once("${")
        && let Some((name, after)) = rest.split_once('}')
    {
        filled += before;
        filled += match name.to_ascii_lowercase().as_str() {
            "aws:username" => &account.name,
            "aws:userid" | "aws:principalaccount" => &account.id,
            "$" => "$",
            _ => "*",
        };
        pattern = after;
    }
    filled + pattern
}

fn fixed_start(pattern: &str) -> &str {
    pattern.split(['*', '?']).next().unwrap_or_default()
}

/// The language lets one item stand for a list of one.
fn items(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice).iter()
}
