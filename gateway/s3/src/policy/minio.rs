//! Rewrites a policy of MinIO's as one that allows no more here than it did there.
//!
//! The two share a grammar but not a meaning. On MinIO one action covers an object and its versions, `bucket/*` covers
//! the bucket too, ACLs do nothing, and `${aws:username}` is a user where here it is an account.

use std::collections::BTreeSet;

use anabranch_config::MinioPolicy;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::action::{Action, is_of_absent_feature, is_of_other_service, is_only_minio_s};
use super::document::{UniqueKeys, names, texts};
use super::preset::{document, literal};
use super::{ARN_PREFIX, Policy, PolicyError, minio_version};
use crate::wire::limits::POLICY_BYTES;

/// Of the policies that are chosen together, as MinIO has them. It bounds the work.
const CHOSEN_BYTES: usize = 4 * POLICY_BYTES;
const USER_VARIABLES: [&str; 2] = ["${aws:username}", "${aws:userid}"];
/// Condition keys, in lower case, whose values are not those that they had on MinIO.
const CALLER_KEYS: [&str; 3] = ["aws:username", "aws:userid", "aws:principaltype"];
const TRANSLATED: &str = "The policy was read as MinIO's, and translated. As on MinIO, an action on objects also \
    covers their versions, and `bucket/*` also covers the bucket.";

#[derive(Debug)]
pub struct Translation {
    /// `None` if nothing of it applies here.
    pub policy: Option<String>,
    /// What was left out, for the operator.
    pub notes: Vec<String>,
}

/// Takes a bare policy, the output of `mc admin policy info` with or without `--json`, or the `policies.json` of
/// `mc admin cluster iam export`. There always is a policy, since a key that has none may do everything.
pub fn key_policy_from_minio(export: &MinioPolicy) -> Result<(String, Vec<String>), PolicyError> {
    let Translation { policy, mut notes } = translate(export, false).map_err(PolicyError)?;
    notes.insert(0, TRANSLATED.into());
    let policy = policy.unwrap_or_else(|| {
        notes.push("The policy allows no S3 action, so the key can do nothing.".into());
        document(vec![json!({"Effect": "Deny", "Action": "s3:*", "Resource": "*"})])
    });
    Policy::for_key(&policy).map_err(once_translated).map(|_| (policy, notes))
}

/// Takes what MinIO answers to GetBucketPolicy.
pub fn bucket_policy_from_minio(text: &str, bucket: &str) -> Result<Translation, PolicyError> {
    let export = MinioPolicy { text: text.into(), ..MinioPolicy::default() };
    let translation = translate(&export, true).map_err(PolicyError)?;
    let checked = translation.policy.as_deref().map(|policy| Policy::for_bucket(policy, bucket));
    checked.transpose().map_err(once_translated).map(|_| translation)
}

/// Whether the text has a wrapping or an action that only MinIO writes. Many of its policies have neither.
pub fn is_from_minio(text: &str) -> bool {
    fn is_marked(value: &Value) -> bool {
        match value {
            Value::String(text) => is_only_minio_s(&text.to_ascii_lowercase()),
            Value::Array(items) => items.iter().any(is_marked),
            Value::Object(fields) => fields.iter().any(|(name, value)| {
                matches!(name.as_str(), "PolicyName" | "policyInfo")
                    || value.get("Statement").is_some()
                    || (matches!(name.as_str(), "Statement" | "Action" | "NotAction") && is_marked(value))
            }),
            _ => false,
        }
    }
    serde_json::from_str(text.trim_start_matches('\u{feff}')).is_ok_and(|value| is_marked(&value))
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields, expecting = "an object with an Effect")]
struct Written {
    #[serde(rename = "Sid")]
    _sid: Option<String>,
    effect: String,
    principal: Option<Value>,
    action: Option<Value>,
    not_action: Option<Value>,
    resource: Option<Value>,
    not_resource: Option<Value>,
    condition: Option<Map<String, Value>>,
}

#[derive(Default)]
struct Translator {
    is_for_bucket: bool,
    /// Each without its `Resource`, and with the resources of all that are otherwise the same.
    statements: Vec<(Value, BTreeSet<String>)>,
    idle_actions: BTreeSet<String>,
    notes: Vec<String>,
}

