//! What the declaration of a bucket means in the bucket's settings.

use anabranch_catalog::{
    BucketSettings, CorsRule, DefaultRetention, Due, Filter, Grantee, LifecycleRule, Noncurrent, Period,
    RetentionMode, Versioning,
};
use anabranch_config::{BucketSpec, CorsSpec, Invalid, LifecycleSpec, RetentionSpec};
use anabranch_s3::{check_cors_rule, public_read_policy};

use crate::exposure::Exposure;
use anabranch_s3::check_bucket_name;

/// Refuses what the S3 port would.
pub(crate) fn check(spec: &BucketSpec) -> Result<(), Invalid> {
    check_bucket_name("name", &spec.name)?;
    for rule in spec.cors.iter().flatten().map(cors_rule) {
        if rule.origins.is_empty() || rule.methods.is_empty() {
            return Err(Invalid::new("cors", "a rule needs at least one origin and one method"));
        }
        check_cors_rule(&rule).map_err(|problem| Invalid::new("cors", problem))?;
    }
    Ok(())
}

/// The keys of the declaration that the settings do not agree with.
pub(crate) fn differences(spec: &BucketSpec, settings: &BucketSettings) -> Vec<&'static str> {
    fn differs<T: PartialEq>(declared: Option<T>, found: T) -> bool {
        declared.is_some_and(|declared| declared != found)
    }
    let lifecycle = spec.lifecycle.as_deref().map(lifecycle_rules);
    let cors = spec.cors.as_ref().map(|rules| rules.iter().map(cors_rule).collect());
    let exposure = Exposure::of(&spec.name, settings);
    let all = [
        ("versioning", differs(spec.versioning, settings.versioning == Versioning::Enabled)),
        ("object_lock", differs(spec.object_lock, settings.object_lock)),
        ("retention", differs(spec.retention.map(retention).map(Some), settings.default_retention)),
        ("quota_bytes", differs(spec.quota_bytes.map(Some), settings.quota_bytes)),
        ("quota_objects", differs(spec.quota_objects.map(Some), settings.quota_objects)),
        (
            "public_read",
            spec.public_read.is_some_and(|public| exposure.by_acl || !exposure.policy_is(public)),
        ),
        ("lifecycle", differs(lifecycle.as_ref(), &settings.lifecycle)),
        ("cors", differs(cors.as_ref(), &settings.cors)),
    ];
    all.into_iter().filter_map(|(key, differs)| differs.then_some(key)).collect()
}

/// What lets everyone do more than `public_read` states, in words.
pub(crate) fn excess(spec: &BucketSpec, settings: &BucketSettings) -> Option<&'static str> {
    let exposure = Exposure::of(&spec.name, settings);
    match (exposure.policy_exceeds(spec.public_read?), exposure.by_acl) {
        (true, true) => Some("its policy and its ACL give everyone more than is declared"),
        (true, false) => Some("its policy gives everyone more than is declared"),
        (false, true) => Some("its ACL gives everyone more than is declared"),
        (false, false) => None,
    }
}

/// Sets what the declaration states, and leaves the rest. After a refusal, `settings` is to be thrown away.
pub(crate) fn apply(spec: &BucketSpec, settings: &mut BucketSettings) -> Result<(), &'static str> {
    if settings.object_lock && (spec.object_lock == Some(false) || spec.versioning == Some(false)) {
        return Err("it has Object Lock, so neither that nor versioning can be turned off");
    }
    if settings.replication.is_some() && spec.versioning == Some(false) {
        return Err("it is replicated, so versioning cannot be turned off");
    }
    settings.object_lock |= spec.object_lock == Some(true);
    settings.versioning = match (spec.versioning, settings.versioning) {
        (Some(true), _) => Versioning::Enabled,
        (Some(false), Versioning::Enabled) => Versioning::Suspended,
        (_, unchanged) => unchanged,
    };
    settings.default_retention = spec.retention.map(retention).or(settings.default_retention);
    settings.quota_bytes = spec.quota_bytes.or(settings.quota_bytes);
    settings.quota_objects = spec.quota_objects.or(settings.quota_objects);
    let exposure = Exposure::of(&spec.name, settings);
    if let Some(grants) = settings.acl.as_mut().filter(|_| spec.public_read.is_some() && exposure.by_acl) {
        grants.retain(|grant| matches!(grant.grantee, Grantee::Account(_)));
    }
    if let Some(public) = spec.public_read.filter(|public| !exposure.policy_is(*public)) {
        let policy = public_read_policy(&spec.name);
        if settings.policy.as_ref().is_some_and(|own| *own != policy) {
            return Err(
                "`public_read` would replace a policy of its own; change or delete that with an S3 client",
            );
        }
        let block = settings.public_access;
        if public && block.is_some_and(|block| block.block_public_policy || block.restrict_public_buckets) {
            return Err("it blocks public policies; lift that with an S3 client");
        }
        settings.policy = public.then_some(policy);
    }
    if let Some(rules) = &spec.lifecycle {
        settings.lifecycle = lifecycle_rules(rules);
    }
    if let Some(rules) = &spec.cors {
        settings.cors = rules.iter().map(cors_rule).collect();
    }
    Ok(())
}

fn retention(RetentionSpec { days, is_compliance }: RetentionSpec) -> DefaultRetention {
    let mode = if is_compliance { RetentionMode::Compliance } else { RetentionMode::Governance };
    DefaultRetention { mode, period: Period::Days(days) }
}

fn lifecycle_rules(specs: &[LifecycleSpec]) -> Vec<LifecycleRule> {
    let rules = specs.iter().zip(1..).map(|(spec, number)| LifecycleRule {
        id: format!("declared-{number}"),
        enabled: true,
        filter: Filter { prefix: spec.prefix.clone(), ..Filter::default() },
        expiry: spec.expire_days.map(Due::Days),
        noncurrent_expiry: spec.expire_noncurrent_days.map(|days| Noncurrent { days, keep: None }),
        abort_after_days: spec.abort_upload_days,
        ..LifecycleRule::default()
    });
    rules.collect()
}

fn cors_rule(spec: &CorsSpec) -> CorsRule {
    let CorsSpec { origins, methods, headers, expose_headers: exposed, max_age_seconds } = spec.clone();
    let methods = methods.iter().map(|method| method.to_ascii_uppercase()).collect();
    CorsRule { id: None, origins, methods, headers, exposed, max_age_seconds }
}
