//! Routes for accounts and their access keys. A secret is shown once, when it is made.

use anabranch_catalog::Timestamp;
use anabranch_config::{AccountSpec, Secret, SecretName};
use anabranch_s3::Policy;
use axum::Json;
use axum::extract::Path;
use axum::response::NoContent;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::routes;

use crate::error::{Answer, Code, Done};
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
    /// Whether it comes from the settings.
    pub configured: bool,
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

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewKey {
    /// The account's name.
    pub account: String,
    /// A policy document, or its text, that limits what the key may do.
    pub policy: Option<serde_json::Value>,
    pub sla: Option<String>,
    pub expires_ms: Option<i64>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct IssuedKey {
    pub account: String,
    pub access_key: String,
    #[schema(value_type = String)]
    pub secret_key: Secret,
}

pub(crate) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(list_accounts, create_account))
        .routes(routes!(delete_account))
        .routes(routes!(set_account_sla))
        .routes(routes!(create_key))
        .routes(routes!(revoke_key))
}

/// The accounts and their keys.
#[utoipa::path(get, path = "/accounts", responses((status = OK, body = [AccountReport])))]
async fn list_accounts(admin: State) -> Answer<Vec<AccountReport>> {
    let catalog = admin.engine.catalog();
    let (accounts, keys) = tokio::try_join!(catalog.accounts(), catalog.access_keys())?;
    let reports = accounts.into_iter().map(|account| {
        let own = keys.iter().filter(|key| key.account == account.id && !key.revoked).cloned();
        let keys = own.map(|key| KeyReport {
            access_key: key.id,
            configured: key.configured,
            policy: key.policy,
            sla: key.sla,
            expires_ms: key.expires.map(|time| time.0),
            created_ms: key.created.0,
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
    let issued = IssuedKey::generate(&name);
    let (access_key, secret_key) = (issued.access_key.clone(), issued.secret_key.clone());
    let spec = AccountSpec { name, id, email, sla, access_key, secret_key, generated: true };
    spec.validate()?;
    admin.engine.create_account(spec).await?;
    Ok(Json(issued))
}

/// Deletes an account that owns no bucket, and revokes its keys.
#[utoipa::path(delete, path = "/accounts/{name}", params(("name" = String, Path)), responses((status = NO_CONTENT)))]
async fn delete_account(admin: State, Path(name): Path<String>) -> Done {
    if name == anabranch_config::ROOT_ACCOUNT || is_in_file(&admin, &name) {
        return Err(Code::Refused
            .because(format!("account {name} is in the settings, and would come back at the next start")));
    }
    admin.engine.catalog().delete_account(name).await?;
    Ok(NoContent)
}

/// Sets the SLA profile of an account's requests.
#[utoipa::path(put, path = "/accounts/{name}/sla", params(("name" = String, Path)), responses((status = NO_CONTENT)))]
async fn set_account_sla(admin: State, Path(name): Path<String>, Json(change): Json<AccountSla>) -> Done {
    if is_in_file(&admin, &name) {
        return Err(Code::Refused.because(format!("account {name} is in the settings; set its sla there")));
    }
    admin.engine.check_profile(change.sla.as_deref())?;
    admin.engine.catalog().set_account_sla(name, change.sla).await?;
    Ok(NoContent)
}

/// Creates a further key for an account.
#[utoipa::path(post, path = "/keys", responses((status = OK, body = IssuedKey)))]
async fn create_key(admin: State, Json(new): Json<NewKey>) -> Answer<IssuedKey> {
    let policy = new.policy.map(|policy| policy.as_str().map_or_else(|| policy.to_string(), str::to_owned));
    if let Some(Err(error)) = policy.as_deref().map(Policy::for_key) {
        return Err(Code::Invalid.because(format!("policy: {error}")));
    }
    let issued = IssuedKey::generate(&new.account);
    let key = anabranch_engine::NewKey {
        account: new.account,
        access_key: issued.access_key.clone(),
        secret_key: issued.secret_key.clone(),
        policy,
        sla: new.sla,
        expires: new.expires_ms.map(Timestamp),
    };
    if key.expires.is_some_and(|expires| expires <= admin.engine.now()) {
        return Err(Code::Invalid.because("expires_ms: is in the past; give milliseconds since the epoch"));
    }
    admin.engine.create_key(key).await?;
    Ok(Json(issued))
}

/// Revokes a key for good.
#[utoipa::path(delete, path = "/keys/{access_key}", params(("access_key" = String, Path)), responses((status = NO_CONTENT)))]
async fn revoke_key(admin: State, Path(access_key): Path<String>) -> Done {
    admin.engine.catalog().revoke_key(access_key).await?;
    Ok(NoContent)
}

fn is_in_file(admin: &State, name: &str) -> bool {
    admin.settings.accounts.iter().any(|account| account.name == name)
}

impl IssuedKey {
    fn generate(account: &str) -> Self {
        let access_key = SecretName::AccessKey.generate().expose().to_owned();
        Self { account: account.into(), access_key, secret_key: SecretName::SecretKey.generate() }
    }
}
