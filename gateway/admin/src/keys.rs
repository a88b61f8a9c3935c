//! Turns the description of a key into its policy and its account, for the API and for declarations alike.

use anabranch_catalog::{Account, Bucket, KeyLabel};
use anabranch_config::{Invalid, KeyLimit, KeyScope, KeySpec, ROOT_ACCOUNT};
use anabranch_engine::NewKey;
use anabranch_s3::{Policy, policy_of};

/// A key that is ready to be stored.
pub(crate) struct Plan {
    pub key: NewKey,
    /// What its maker might not expect.
    pub notes: Vec<String>,
    /// Why it cannot reach its one bucket, if it cannot.
    pub obstacle: Option<String>,
}

/// Translating a policy takes some work, so this is not for the async runtime.
pub(crate) fn plan(spec: KeySpec, buckets: &[Bucket], accounts: &[Account]) -> Result<Plan, Invalid> {
    spec.validate()?;
    let KeySpec { name, account, access_key, secret_key, limit, sla } = spec;
    let scope = if let Some(KeyLimit::Scope(scope)) = &limit { Some(scope.clone()) } else { None };
    let (policy, notes) = limit.as_ref().map(policy_of).transpose()?.unzip();
    let mut notes = notes.unwrap_or_default();

    let parsed = policy.as_deref().and_then(|text| Policy::for_key(text).ok());
    let (names, opens_others) = parsed.map(|policy| policy.allowed_buckets()).unwrap_or_default();
    let named: Vec<_> = buckets.iter().filter(|bucket| names.contains(&bucket.name)).collect();
    let owner = |bucket: &Bucket| {
        let owner = accounts.iter().find(|account| account.id == bucket.owner);
        owner.map_or_else(|| bucket.owner.clone(), |owner| owner.name.clone())
    };
    // A wildcard would open the other buckets of whichever account is chosen, so no bucket's name chooses one then.
    let chosen = named.first().copied().filter(|_| !opens_others).map(owner);
    let account = account.or(chosen).unwrap_or_else(|| ROOT_ACCOUNT.into());
    let mut obstacle = None;
    for bucket in named.iter().filter(|bucket| owner(bucket) != account) {
        let (name, owner) = (&bucket.name, owner(bucket));
        notes.push(format!(
            "Bucket {name} belongs to account {owner}. A key of {account} reaches it only as far as the \
             bucket's own policy or ACL allows."
        ));
        if scope.is_some() && bucket.settings.policy.is_none() && bucket.settings.acl.is_none() {
            obstacle = Some(format!(
                "bucket {name} belongs to account {owner}, so a key of {account} would be denied; leave \
                 the account out"
            ));
        }
    }
    let mut label = KeyLabel { name, ..KeyLabel::default() };
    if let Some(KeyScope { bucket, prefix, access }) = scope {
        if named.is_empty() {
            notes.push(format!(
                "There is no bucket {bucket} yet. The key works once account {account} has it."
            ));
        }
        if let Some(prefix) = prefix.as_ref().filter(|prefix| prefix.contains(['*', '?', '$'])) {
            notes.push(format!("The prefix {prefix} is taken letter for letter; it has no wildcards."));
        }
        (label.bucket, label.prefix, label.access) = (Some(bucket), prefix, Some(access.to_string()));
    }
    let key = NewKey { account, access_key, secret_key, policy, sla, expires: None, label };
    Ok(Plan { key, notes, obstacle })
}
