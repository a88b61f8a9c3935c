//! What MinIO's policies allow once they are translated.

use super::*;
use crate::policy::Verdict;
use crate::policy::action::Action::*;
use crate::policy::fact::{Fact, Facts};
use crate::policy::inquiry::Budget;

/// A caller of this `aws:PrincipalType`.
struct Caller(&'static str);

impl Facts for Caller {
    fn values(&self, fact: &Fact) -> Vec<String> {
        Vec::from_iter((*fact == Fact::PrincipalType).then(|| self.0.into()))
    }
}

fn statement(effect: &str, actions: &[&str], paths: &[&str]) -> Value {
    let arns: Vec<_> = paths.iter().map(|path| format!("{ARN_PREFIX}{path}")).collect();
    json!({"Sid": "", "Effect": effect, "Action": actions, "Resource": arns})
}

fn load(export: Value, names: Option<&str>, user: Option<&str>) -> Result<Policy, PolicyError> {
    let (names, user) = (names.map(Into::into), user.map(Into::into));
    Policy::for_key(&key_policy_from_minio(&MinioPolicy { text: export.to_string(), names, user })?.0)
}

fn key(statements: &[Value]) -> Policy {
    load(json!({"ID": "", "Version": "2012-10-17", "Statement": statements}), None, None).unwrap()
}

fn verdict(policy: &Policy, caller: &'static str, action: Action, path: &str) -> Verdict {
    policy.decide(action, &format!("{ARN_PREFIX}{path}"), &Caller(caller), &Budget::default())
}

fn allows(policy: &Policy, action: Action, path: &str) -> bool {
    verdict(policy, "Account", action, path) == Verdict::Allow
}

fn allowed(policy: &Policy) -> Vec<Action> {
    let path = |action: Action| if action.is_on_object() { "b/k" } else { "b" };
    Action::ALL.iter().copied().filter(|action| allows(policy, *action, path(*action))).collect()
}

#[test]
fn the_canned_policies_allow_what_they_did() {
    let readonly = [
        statement("Allow", &["s3:GetBucketLocation", "s3:GetObject"], &["*"]),
        statement("Deny", &["admin:CreateUser"], &["*"]),
    ];
    assert_eq!(allowed(&key(&readonly)), [GetBucketLocation, GetObject, GetObjectVersion]);
    assert_eq!(allowed(&key(&[statement("Allow", &["s3:PutObject"], &["*"])])), [PutObject]);
    assert_eq!(allowed(&key(&[statement("Allow", &["admin:ServerTrace", "admin:Prometheus"], &["*"])])), []);
    let console_admin = [
        json!({"Effect": "Allow", "Action": ["admin:*"]}),
        json!({"Effect": "Allow", "Action": ["kms:*"], "Resource": ["arn:minio:kms:::*"]}),
        statement("Allow", &["s3:*"], &["*"]),
    ];
    assert_eq!(allowed(&key(&console_admin)).len(), Action::ALL.len() - 2);
    assert_eq!(allowed(&key(&console_admin[..2])), []);
}

#[test]
fn a_deny_covers_all_that_it_covered() {
    let all = statement("Allow", &["s3:*"], &["*"]);
    for (denied, action, path) in [
        ("s3:GetObject", GetObjectVersion, "b/k"),
        ("s3:DeleteObject", DeleteObjectVersion, "b/k"),
        ("s3:PutObjectTagging", PutObjectVersionTagging, "b/k"),
        ("s3:PutBucketPolicy", PutObjectAcl, "b/k"),
        ("s3:PutBucketPolicy", PutBucketAcl, "b"),
        ("s3:DeleteBucketCors", PutBucketCORS, "b"),
        ("s3:ListBucket", ListBucketVersions, "b"),
        ("s3:*", DeleteBucket, "b"),
    ] {
        let policy = key(&[all.clone(), statement("Deny", &[denied], &["b/*"])]);
        assert!(!allows(&policy, action, path), "{denied} {action:?}");
        assert!(allows(&policy, action, &path.replace('b', "c")), "{denied} {action:?}");
    }
    let outside = json!({"Effect": "Allow", "Action": "s3:*", "NotResource": "arn:aws:s3:::b/*"});
    assert_eq!(allowed(&key(&[outside])), []);
}

#[test]
fn a_pattern_for_objects_reaches_its_buckets_and_no_other_objects() {
    let policy = key(&[statement("Allow", &["s3:*"], &["*-logs/*", "b/folder/*", "*-old"])]);
    assert!(allows(&policy, ListBucket, "web-logs") && allows(&policy, PutObject, "b/folder/k"));
    assert!(!allows(&policy, GetObject, "secret/web-logs") && !allows(&policy, ListBucket, "b"));
    assert!(!allows(&policy, PutObjectAcl, "b/folder/k") && !allows(&policy, DeleteBucket, "x-old"));
}

#[test]
fn a_user_s_variable_needs_the_user_and_is_no_wildcard() {
    let home = json!({"Statement": [statement("Allow", &["s3:GetObject"], &["b/${aws:username}/*"])]});
    assert!(load(home.clone(), None, None).unwrap_err().0.contains("give that user's name"));
    let policy = load(home, None, Some("a*\"")).unwrap();
    assert!(allows(&policy, GetObject, "b/a*\"/k") && !allows(&policy, GetObject, "b/ab\"/k"));
}

#[test]
fn every_form_of_export_loads() {
    let of = |action| json!({"Statement": [statement("Allow", &[action], &["*"])]});
    let info = json!({"PolicyName": "w", "Policy": of("s3:PutObject"), "CreateDate": "2024-01-01T00:00:00Z"});
    for export in [info.clone(), json!({"status": "success", "policy": "w", "policyInfo": info})] {
        assert!(is_from_minio(&export.to_string()));
        assert_eq!(allowed(&load(export.clone(), None, None).unwrap()), [PutObject]);
        assert!(load(export, Some("other"), None).is_err());
    }
    let all = json!({"w": of("s3:PutObject"), "l": of("s3:GetBucketLocation"), "all": of("s3:*")});
    assert_eq!(allowed(&load(all.clone(), Some("w, l"), None).unwrap()), [GetBucketLocation, PutObject]);
    for names in [None, Some("absent"), Some("")] {
        assert!(load(all.clone(), names, None).unwrap_err().0.contains("all"));
    }
}

#[test]
fn only_what_aws_lacks_marks_a_policy_as_minio_s() {
    let is_marked =
        |action| is_from_minio(&json!({"Statement": statement("Allow", &[action], &["*"])}).to_string());
    assert!(["admin:*", "s3:ForceDeleteBucket"].into_iter().all(is_marked));
    assert!(!["kms:Decrypt", "sts:*", "s3express:*", "s3tables:*", "s3vectors:*"].into_iter().any(is_marked));
}

#[test]
fn what_would_mean_something_else_is_refused() {
    for (field, value) in [
        ("Action", json!("s3:DeleteObjcet")),
        ("Resource", json!([])),
        ("Principal", json!("*")),
        ("Condition", json!({"StringEquals": {"aws:username": "ann"}})),
        ("Condition", json!({"StringEquals": {"jwt:groups": "staff"}})),
        ("Condition", json!({"StringEquals": {"s3:ExistingObjectTag/keep": "yes"}})),
    ] {
        let mut deny = statement("Deny", &["s3:DeleteObject"], &["*"]);
        deny[field] = value;
        let export = json!({"Statement": [statement("Allow", &["s3:*"], &["*"]), deny]});
        assert!(load(export.clone(), None, None).is_err(), "{export}");
    }
}

#[test]
fn a_bucket_s_policy_concerns_only_unsigned_requests() {
    let of = |principal: &str, mut statement: Value| {
        statement["Principal"] = json!({"AWS": [principal]});
        statement
    };
    let translated = |statements: &[Value]| {
        bucket_policy_from_minio(&json!({"Statement": statements}).to_string(), "b").unwrap().policy
    };
    let read = statement("Allow", &["s3:GetObject", "s3:ListenBucketNotification"], &["b/*"]);
    assert_eq!(translated(&[of("backup", read.clone())]), None);
    let text = translated(&[of("*", read), of("*", statement("Deny", &["s3:GetObject"], &["b/private/*"]))]);
    let policy = Policy::for_bucket(&text.unwrap(), "b").unwrap();
    assert!(policy.lets_anyone_read("b") && policy.is_public());
    assert_eq!(verdict(&policy, "Anonymous", GetObjectVersion, "b/private/k"), Verdict::Deny);
    assert_eq!(verdict(&policy, "Account", GetObject, "b/private/k"), Verdict::Silent);
}