fn translate(export: &MinioPolicy, is_for_bucket: bool) -> Result<Translation, String> {
    let text = export.text.trim_start_matches('\u{feff}');
    let invalid = |error| format!("The policy is not valid: {error}.");
    serde_json::from_str::<UniqueKeys>(text).map_err(invalid)?;
    let whole: Value = serde_json::from_str(text).map_err(invalid)?;
    let mut translator = Translator { is_for_bucket, ..Translator::default() };
    let mut bytes = 0;
    for policy in chosen(&whole, export.names.as_deref())? {
        bytes += policy.to_string().len();
        if bytes > CHOSEN_BYTES {
            return Err(format!("The policies may have at most {CHOSEN_BYTES} bytes."));
        }
        let statements = match &policy["Statement"] {
            Value::Null => &[][..],
            Value::Array(statements) => statements,
            one => std::slice::from_ref(one),
        };
        for (statement, number) in statements.iter().zip(1..) {
            let added =
                for_user(statement, export.user.as_deref()).and_then(|own| translator.add(own, number));
            added.map_err(|reason| format!("Statement {number}: {reason}"))?;
        }
    }
    Ok(translator.finish())
}

/// The policy within whatever wraps it.
fn unwrapped(value: &Value) -> Option<&Value> {
    let within = [value, &value["Policy"], &value["policyInfo"]["Policy"]];
    within.into_iter().find(|policy| policy.get("Statement").is_some())
}

fn chosen<'a>(whole: &'a Value, wanted: Option<&str>) -> Result<Vec<&'a Value>, String> {
    if let Some(only) = unwrapped(whole) {
        return match wanted {
            Some(name) if whole["PolicyName"] != name && whole["policy"] != name => {
                Err(format!("The file holds one policy, and does not call it {name:?}."))
            }
            _ => Ok(vec![only]),
        };
    }
    let all = whole.as_object().into_iter().flatten().filter(|(_, policy)| unwrapped(policy).is_some());
    let all = all.map(|(name, _)| name.as_str()).collect::<Vec<_>>().join(", ");
    if all.is_empty() {
        return Err("The file holds no policy with a Statement.".into());
    }
    let wanted = wanted.ok_or_else(|| format!("Give the name of one of the file's policies: {all}."))?;
    let find = |name| unwrapped(&whole[name]).ok_or_else(|| format!("The file has no {name:?}, only {all}."));
    wanted.split(',').map(str::trim).map(find).collect()
}

/// Puts the user's name in place of the variables that stood for it.
fn for_user(statement: &Value, user: Option<&str>) -> Result<Written, String> {
    let mut text = statement.to_string();
    for variable in USER_VARIABLES {
        if text.contains(variable) {
            let user = user.filter(|user| !user.is_empty() && user.len() <= 256).ok_or_else(|| {
                format!("{variable} stood for a user of MinIO; give that user's name with the policy.")
            })?;
            let quoted = Value::from(literal(user)).to_string();
            text = text.replace(variable, &quoted[1..quoted.len() - 1]);
        }
    }
    if CALLER_KEYS.iter().any(|key| text.to_ascii_lowercase().contains(key)) {
        return Err(format!("Conditions on {} mean something else here.", CALLER_KEYS.join(", ")));
    }
    let statement: Value = serde_json::from_str(&text).map_err(|error| format!("{error}."))?;
    Written::deserialize(statement).map_err(|error| format!("{error}."))
}

