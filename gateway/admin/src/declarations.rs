//! The buckets and keys that the settings declare: checking them, making them at a start, and telling where the
//! catalog differs from them.
//!
//! A start never changes a bucket that exists, since a lifecycle rule deletes objects, a lock cannot be lifted, and a
//! bucket that someone has closed must not open again. An operator applies such a change.

use anabranch_catalog::{BucketSettings, Error as CatalogError};
use anabranch_config::{BucketSpec, KeySpec, ROOT_ACCOUNT, Settings};
use anabranch_engine::{Engine, Problem, Severity, Status};
use anabranch_remote::{NewSite, NewWebhook};
use anabranch_s3::policy_of;
use anyhow::{Context, anyhow};
use axum::Json;
use axum::extract::Path;
use axum::response::NoContent;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::routes;

use crate::error::{Answer, Code, Done, Failure};
use crate::state::{Admin, Routes, State};
use crate::{declared_bucket, declared_key};

#[derive(Serialize, Deserialize, ToSchema)]
pub struct DeclarationReport {
    /// `bucket` or `key`.
    pub kind: String,
    /// The bucket's name, or the key's id.
    pub name: String,
    /// How the catalog differs from the declaration, for people. `null` if it does not.
    pub difference: Option<String>,
    pub remedy: Option<String>,
    /// The settings of a bucket that differ, and that applying its declaration would change.
    #[serde(default)]
    pub settings: Vec<String>,
}

/// A difference, and its remedy.
type Difference = Option<(String, String)>;

/// The checks that the settings cannot make by themselves, since they know nothing of S3. Returns notes on the keys.
pub fn check(settings: &Settings) -> anyhow::Result<Vec<String>> {
    for bucket in &settings.buckets {
        declared_bucket::check(bucket).with_context(|| format!("the declared bucket {}", bucket.name))?;
    }
    for spec in &settings.webhooks {
        NewWebhook::from(spec)
            .check(&spec.name)
            .with_context(|| format!("the declared webhook {}", spec.name))?;
    }
    for spec in &settings.sites {
        NewSite::from(spec).check(&spec.name).with_context(|| format!("the declared site {}", spec.name))?;
    }
    let mut notes = Vec::new();
    for provider in &settings.providers {
        let name = &provider.name;
        let ca = provider.ca.as_deref().map(|ca| anabranch_tls::client_tls_for(Some(ca)));
        ca.transpose().with_context(|| format!("the ca of provider {name}"))?;
        for role in &provider.roles {
            let policy = role.limit.as_ref().map(policy_of).transpose();
            let own = policy
                .with_context(|| format!("the role {} of provider {name}", role.name))?
                .unwrap_or_default()
                .1;
            notes.extend(own.iter().map(|note| format!("role {}: {note}", role.name)));
        }
    }
    for KeySpec { access_key, limit, .. } in &settings.keys {
        let policy = limit.as_ref().map(policy_of).transpose();
        let own = policy.with_context(|| format!("the declared key {access_key}"))?.unwrap_or_default().1;
        notes.extend(own.iter().map(|note| format!("key {access_key}: {note}")));
    }
    Ok(notes)
}

/// Makes what is missing, and gives webhooks and sites their definitions. Each step is one transaction that another
/// gateway may have done first.
pub async fn make(engine: &Engine, settings: &Settings) -> anyhow::Result<()> {
    for spec in &settings.buckets {
        make_bucket(engine, spec).await.with_context(|| format!("cannot make bucket {}", spec.name))?;
    }
    for key in declared_key::survey(engine, &settings.keys).await? {
        if key.is_due {
            let id = key.wanted.access_key.clone();
            engine.declare_key(key.wanted).await.with_context(|| format!("cannot make key {id}"))?;
            if !key.changes.is_empty() {
                engine.note_key_change(&id, &key.changes);
            }
            key.notes.iter().for_each(|note| tracing::info!(access_key = id, "{note}"));
        }
    }
    for spec in &settings.webhooks {
        let defined = NewWebhook::from(spec).define(engine, &spec.name).await;
        defined.with_context(|| format!("cannot define webhook {}", spec.name))?;
    }
    for spec in &settings.sites {
        let defined = NewSite::from(spec).define(engine, &spec.name).await;
        defined.with_context(|| format!("cannot define site {}", spec.name))?;
    }
    for Problem { message, remedy, .. } in compare(engine, settings).await?.into_iter().filter_map(problem) {
        tracing::warn!("{message} {remedy}");
    }
    Ok(())
}

/// The engine's status, with a notice for each declaration that does not hold.
pub(crate) async fn status(admin: &Admin) -> Result<Status, Failure> {
    let mut status = admin.engine.status().await?;
    if status.halted.is_none() {
        // The engine's own problems are told even if a bucket or a key cannot be read.
        let reports = compare(&admin.engine, &admin.settings).await.unwrap_or_default();
        status.problems.extend(reports.into_iter().filter_map(problem));
    }
    Ok(status)
}

pub(crate) fn routes() -> Routes {
    Routes::new().routes(routes!(list_declarations)).routes(routes!(apply_declaration))
}

