//! The policy language, from JSON to verdicts.

use serde_json::{Value, json};

use super::pattern::matches_wildcard;
use super::*;

/// Condition keys and their values; a key may repeat.
struct Given<'a>(&'a [(&'a str, &'a str)]);

impl Facts for Given<'_> {
    fn values(&self, fact: &Fact) -> Vec<String> {
        let names_caller =
            |key: &str| *fact == Fact::Identity && matches!(key, "aws:userid" | "aws:username");
        let given = self.0.iter().filter(|(key, _)| Fact::parse(key).unwrap() == *fact || names_caller(key));
        given.map(|(_, value)| (*value).to_owned()).collect()
    }
}

/// A statement that lets everyone get every object, with `changes` applied; null removes an element.
fn statement(changes: Value) -> Value {
    let mut statement = json!({"Effect": "Allow", "Principal": "*", "Action": "s3:GetObject", "Resource": "arn:aws:s3:::b/*"});
    let fields = statement.as_object_mut().unwrap();
    fields.extend(changes.as_object().unwrap().clone());
    fields.retain(|_, value| !value.is_null());
    statement
}

fn policy(statements: Value) -> Result<Policy, PolicyError> {
    Policy::for_bucket(&json!({"Version": "2012-10-17", "Statement": statements}).to_string(), "b")
}

fn verdict(changes: Value, key: &str, facts: &[(&str, &str)]) -> Verdict {
    policy(statement(changes)).unwrap().decide(
        Action::GetObject,
        &format!("{ARN_PREFIX}b/{key}"),
        &Given(facts),
        &Budget::default(),
    )
}

#[test]
fn a_deny_wins_in_either_order() {
    let (allow, deny) = (statement(json!({})), statement(json!({"Effect": "Deny", "Action": "S3:get*"})));
    for statements in [json!([allow, deny]), json!([deny, allow])] {
        let policy = policy(statements).unwrap();
        assert_eq!(
            policy.decide(Action::GetObject, "arn:aws:s3:::b/k", &Given(&[]), &Budget::default()),
            Verdict::Deny
        );
        assert_eq!(
            policy.decide(Action::PutObject, "arn:aws:s3:::b/k", &Given(&[]), &Budget::default()),
            Verdict::Silent
        );
    }
}

#[test]
fn the_not_forms_cover_everything_else() {
    let ann = [("aws:userid", "17"), ("aws:username", "ann")];
    for name in ["17", "ann", "arn:aws:iam::17:root", "arn:aws:iam:::user/ann"] {
        let all_but = json!({"Effect": "Deny", "Principal": null, "NotPrincipal": {"AWS": name}});
        assert_eq!(verdict(all_but.clone(), "k", &ann), Verdict::Silent);
        assert_eq!(verdict(all_but, "k", &[]), Verdict::Deny);
    }
    assert_eq!(verdict(json!({"Action": null, "NotAction": "s3:Put*"}), "k", &[]), Verdict::Allow);
    assert_eq!(verdict(json!({"Action": null, "NotAction": "s3:Get*"}), "k", &[]), Verdict::Silent);
    let outside = json!({"Resource": null, "NotResource": "arn:aws:s3:::b/secret/*"});
    assert_eq!(verdict(outside.clone(), "k", &[]), Verdict::Allow);
    assert_eq!(verdict(outside, "secret/k", &[]), Verdict::Silent);
}

#[test]
fn a_variable_is_never_a_wildcard() {
    let home = json!({"Resource": "arn:aws:s3:::b/${aws:username}/*"});
    assert_eq!(verdict(home.clone(), "ann/k", &[("aws:username", "ann")]), Verdict::Allow);
    assert_eq!(verdict(home.clone(), "ann/k", &[("aws:username", "*")]), Verdict::Silent);
    assert_eq!(verdict(home, "/k", &[]), Verdict::Silent);
    assert_eq!(verdict(json!({"Resource": "arn:aws:s3:::b/${*}"}), "k", &[]), Verdict::Silent);
    assert_eq!(verdict(json!({"Resource": "arn:aws:s3:::b/${*}"}), "*", &[]), Verdict::Allow);
}

#[test]
fn wildcards_backtrack() {
    for (pattern, text, expected) in [
        ("a*b*c", "abxbxc", true),
        ("*ab", "aaab", true),
        ("a?c", "a雪c", true),
        ("a*", "a", true),
        ("a?", "a", false),
        ("*a", "ab", false),
        ("", "a", false),
    ] {
        assert_eq!(matches_wildcard(pattern, text, &Budget::default()), expected, "{pattern} on {text}");
    }
}

