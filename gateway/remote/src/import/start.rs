//! Begins and cancels an import.

use anabranch_catalog::{ImportAccess, ImportOrder};
use anabranch_config::{ROOT_ACCOUNT, Secret, counted};
use anabranch_engine::{Engine, Error, Result};
use anabranch_s3::foreign::CLUSTER_HEADER;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::context::{connect, seal};
use crate::client::failure::Failure;
use crate::client::pace::check_rate;
use crate::client::transport::{Call, Client, origin_of};

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewImport {
    /// The source's S3 endpoint.
    pub from: String,
    pub access_key: String,
    #[schema(value_type = String)]
    pub secret_key: Secret,
    /// All that the key can list, if there are none.
    #[serde(default)]
    pub buckets: Vec<String>,
    /// The account that gets the buckets; `root` by default.
    pub owner: Option<String>,
    /// Needed only if the source does not say what it is.
    pub region: Option<String>,
    /// PEM certificates to trust in place of the system's.
    pub ca: Option<String>,
    /// The most bytes a second.
    pub rate: Option<u64>,
    /// Only say what would be done.
    #[serde(default)]
    pub dry_run: bool,
    /// Do not look for changed metadata, tags and locks on versions that are here already.
    #[serde(default)]
    pub quick: bool,
    /// The source is the server of an earlier import, at a new address.
    #[serde(default)]
    pub moved: bool,
    /// Copy a version whose bytes do not match its ETag, if two readings of it agree.
    #[serde(default)]
    pub ignore_etags: bool,
}

/// Tries the source, and records the import for the job to carry out. If the same one is running, it begins again.
pub async fn start(engine: &Engine, new: NewImport) -> Result<()> {
    let NewImport { from, access_key, secret_key, mut buckets, owner, region, ca, rate, .. } = new;
    let NewImport { dry_run, quick, moved, ignore_etags, .. } = new;
    let source = origin_of(&from).map_err(|rule| Error::Refused(format!("from: {rule}")))?;
    if access_key.is_empty() || !access_key.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(Error::Refused("access_key: it is empty, or has a space or a special character".into()));
    }
    check_rate(rate).map_err(|rule| Error::Refused(format!("rate: {rule}")))?;
    let owner = owner.unwrap_or(ROOT_ACCOUNT.into());
    let account = engine.catalog().accounts().await?.into_iter().find(|account| account.name == owner);
    let owner = account.ok_or_else(|| Error::NotFound(format!("there is no account named {owner}")))?.id;
    buckets.sort();
    buckets.dedup();

    let sealed_credentials = seal(engine, &access_key, &secret_key);
    let access = ImportAccess { sealed_credentials, region: region.unwrap_or("us-east-1".into()), ca, rate };
    let client = connect(engine, &source, &access).await?;
    let found = survey(&client, &source, &buckets).await?;
    if is_this_cluster(engine, &client, &found[0]).await {
        return Err(own_source(&source));
    }
    refuse_own_copies(engine, &source, &found).await?;
    let summary = format!(
        "Asked for {} of {} from {source}",
        if dry_run { "a dry run of an import" } else { "an import" },
        counted(found.len(), "bucket", "buckets")
    );
    let order = ImportOrder { source, buckets, owner, dry_run, quick, moved, ignore_etags };
    engine.catalog().begin_import(order, ImportAccess { region: client.region(), ..access }, found).await?;
    engine.decided("operator", summary, ());
    engine.wake_jobs();
    Ok(())
}

/// What has been copied stays.
pub async fn cancel(engine: &Engine) -> Result<()> {
    let none = || Error::Refused("no import is running".into());
    let last = engine.catalog().last_import().await?.ok_or_else(none)?;
    engine.catalog().end_import(last.id, true).await?.ok_or_else(none)?;
    engine.decided("operator", format!("Cancelled the import from {}", last.order.source), ());
    engine.wake_jobs();
    Ok(())
}

/// After a cut-over the source's address may be ours, and everything would seem to have been copied.
pub(super) async fn is_this_cluster(engine: &Engine, client: &Client, bucket: &str) -> bool {
    let headers = client.head(&Call::bucket(bucket)).await.unwrap_or_default();
    headers.get(CLUSTER_HEADER).is_some_and(|mark| *mark == engine.cluster_mark())
}

pub(super) fn own_source(source: &str) -> Error {
    Error::Refused(format!("{source} is this store itself; give the address that the old server has now"))
}

/// The import would take each copy for a version that is new, and replication would then send it back.
async fn refuse_own_copies(engine: &Engine, source: &str, buckets: &[String]) -> Result<()> {
    let sites = engine.catalog().targets().await?;
    for name in buckets {
        let rules =
            engine.catalog().bucket(name).await?.and_then(|bucket| bucket.settings.replication.clone());
        let is_there = |site: &str| sites.iter().any(|it| it.name == site && it.url == source);
        if rules.is_some_and(|rules| rules.destination == *name && is_there(rules.site())) {
            return Err(Error::Refused(format!(
                "bucket {name} is replicated to {source}, so importing it would double its \
                 versions; import it into a store that lacks it"
            )));
        }
    }
    Ok(())
}

/// The buckets to go over, of which there is at least one.
async fn survey(client: &Client, source: &str, named: &[String]) -> Result<Vec<String>> {
    let refuse = |what: &str, failure: Failure| {
        let advice = match &failure {
            Failure::Unreachable(cause) if cause.contains("certificate") => {
                "; give its certificate with --ca"
            }
            Failure::Malformed(_) => "; is that its S3 port, and not its console?",
            _ if failure.is_about_credentials() => "; check the source's access key and secret key",
            _ if named.is_empty() && failure.status() == Some(403) => "; name the buckets with --bucket",
            _ => "",
        };
        Error::Refused(format!("{what} cannot be listed at {source}: {failure}{advice}"))
    };
    for bucket in named {
        client
            .try_listing(bucket)
            .await
            .map_err(|failure| refuse(&format!("the bucket {bucket:?}"), failure))?;
    }
    let found = match named {
        [] => client.buckets().await.map_err(|failure| refuse("the buckets", failure))?,
        named => named.to_vec(),
    };
    match found.is_empty() {
        true => Err(Error::Refused(format!("{source} shows this key no bucket; name them with --bucket"))),
        false => Ok(found),
    }
}
