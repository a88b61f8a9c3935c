//! Holds the keys that are declared against those that the catalog has.

use std::collections::HashMap;

use anabranch_catalog::{AccessKey, Account, Bucket, KeyLabel};
use anabranch_config::{KeyLimit, KeySpec};
use anabranch_engine::{Engine, NewKey};

use crate::error::{Code, Failure};
use crate::keys::{self, Plan};

pub(crate) struct Standing {
    pub wanted: NewKey,
    /// Whether a start has to make or update it.
    pub is_due: bool,
    /// What that would change of a key that exists. It holds no secret.
    pub changes: Vec<String>,
    pub notes: Vec<String>,
    /// What does not hold, and its remedy.
    pub difference: Option<(String, String)>,
}

pub(crate) async fn survey(engine: &Engine, specs: &[KeySpec]) -> Result<Vec<Standing>, Failure> {
    if specs.is_empty() {
        return Ok(Vec::new());
    }
    let catalog = engine.catalog();
    // In this order, so that a key that another gateway makes meanwhile is not seen without its label.
    let keys = catalog.access_keys().await?;
    let (buckets, accounts, labels) =
        tokio::try_join!(catalog.buckets(None), catalog.accounts(), catalog.key_labels())?;
    let (known, specs) = (Known { engine: engine.clone(), buckets, accounts, keys, labels }, specs.to_vec());
    let work =
        tokio::task::spawn_blocking(move || specs.into_iter().map(|spec| known.standing(spec)).collect());
    work.await.map_err(|error| Code::Internal.because(error))?
}

struct Known {
    engine: Engine,
    buckets: Vec<Bucket>,
    accounts: Vec<Account>,
    keys: Vec<AccessKey>,
    labels: HashMap<String, KeyLabel>,
}

impl Known {
    fn standing(&self, mut spec: KeySpec) -> Result<Standing, Failure> {
        let key = self.keys.iter().find(|key| key.id == spec.access_key);
        let account = self.accounts.iter().find(|account| key.is_some_and(|key| key.account == account.id));
        let account = account.map(|account| account.name.clone());
        let label = key.filter(|key| !key.configured).and_then(|key| self.labels.get(&key.id));
        let label = label.filter(|label| label.declared);
        let bucket = if let Some(KeyLimit::Scope(scope)) = &spec.limit { Some(&scope.bucket) } else { None };
        // Otherwise an account that makes a bucket of that name would get the key at the next start.
        if spec.account.is_none() && label.is_some_and(|label| label.bucket.as_ref() == bucket) {
            spec.account.clone_from(&account);
        }
        let Plan { key: wanted, obstacle, notes } = keys::plan(spec, &self.buckets, &self.accounts)?;
        let told = |difference: &str, remedy: &str| Some((difference.to_owned(), remedy.to_owned()));
        let mut changes = Vec::new();
        let (is_due, difference) = match key {
            None => {
                (true, told("does not exist yet", "The gateway makes it once it can write; see its log."))
            }
            Some(key) if key.revoked => {
                let remedy = "Declare another `access_key`, or remove the declaration.";
                (false, told("was revoked, and stays so", remedy))
            }
            Some(key) => {
                let all = [
                    ("secret", self.engine.secret_of(key).ok().as_ref() != Some(&wanted.secret_key)),
                    ("account", account.as_ref() != Some(&wanted.account)),
                    ("access", key.policy != wanted.policy),
                    ("sla", key.sla != wanted.sla),
                    ("expiry", key.expires.is_some()),
                    ("name", label.is_some_and(|label| label.name != wanted.label.name)),
                ];
                let differing: Vec<_> =
                    all.iter().filter(|(_, differs)| *differs).map(|(it, _)| *it).collect();
                let differs = format!("differs in its {}", differing.join(", "));
                match (differing.is_empty(), label) {
                    (false, Some(label)) => {
                        let before = reach(label, key.policy.is_some());
                        let after = reach(&wanted.label, wanted.policy.is_some());
                        changes.extend(differing.iter().map(|what| match (*what, &account) {
                            ("access", _) if before != after => format!("access (from {before} to {after})"),
                            ("account", Some(was)) => format!("account (from {was} to {})", wanted.account),
                            _ => (*what).to_owned(),
                        }));
                        (true, told(&differs, ONE_DECLARATION))
                    }
                    (false, None) => (false, told(&differs, NOT_DECLARED)),
                    (true, _) => {
                        let difference =
                            format!("is of account {}, which does not own its bucket", wanted.account);
                        (false, obstacle.and_then(|_| told(&difference, OTHER_OWNER)))
                    }
                }
            }
        };
        Ok(Standing { wanted, is_due, changes, notes, difference })
    }
}

fn reach(label: &KeyLabel, has_policy: bool) -> String {
    match (&label.access, &label.bucket) {
        (Some(access), Some(bucket)) => {
            format!("{access} {bucket}/{}", label.prefix.as_deref().unwrap_or_default())
        }
        _ => if has_policy { "a policy" } else { "the whole account" }.into(),
    }
}

const ONE_DECLARATION: &str = "Give every gateway the same declaration, and restart this one.";
const NOT_DECLARED: &str = "No declaration made the key, so none changes it. Declare another `access_key`.";
const OTHER_OWNER: &str =
    "If the bucket is the right one, declare its owner as the key's `account`, and restart.";