#[test]
fn operators_follow_iam() {
    let rows: &[(&str, Value, &[&str], bool)] = &[
        ("StringEquals", json!(["a", "b"]), &["b"], true),
        ("StringEquals", json!("a*"), &["ab"], false),
        ("StringEquals", json!("a"), &[], false),
        ("StringEqualsIfExists", json!("a"), &[], true),
        ("StringEqualsIfExists", json!("a"), &["b"], false),
        ("StringNotEquals", json!(["a", "b"]), &["b"], false),
        ("StringNotEquals", json!("a"), &[], true),
        ("StringEqualsIgnoreCase", json!("É"), &["é"], true),
        ("StringLike", json!("a*"), &["ab"], true),
        ("StringNotLike", json!("a*"), &["Ab"], true),
        ("NumericLessThanEquals", json!(10), &["10"], true),
        ("NumericLessThan", json!("10"), &["9"], true),
        ("NumericGreaterThan", json!(10), &["ten"], false),
        ("NumericNotEquals", json!(10), &["10"], false),
        ("DateLessThan", json!("2030-01-01"), &["2029-12-31T23:59:59Z"], true),
        ("DateGreaterThanEquals", json!(86400), &["1970-01-01T00:00:00Z"], false),
        ("Bool", json!(false), &["false"], true),
        ("Bool", json!("true"), &["false"], false),
        ("IpAddress", json!(["10.0.0.0/8", "::1"]), &["::1"], true),
        ("NotIpAddress", json!("10.0.0.0/8"), &["10.1.2.3"], false),
        ("Null", json!(true), &[], true),
        ("Null", json!("true"), &[""], false),
        ("ForAllValues:StringEquals", json!(["a", "b"]), &["a", "c"], false),
        ("ForAllValues:StringEquals", json!("a"), &[], true),
        ("ForAnyValue:StringEquals", json!(["a", "b"]), &["a", "c"], true),
        ("ForAnyValue:StringNotEquals", json!("a"), &[], false),
    ];
    for (operator, wanted, given, holds) in rows {
        let facts: Vec<_> = given.iter().map(|value| ("aws:referer", *value)).collect();
        let verdict = verdict(json!({"Condition": {*operator: {"AWS:Referer": wanted}}}), "k", &facts);
        assert_eq!(verdict == Verdict::Allow, *holds, "{operator} {wanted} on {given:?}");
    }
}

#[test]
fn what_cannot_be_enforced_is_refused() {
    for changes in [
        json!({"Effect": "allow"}),
        json!({"Efect": "Deny"}),
        json!({"Action": "s3:GetObjcet"}),
        json!({"Action": []}),
        json!({"NotAction": "s3:PutObject"}),
        json!({"Principal": null}),
        json!({"Principal": {"Service": "logging.s3.amazonaws.com"}}),
        json!({"Principal": {"AWS": "arn:aws:iam::17:role/x"}}),
        json!({"Principal": null, "NotPrincipal": {"AWS": "ann"}}),
        json!({"Resource": "arn:aws:s3:::other/*"}),
        json!({"Resource": "arn:aws:s3:::b/${aws:nothing}"}),
        json!({"Condition": {"StringSounds": {"s3:prefix": "a"}}}),
        json!({"Condition": {"StringEquals": {"aws:SourceVpc": "a"}}}),
        json!({"Condition": {"IpAddress": {"aws:SourceIp": "10.0.0.0/33"}}}),
    ] {
        assert!(policy(statement(changes.clone())).is_err(), "{changes}");
    }
    let repeated = statement(json!({})).to_string().replacen('{', r#"{"Effect": "Deny", "#, 1);
    assert!(Policy::for_bucket(&format!(r#"{{"Statement": {repeated}}}"#), "b").is_err());
    assert!(Policy::for_key(&json!({"Statement": statement(json!({}))}).to_string()).is_err());
    assert!(policy(statement(json!({"Action": ["s3:GetObject", "s3:GetBucketWebsite"]}))).is_ok());
}

#[test]
fn only_a_fixed_set_of_callers_is_not_public() {
    for (changes, public) in [
        (json!({}), true),
        (json!({"Effect": "Deny"}), false),
        (json!({"Principal": {"AWS": "ann"}}), false),
        (json!({"Condition": {"IpAddress": {"aws:SourceIp": "10.0.0.0/8"}}}), false),
        (json!({"Condition": {"IpAddress": {"aws:SourceIp": "0.0.0.0/1"}}}), true),
        (json!({"Condition": {"NotIpAddress": {"aws:SourceIp": "10.0.0.0/8"}}}), true),
        (json!({"Condition": {"StringLike": {"aws:userid": "*"}}}), true),
        (json!({"Condition": {"StringEquals": {"aws:userid": "anonymous"}}}), true),
        (json!({"Condition": {"StringEquals": {"aws:Referer": "x"}}}), true),
    ] {
        assert_eq!(policy(statement(changes.clone())).unwrap().is_public(), public, "{changes}");
    }
}