impl Translator {
    fn add(&mut self, written: Written, number: usize) -> Result<(), String> {
        let denies = match written.effect.as_str() {
            "Allow" => false,
            "Deny" => true,
            other => return Err(format!("Effect must be Allow or Deny, not {other:?}.")),
        };
        let mut base = json!({"Effect": written.effect});
        match (self.is_for_bucket, &written.principal) {
            (false, None) => {}
            (false, Some(_)) => return Err("The policy of an access key takes no Principal.".into()),
            (true, None) => return Err("The policy of a bucket needs a Principal.".into()),
            (true, Some(principal)) => {
                // MinIO asks a bucket's policy only about unsigned requests.
                if !texts(principal.get("AWS").unwrap_or(principal), "Principal")?.contains(&"*".into()) {
                    self.notes.push(format!("Statement {number} names users, so MinIO never applied it."));
                    return Ok(());
                }
                base["Principal"] = "*".into();
            }
        }
        let actions = self.actions(&written, denies)?;
        if actions.is_empty() {
            return Ok(());
        }
        if let Some(mut condition) = written.condition.filter(|condition| !condition.is_empty()) {
            minio_version::translate(&mut condition, &actions)?;
            base["Condition"] = condition.into();
            let asks_tags =
                base["Condition"].to_string().to_ascii_lowercase().contains("s3:existingobjecttag");
            if asks_tags && actions.iter().any(|own| matches!(own, Action::PutObject | Action::DeleteObject))
            {
                return Err("s3:ExistingObjectTag cannot decide a write or a delete here.".into());
            }
        }
        let (arns, negated) = either("Resource", &written.resource, &written.not_resource)?;
        let paths = arns.iter().map(|arn| path(arn)).collect::<Result<Vec<_>, _>>()?;
        let is_all = Action::ALL.iter().all(|own| own.is_extension() || actions.contains(own));
        if is_all && paths.contains(&"*") && !negated {
            base["Action"] = json!(["s3:*", Action::HeadBucket.name()]);
            self.push(base, ["*".to_owned()], false);
            return Ok(());
        }
        let buckets: Vec<_> = paths.iter().filter_map(|path| buckets_of(path, denies != negated)).collect();
        for reach in [Reach::Bucket, Reach::Object, Reach::ObjectByBucket] {
            let own: Vec<_> =
                actions.iter().filter(|own| Reach::of(**own) == reach).map(|own| own.name()).collect();
            let mut resources: Vec<_> = match reach {
                Reach::Bucket => buckets.iter().map(|bucket| bucket.to_string()).collect(),
                Reach::Object => paths.iter().map(|path| path.to_string()).collect(),
                Reach::ObjectByBucket => buckets.iter().map(|bucket| format!("{bucket}/*")).collect(),
            };
            if own.is_empty() {
                continue;
            }
            base["Action"] = own.into();
            // An ACL would open the objects that the statement shuts off, so it is shut off with them.
            if reach == Reach::ObjectByBucket {
                let objects = paths.iter().map(|path| path.to_string());
                match (denies, negated) {
                    (true, _) => self.push(base.clone(), objects, negated),
                    (false, true) => resources.extend(objects),
                    (false, false) => {}
                }
            }
            self.push(base.clone(), resources, negated);
        }
        Ok(())
    }

    /// Our actions whose requests the statement would have covered on MinIO.
    fn actions(&mut self, written: &Written, denies: bool) -> Result<Vec<Action>, String> {
        let (mut patterns, negated) = either("Action", &written.action, &written.not_action)?;
        for pattern in
            patterns.iter().filter(|own| !Action::ALL.iter().any(|action| names(own, action.name())))
        {
            let lower = pattern.to_ascii_lowercase();
            if !is_only_minio_s(&lower) && !is_of_other_service(&lower) && !is_of_absent_feature(&lower) {
                return Err(format!("{pattern:?} is not an action of S3 or of MinIO."));
            }
            if !denies && !negated {
                self.idle_actions.insert(pattern.clone());
            }
        }
        if patterns.iter().any(|pattern| pattern == Action::GetObjectVersion.name()) {
            patterns.push(Action::GetObject.name().into());
        }
        let covers = |name: &str| patterns.iter().any(|pattern| names(pattern, name)) != negated;
        // A Deny that excepts s3:GetObject has excepted the versions too.
        let is_named = |name: &str| !negated && covers(name);
        let is_covered = |action: &Action| match action {
            Action::HeadObject | Action::TagNewObject => false,
            Action::HeadBucket | Action::ListBucketVersions => {
                covers(Action::ListBucket.name()) || is_named(action.name())
            }
            Action::PutBucketCORS => covers(action.name()) || (denies && is_named("s3:DeleteBucketCors")),
            _ => covers(on_minio(*action).name()) || (denies && is_named(action.name())),
        };
        Ok(Action::ALL.iter().copied().filter(is_covered).collect())
    }

    fn push(&mut self, mut statement: Value, paths: impl IntoIterator<Item = String>, negated: bool) {
        let mut arns: BTreeSet<_> = paths.into_iter().map(|path| format!("{ARN_PREFIX}{path}")).collect();
        if negated && arns.is_empty() {
            arns.insert(format!("{ARN_PREFIX}*"));
        } else if negated {
            statement["NotResource"] = json!(std::mem::take(&mut arns));
        } else if arns.is_empty() {
            return;
        }
        match self.statements.iter_mut().find(|(known, _)| *known == statement) {
            Some((_, known)) => known.extend(arns),
            None => self.statements.push((statement, arns)),
        }
    }

