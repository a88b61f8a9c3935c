//! Routes for accounts and their access keys. A secret is shown once, when it is made.

use anabranch_catalog::Timestamp;
use anabranch_config::{Access, AccountSpec, KeySpec, LimitFields, Secret, SecretName};
use anabranch_identity::{Provider, ProviderReport};
use axum::Json;
use axum::extract::Path;
use axum::response::NoContent;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::routes;

use crate::error::{Answer, Code, Done};
use crate::keys;
use crate::state::{Routes, State};

#[derive(Serialize, Deserialize, ToSchema)]
pub struct AccountReport {
    pub name: String,
    /// The canonical user id.
    pub id: String,
    pub email: Option<String>,
    pub sla: Option<String>,
    pub created_ms: i64,
    /// Those that are not revoked.
    pub keys: Vec<KeyReport>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct KeyReport {
    pub access_key: String,
    pub name: Option<String>,
    /// Whether it comes from the settings.
    pub configured: bool,
    /// With `prefix` and `access`, the preset that `policy` was made from.
    pub bucket: Option<String>,
    pub prefix: Option<String>,
    pub access: Option<String>,
    /// When it last signed a request. A use at another gateway shows within a minute.
    pub last_used_ms: Option<i64>,
    pub policy: Option<String>,
    pub sla: Option<String>,
    pub expires_ms: Option<i64>,
    pub created_ms: i64,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewAccount {
    pub name: String,
    pub id: Option<String>,
    pub email: Option<String>,
    pub sla: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct AccountSla {
    /// `null` for none.
    pub sla: Option<String>,
}

/// At most one of `bucket`, `policy` and `minio_policy` limits the key. With none it has all of its account's access.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewKey {
    /// The account's name. For a limited key the default is the bucket's owner, or else `root`.
    pub account: Option<String>,
    /// What the key is for.
    pub name: Option<String>,
    pub bucket: Option<String>,
    /// A folder of `bucket`. It has no wildcards, and gets a closing slash if it lacks one.
    pub prefix: Option<String>,
    /// `read`, `write` or `read-write`. It goes with `bucket`.
    #[schema(value_type = Option<String>)]
    pub access: Option<Access>,
    /// A policy document, or its text, that limits what the key may do.
    pub policy: Option<serde_json::Value>,
    /// The same from MinIO: bare, as `mc admin policy info` prints it, or the `policies.json` of an IAM export.
    pub minio_policy: Option<serde_json::Value>,
    /// Which policies of the export, with commas between them.
    pub minio_policy_name: Option<String>,
    /// The user whom `${aws:username}` meant.
    pub minio_user: Option<String>,
    /// With `secret_key`, credentials that an application has already. Otherwise both are generated.
    pub access_key: Option<String>,
    #[schema(value_type = Option<String>)]
    pub secret_key: Option<Secret>,
    pub sla: Option<String>,
    pub expires_ms: Option<i64>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct IssuedKey {
    pub account: String,
    pub access_key: String,
    /// Left out if it was given.
    #[schema(value_type = Option<String>)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret_key: Option<Secret>,
    /// What the key's maker might not expect, for people.
    #[serde(default)]
    pub notes: Vec<String>,
}

pub(crate) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(list_accounts, create_account))
        .routes(routes!(delete_account))
        .routes(routes!(set_account_sla))
        .routes(routes!(create_key))
        .routes(routes!(revoke_key))
        .routes(routes!(list_providers))
}

/// The OpenID Connect providers in this gateway's settings, with their roles, and whether it has their keys.
#[utoipa::path(get, path = "/providers", responses((status = OK, body = [ProviderReport])))]
async fn list_providers(admin: State) -> Json<Vec<ProviderReport>> {
    Json(admin.front.providers().all().iter().map(Provider::report).collect())
}

/// The accounts and their keys.
#[utoipa::path(get, path = "/accounts", responses((status = OK, body = [AccountReport])))]
async fn list_accounts(admin: State) -> Answer<Vec<AccountReport>> {
    let catalog = admin.engine.catalog();
    let (accounts, keys) = tokio::try_join!(catalog.accounts(), catalog.access_keys())?;
    let (labels, uses) = (catalog.key_labels().await?, admin.engine.key_uses().await?);
    let reports = accounts.into_iter().map(|account| {
        let own = keys.iter().filter(|key| key.account == account.id && !key.revoked).cloned();
        let keys = own.map(|key| {
            let label = labels.get(&key.id).cloned().unwrap_or_default();
            KeyReport {
                last_used_ms: uses.get(&key.id).map(|time| time.0),
                access_key: key.id,
                name: label.name,
                configured: key.configured || label.declared,
                bucket: label.bucket,
                prefix: label.prefix,
                access: label.access,
                policy: key.policy,
                sla: key.sla,
                expires_ms: key.expires.map(|time| time.0),
                created_ms: key.created.0,
            }
        });
        AccountReport {
            keys: keys.collect(),
            name: account.name,
            id: account.id,
            email: account.email,
            sla: account.sla,
            created_ms: account.created.0,
        }
    });
    Ok(Json(reports.collect()))
}

/// Creates an account and its first key.
#[utoipa::path(post, path = "/accounts", responses((status = OK, body = IssuedKey)))]
async fn create_account(admin: State, Json(new): Json<NewAccount>) -> Answer<IssuedKey> {
    let NewAccount { name, id, email, sla } = new;
    let (access_key, secret_key) = generate();
    let issued = IssuedKey {
        account: name.clone(),
        access_key: access_key.clone(),
        secret_key: Some(secret_key.clone()),
        notes: Vec::new(),
    };
    let spec = AccountSpec { name, id, email, sla, access_key, secret_key, generated: true };
    spec.validate()?;
    admin.engine.create_account(spec).await?;
    admin.record(format!("Created account {}", issued.account));
    Ok(Json(issued))
}

/// Deletes an account that owns no bucket, and revokes its keys.
#[utoipa::path(delete, path = "/accounts/{name}", params(("name" = String, Path)), responses((status = NO_CONTENT)))]
async fn delete_account(admin: State, Path(name): Path<String>) -> Done {
    if name == anabranch_config::ROOT_ACCOUNT || is_in_file(&admin, &name) {
        return Err(Code::Refused
            .because(format!("account {name} is in the settings, and would come back at the next start")));
    }
    admin.engine.catalog().delete_account(name.clone()).await?;
    admin.record(format!("Deleted account {name}"));
    Ok(NoContent)
}

/// Sets the SLA profile of an account's requests.
#[utoipa::path(put, path = "/accounts/{name}/sla", params(("name" = String, Path)), responses((status = NO_CONTENT)))]
async fn set_account_sla(admin: State, Path(name): Path<String>, Json(change): Json<AccountSla>) -> Done {
    if is_in_file(&admin, &name) {
        return Err(Code::Refused.because(format!("account {name} is in the settings; set its sla there")));
    }
    admin.engine.check_profile(change.sla.as_deref())?;
    admin.engine.catalog().set_account_sla(name.clone(), change.sla).await?;
    admin.record(format!("Set the profile of account {name}"));
    Ok(NoContent)
}

/// Creates a further key: for one bucket or folder, for a policy, or for a whole account.
#[utoipa::path(post, path = "/keys", responses((status = OK, body = IssuedKey)))]
async fn create_key(admin: State, Json(new): Json<NewKey>) -> Answer<IssuedKey> {
    let expires = new.expires_ms.map(Timestamp);
    if expires.is_some_and(|expires| expires <= admin.engine.now()) {
        return Err(Code::Invalid.because("expires_ms: is in the past; give milliseconds since the epoch"));
    }
    let text = |policy: serde_json::Value| policy.as_str().map_or_else(|| policy.to_string(), str::to_owned);
    let fields = LimitFields {
        bucket: new.bucket,
        prefix: new.prefix,
        access: new.access,
        policy: new.policy.map(text),
        minio_policy: new.minio_policy.map(text),
        minio_policy_name: new.minio_policy_name,
        minio_user: new.minio_user,
    };
    let is_given = new.secret_key.is_some();
    let (access_key, secret_key) = match (new.access_key, new.secret_key) {
        (Some(access_key), Some(secret_key)) => (access_key, secret_key),
        (None, None) => generate(),
        _ => return Err(Code::Invalid.because("access_key: give both it and secret_key, or neither")),
    };
    let spec = KeySpec {
        name: new.name,
        account: new.account,
        access_key,
        secret_key,
        limit: fields.limit()?,
        sla: new.sla,
    };
    let catalog = admin.engine.catalog();
    let (buckets, accounts) = tokio::try_join!(catalog.buckets(None), catalog.accounts())?;
    let plan = tokio::task::spawn_blocking(move || keys::plan(spec, &buckets, &accounts)).await;
    let keys::Plan { mut key, notes, obstacle } = plan.map_err(|error| Code::Internal.because(error))??;
    if let Some(obstacle) = obstacle {
        return Err(Code::Refused.because(obstacle));
    }
    key.expires = expires;
    let secret_key = (!is_given).then(|| key.secret_key.clone());
    let issued =
        IssuedKey { account: key.account.clone(), access_key: key.access_key.clone(), secret_key, notes };
    admin.engine.create_key(key).await?;
    admin.record(format!("Created key {} of account {}", issued.access_key, issued.account));
    Ok(Json(issued))
}

/// Revokes a key for good.
#[utoipa::path(delete, path = "/keys/{access_key}", params(("access_key" = String, Path)), responses((status = NO_CONTENT)))]
async fn revoke_key(admin: State, Path(access_key): Path<String>) -> Done {
    admin.engine.catalog().revoke_key(access_key.clone()).await?;
    admin.record(format!("Revoked key {access_key}"));
    Ok(NoContent)
}

fn is_in_file(admin: &State, name: &str) -> bool {
    admin.settings.accounts.iter().any(|account| account.name == name)
}

fn generate() -> (String, Secret) {
    (SecretName::AccessKey.generate().expose().to_owned(), SecretName::SecretKey.generate())
}