/// The buckets and keys that this gateway's settings declare, and how the catalog differs from them.
#[utoipa::path(get, path = "/declarations", responses((status = OK, body = [DeclarationReport])))]
async fn list_declarations(admin: State) -> Answer<Vec<DeclarationReport>> {
    Ok(Json(compare(&admin.engine, &admin.settings).await?))
}

/// Gives a bucket the settings that its declaration states, and makes it if it is missing. Its owner stays.
#[utoipa::path(post, path = "/declarations/buckets/{name}/apply", params(("name" = String, Path)), responses((status = NO_CONTENT)))]
async fn apply_declaration(admin: State, Path(name): Path<String>) -> Done {
    let spec = admin.settings.buckets.iter().find(|spec| spec.name == name).cloned();
    let spec = spec.ok_or_else(|| {
        Code::NotFound.because(format!("no bucket {name} was declared when this gateway started"))
    })?;
    make_bucket(&admin.engine, &spec).await.map_err(|error| Code::Unavailable.because(error))?;
    let catalog = admin.engine.catalog();
    let bucket = catalog.bucket(&name).await?.ok_or(CatalogError::NoSuchBucket)?;
    let outcome = catalog.update_bucket(bucket.id, move |own| declared_bucket::apply(&spec, own)).await?;
    outcome.map_err(|reason| Code::Refused.because(format!("bucket {name} was not changed: {reason}")))?;
    admin.record(format!("Applied the declaration of bucket {name}"));
    Ok(NoContent)
}

async fn make_bucket(engine: &Engine, spec: &BucketSpec) -> anyhow::Result<()> {
    let catalog = engine.catalog();
    if catalog.bucket(&spec.name).await?.is_some() {
        return Ok(());
    }
    let name = spec.owner.as_deref().unwrap_or(ROOT_ACCOUNT);
    let owner = catalog.accounts().await?.into_iter().find(|account| account.name == name);
    let owner = owner.with_context(|| format!("there is no account named {name}"))?;
    let mut settings = BucketSettings::default();
    declared_bucket::apply(spec, &mut settings).map_err(|reason| anyhow!(reason))?;
    match catalog.create_bucket(spec.name.clone(), owner.id, settings).await {
        Ok(_) => tracing::info!(bucket = spec.name, "a declared bucket was made"),
        Err(CatalogError::BucketExists { .. }) => {}
        Err(error) => return Err(error.into()),
    }
    Ok(())
}

async fn compare(engine: &Engine, settings: &Settings) -> Result<Vec<DeclarationReport>, Failure> {
    let mut reports = Vec::new();
    let mut report = |kind: &str, name: &str, difference: Difference, settings: Vec<&str>| {
        let (difference, remedy) = difference.unzip();
        let settings = settings.into_iter().map(Into::into).collect();
        reports.push(DeclarationReport {
            kind: kind.into(),
            name: name.into(),
            difference,
            remedy,
            settings,
        });
    };
    for spec in &settings.buckets {
        let (difference, settings) = compare_bucket(engine, spec).await?;
        report("bucket", &spec.name, difference, settings);
    }
    for key in declared_key::survey(engine, &settings.keys).await? {
        report("key", &key.wanted.access_key, key.difference, Vec::new());
    }
    Ok(reports)
}

/// With the settings that differ.
async fn compare_bucket(
    engine: &Engine,
    spec: &BucketSpec,
) -> Result<(Difference, Vec<&'static str>), Failure> {
    let Some(bucket) = engine.catalog().bucket(&spec.name).await? else {
        let remedy =
            "If it was deleted on purpose, remove the declaration, or the next start makes it again.";
        return Ok((Some(("does not exist".into(), remedy.into())), Vec::new()));
    };
    let keys = declared_bucket::differences(spec, &bucket.settings);
    if keys.is_empty() {
        return Ok((compare_owner(engine, spec, &bucket.owner).await?, keys));
    }
    let excess = declared_bucket::excess(spec, &bucket.settings).map(|excess| format!("; {excess}"));
    let remedy = match declared_bucket::apply(spec, &mut bucket.settings.clone()) {
        Ok(()) => format!("Run `anabranch admin declared apply {}`, or change the declaration.", spec.name),
        Err(reason) => format!("The declaration cannot be applied: {reason}."),
    };
    Ok((Some((format!("differs in {}{}", keys.join(", "), excess.unwrap_or_default()), remedy)), keys))
}

async fn compare_owner(engine: &Engine, spec: &BucketSpec, id: &str) -> Result<Difference, Failure> {
    let Some(declared) = &spec.owner else { return Ok(None) };
    let owner = engine.catalog().accounts().await?.into_iter().find(|account| account.id == id);
    Ok(owner.filter(|owner| owner.name != *declared).map(|owner| {
        let remedy = "A bucket's owner cannot change; correct `owner` in the declaration.";
        (format!("belongs to account {}, not {declared}", owner.name), remedy.into())
    }))
}

fn problem(DeclarationReport { kind, name, difference, remedy, .. }: DeclarationReport) -> Option<Problem> {
    let message = format!("The declared {kind} {name} {}.", difference?);
    Some(Problem { severity: Severity::Notice, message, remedy: remedy? })
}