    fn finish(self) -> Translation {
        let Self { is_for_bucket, statements, idle_actions, mut notes } = self;
        if !idle_actions.is_empty() {
            let idle = Vec::from_iter(idle_actions).join(", ");
            notes.push(format!("These actions mean nothing here, and were left out: {idle}."));
        }
        let has = |effect| statements.iter().any(|(statement, _)| statement["Effect"] == effect);
        let (allows, denies) = (has("Allow"), has("Deny"));
        let statements = statements.into_iter().map(|(mut statement, arns)| {
            if !arns.is_empty() {
                statement["Resource"] = json!(arns);
            }
            // Here a Deny would bind the bucket's owner too.
            if is_for_bucket && denies {
                let tests = &mut statement["Condition"]["StringEquals"];
                if tests.is_null() || tests.is_object() {
                    tests["aws:PrincipalType"] = "Anonymous".into();
                }
            }
            statement
        });
        Translation { policy: allows.then(|| document(statements.collect())), notes }
    }
}

/// What an action's resource is here, and what MinIO matched it by.
#[derive(Clone, Copy, PartialEq)]
enum Reach {
    Bucket,
    Object,
    ObjectByBucket,
}

impl Reach {
    fn of(action: Action) -> Self {
        match (action.is_on_object(), on_minio(action).is_on_object()) {
            (false, _) => Self::Bucket,
            (true, true) => Self::Object,
            (true, false) => Self::ObjectByBucket,
        }
    }
}

/// The action by which MinIO decides the same request. Whatever can share data goes with a bucket's policy.
fn on_minio(action: Action) -> Action {
    use Action::*;
    match action {
        GetObjectVersion => GetObject,
        DeleteObjectVersion => DeleteObject,
        GetObjectVersionTagging => GetObjectTagging,
        PutObjectVersionTagging => PutObjectTagging,
        DeleteObjectVersionTagging => DeleteObjectTagging,
        GetBucketAcl | GetObjectAcl | GetObjectVersionAcl => GetBucketPolicy,
        PutBucketAcl
        | PutObjectAcl
        | PutObjectVersionAcl
        | PutBucketOwnershipControls
        | PutBucketPublicAccessBlock => PutBucketPolicy,
        TagResource => PutBucketTagging,
        same => same,
    }
}

/// The pattern of the buckets that MinIO matches with `path`, to which it offers a bucket as `name/`. Where no pattern
/// says that exactly, `errs_wide` chooses between too many buckets and none.
fn buckets_of(path: &str, errs_wide: bool) -> Option<&str> {
    match path.split_once('/') {
        Some((bucket, rest)) => rest.chars().all(|char| char == '*').then_some(bucket),
        None => (errs_wide || path.ends_with('*') || !path.contains(['*', '?'])).then_some(path),
    }
}

fn path(arn: &str) -> Result<&str, String> {
    let path = if arn == "*" { Some(arn) } else { arn.strip_prefix(ARN_PREFIX) };
    path.ok_or_else(|| format!("The resource {arn:?} must start with {ARN_PREFIX}."))
}

/// The items of an element or of its `Not` form, and whether it is that. MinIO may write the unused one as empty.
fn either(name: &str, plain: &Option<Value>, negated: &Option<Value>) -> Result<(Vec<String>, bool), String> {
    let is_given = |value: &&Value| value.as_array().is_none_or(|items| !items.is_empty());
    match (plain.as_ref().filter(is_given), negated.as_ref().filter(is_given)) {
        (Some(value), None) => Ok((texts(value, name)?, false)),
        (None, Some(value)) => Ok((texts(value, name)?, true)),
        _ => Err(format!("Give either {name} or Not{name}.")),
    }
}

fn once_translated(PolicyError(reason): PolicyError) -> PolicyError {
    // The numbers of the statements are no longer the author's.
    let numbered = reason.strip_prefix("Statement ").and_then(|rest| rest.split_once(": "));
    PolicyError(numbered.map_or_else(|| format!("Once it is translated: {reason}"), |(_, rest)| rest.into()))
}

#[cfg(test)]
#[path = "minio_tests.rs"]
mod tests;
